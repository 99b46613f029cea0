"""A coupled model's answers to the diagnostics. Those that need data take one block's model."""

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
    """The `loadings` have the named modes, and last a mode of the blocks, with their weights."""

    name = "coupled CP"

    def __init__(self, model: CoupledResult) -> None:
        self.model = model
        self.mode_of_weights = len(model.dims)
        # The blocks have different units, so each is shown relative to its largest weight.
        peaks = np.abs(model.weights).max(axis=1, keepdims=True)
        factors = [*model.factors.values(), model.weights / np.where(peaks > 0, peaks, 1)]
        blocks = "block"
        while blocks in model.dims:
            blocks += "_"
        coords = model.coords | {blocks: model._block_titles()}
        self.loadings = CPModel(None, factors, dims=(*model.dims, blocks), coords=coords)

    @property
    def has_unique_components(self) -> bool:
        return not self.model._layout().is_rotation_free

    @property
    def remedies(self) -> Remedies:
        return Remedies.of(self.model._table)

    def check_comparable(self, other: ModelView) -> None:
        super().check_comparable(other)
        own, others = self.model._names_by_block(), other.model._names_by_block()
        if own != others:
            raise ValueError(f"a and b must have the same blocks, got the modes {own} and {others}")

    def congruences(self, other: ModelView, modes: Modes, cosines: Array) -> Array:
        """The cosine between two components, each taken as its terms in all blocks together.

        A product over the modes would count the loadings of a block that lacks the component,
        which are noise.
        """
        first, second = (unit_rows(x.model._scaled_weights().T)[0].T for x in (self, other))
        by_mode = dict(zip(modes, cosines, strict=True))
        # A mode that is not compared leaves one sign open, for all blocks that it would negate.
        sums: dict[bool, Array] = {}
        for names, left, right in zip(self.model._modes, first, second, strict=True):
            product = np.outer(left, right)
            for name in names:
                product = product * by_mode.get(name, 1.0)
            has_open_sign = sum(name not in by_mode for name in names) % 2 == 1
            sums[has_open_sign] = sums.get(has_open_sign, 0.0) + product
        return np.minimum(np.abs(list(sums.values())).sum(axis=0), 1)

    def as_aligned(self, aligned: CPModel, order: Array, phases: Array) -> CoupledResult:
        # The `aligned` loadings may have their labels in another order than this model.
        return self.model._rearranged(order, phases[:-1])

    def residuals(self, Y: Any, mode: Mode, mask: Any, entry_weights: Any) -> Array:
        _refuse("slice_residuals")

    def explained_variance(self, Y: Any, mask: Any, entry_weights: Any) -> float:
        _refuse("explained_variance")

    def core_consistency(self, Y: Any, mask: Any) -> float:
        _refuse("core_consistency")

    def resampler(self, Y: Any, mode: Mode, options: Any, has_repeats: bool) -> Resampler:
        raise TypeError("resample takes no coupled model: split_half tells how stable one is")


def _refuse(function: str) -> NoReturn:
    raise TypeError(f"{function} takes one block at a time, with its model from the fit's .models")
