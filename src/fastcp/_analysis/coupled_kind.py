"""The `ModelView` of a coupled model, which serves comparisons and plots.

Diagnostics that need the data are refused, since they apply to the CP model of one block at a time.
"""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from .._coupled.result import CoupledResult
from .._model.model import CPModel
from .._model.remedies import Remedies
from .._utils.algebra import unit_rows
from .._utils.types import Array, Mode, Modes
from .interfaces import ModelView, Resampler


class CoupledView(ModelView):
    """The `ModelView` of a coupled model.

    Its `loadings` have a factor for each named mode. One more factor, the last, holds the weights
    of the components, with a row for each block.
    """

    name = "coupled CP"

    def __init__(self, model: CoupledResult) -> None:
        self.model = model
        self.mode_of_weights = len(model.dims)
        # The blocks have different units, so each is shown relative to its largest weight.
        peaks = np.abs(model.weights).max(axis=1, keepdims=True)
        factors = [*model.factors.values(), model.weights / np.where(peaks > 0, peaks, 1)]
        block_dim = "block"
        while block_dim in model.dims:
            block_dim += "_"
        coords = model.coords | {block_dim: model._block_titles()}
        self.loadings = CPModel(None, factors, dims=(*model.dims, block_dim), coords=coords)

    @property
    def has_unique_components(self) -> bool:
        return not self.model._layout().is_rotation_free

    @property
    def remedies(self) -> Remedies:
        return Remedies.of(self.model._table, self.model._models())

    def check_comparable(self, other: ModelView) -> None:
        super().check_comparable(other)
        modes_a = self.model._names_by_block()
        modes_b = other.model._names_by_block()
        if modes_a != modes_b:
            raise ValueError(
                f"a and b must have the same blocks, got the modes {modes_a} and {modes_b}"
            )

    def congruences(self, other: ModelView, modes: Modes, cosines: Array) -> Array:
        """The Ra × Rb absolute cosines between components, each seen as one vector over all blocks.

        A component is a rank-one term in each block. The cosine is therefore a sum over the blocks:
        the two normalised weights, times the cosines in the block's modes. A plain product over all
        modes would count the loadings of a block that lacks the component, which are noise.
        """
        weights_a = _unit_weights(self.model)
        weights_b = _unit_weights(other.model)
        cosines_by_mode = dict(zip(modes, cosines, strict=True))
        # Negating a column in the skipped mode negates the term of each block that has this mode an
        # odd number of times. Those terms are summed separately, so that their sign is free.
        sums: dict[bool, Array] = {}
        for block, block_modes in enumerate(self.model._modes):
            term = np.outer(weights_a[block], weights_b[block])
            for mode in block_modes:
                term = term * cosines_by_mode.get(mode, 1.0)
            n_skipped = sum(mode not in cosines_by_mode for mode in block_modes)
            has_free_sign = n_skipped % 2 == 1
            sums[has_free_sign] = sums.get(has_free_sign, 0.0) + term
        return np.minimum(np.abs(list(sums.values())).sum(axis=0), 1)

    def as_aligned(self, aligned: CPModel, order: Array, phases: Array) -> CoupledResult:
        # `aligned` is not used, since its rows may be in the other model's order. The last row of
        # `phases` belongs to the weights, whose signs follow from those of the named modes.
        return self.model._rearranged(order, phases[:-1])

    def residuals(self, Y: Any, mode: Mode, mask: Any, entry_weights: Any) -> Array:
        _refuse_whole_model("slice_residuals")

    def explained_variance(self, Y: Any, mask: Any, entry_weights: Any) -> float:
        _refuse_whole_model("explained_variance")

    def core_consistency(self, Y: Any, mask: Any) -> float:
        _refuse_whole_model("core_consistency")

    def resampler(self, Y: Any, mode: Mode, options: Any, has_repeats: bool) -> Resampler:
        raise TypeError("resample takes no coupled model: split_half tells how stable one is")


def _unit_weights(model: CoupledResult) -> Array:
    """The blocks × R weights, scaled as in the joint fit, and then to columns of norm 1."""
    rows, _ = unit_rows(model._scaled_weights().T)
    return rows.T


def _refuse_whole_model(function: str) -> NoReturn:
    raise TypeError(f"{function} takes one block at a time, with its model from the fit's .models")
