"""The diagnostics of one PARAFAC2 model, whose samples are its slices.

Slice k is modelled as Bₖ diag(aₖ) Cᵀ. Mode 0 has the scores A, mode 1 the profiles Bₖ, which differ
from slice to slice, and mode 2 the loadings C of the columns.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._inputs.slices import adapt_slices
from .._model.model import CPModel
from .._model.remedies import Remedies
from .._model.result import CPResult
from .._parafac2.comparison import column_squares, paired_with, projected_tensor, squared_residuals
from .._parafac2.refits import SliceRefits
from .._parafac2.result import Parafac2Result
from .._parafac2.solver import parafac2, remedies_for
from .._utils.types import Array, Mode, Shape
from .._utils.validate import check_mode
from .cp_kind import CPView
from .interfaces import ModelView, Resampler


class Parafac2View(ModelView):
    """The `ModelView` of a PARAFAC2 model. Its `loadings` have a row of ones for the profiles."""

    name = "PARAFAC2"
    varying_modes = (1,)

    def __init__(self, model: Parafac2Result) -> None:
        self.model = model
        self.loadings = model._without_profiles()

    @property
    def shape(self) -> Shape:
        return tuple(self.model.shape)

    @property
    def remedies(self) -> Remedies:
        return remedies_for(self.model)

    def residuals(self, Y: Any, mode: Mode, mask: Any, entry_weights: Any) -> Array:
        _refuse_mask_and_weights(mask, entry_weights)
        slices = adapt_slices("Y", Y, self.model._target())
        mode = self.check_mode(mode, slices.labels.dims)
        # The residual sum of squares of each column of each slice.
        squares = np.empty((self.model.shape[0], self.model.shape[2]))
        for k, part in paired_with(self.model, slices):
            squares[k] = squared_residuals(part, *self.model._slice_factors(k))
        return squares.sum(axis=1 if mode == 0 else 0)

    def explained_variance(self, Y: Any, mask: Any, entry_weights: Any) -> float:
        _refuse_mask_and_weights(mask, entry_weights)
        # In this unit the squares stay in range, whatever the unit of the data.
        unit = self.model.weights.max() or 1.0
        residual = 0.0
        total = 0.0
        for k, part in paired_with(self.model, adapt_slices("Y", Y, self.model._target())):
            left, right = self.model._slice_factors(k)
            residual += squared_residuals(part / unit, left / unit, right).sum()
            total += column_squares(part / unit).sum()
        if not total:
            raise ValueError(
                "explained variance is not defined when every observed entry of Y is zero"
            )
        return float(1 - residual / total)

    def core_consistency(self, Y: Any, mask: Any) -> float:
        _refuse_mask_and_weights(mask, None)
        tensor = projected_tensor(self.model, adapt_slices("Y", Y, self.model._target()))
        # The slices projected on their bases form a tensor that follows an ordinary CP model.
        cp_model = self.model.weights, self.model._small.factors
        return CPView(cp_model).core_consistency(tensor, None)

    def as_aligned(self, aligned: CPModel, order: Array, phases: Array) -> Parafac2Result:
        return self.model._rearranged(order, column_signs=phases[2])

    def resampler(self, Y: Any, mode: Mode, options: Any, has_repeats: bool) -> Resampler:
        check_option_names(options)
        slices = adapt_slices("Y", Y, self.model._target())
        check_mode_of_slices(mode, self.model.dims or slices.labels.dims)
        return _Parafac2Resampler(SliceRefits(self.model, slices, options))


class _Parafac2Resampler(Resampler):
    """The `Resampler` of a PARAFAC2 model, which draws whole slices."""

    def __init__(self, refits: SliceRefits) -> None:
        self._refits = refits
        self.mode = 0
        self.rng = refits.settings.rng
        self.tol = refits.settings.tol
        self.progress = refits.settings.progress

    def read(self) -> Array:
        return np.arange(self._refits.read())

    def refits(self, counts: Array) -> Iterator[CPResult]:
        return map(self._refits.refit, counts)


def check_option_names(options: Mapping[str, Any]) -> None:
    """Refuse any option that is not a keyword of `parafac2`."""
    names = list(inspect.signature(parafac2).parameters)[2:]
    for name in options:
        if name not in names:
            raise TypeError(f"PARAFAC2 has no option {name!r}: it takes {', '.join(names)}")


def check_mode_of_slices(mode: Mode, dims: tuple[str, ...] | None) -> None:
    """Refuse any mode of the samples but the first, which is that of the slices."""
    if check_mode("mode", mode, 3, dims) != 0:
        raise ValueError(f"the samples of PARAFAC2 are its slices, so mode cannot be {mode!r}")


def _refuse_mask_and_weights(mask: Any, entry_weights: Any) -> None:
    if mask is not None:
        raise ValueError("a PARAFAC2 model takes no mask: put NaN in the slices")
    if entry_weights is not None:
        raise ValueError("a PARAFAC2 model takes no entry_weights: scale the slices or columns")
