"""PARAFAC2's answers to the diagnostics. Its samples are its slices."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._inputs.slices import Slices, adapt_slices
from .._model.model import CPModel
from .._model.result import CPResult
from .._parafac2.comparison import column_squares, paired_with, projected_tensor, squared_residuals
from .._parafac2.projection import projected
from .._parafac2.refits import SliceRefits
from .._parafac2.result import Parafac2Result
from .._parafac2.solver import parafac2
from .._parafac2.survey import Survey
from .._threads.blas_hold import serial_blas
from .._utils.types import Array, Mode
from .._utils.validate import check_integer, check_mode
from .._utils.warnings import about_part
from .cp_kind import CPView
from .interfaces import ModelView, Projection, Resampler, Samples, check_squares_in_range


class Parafac2View(ModelView):
    name = "PARAFAC2"
    varying_modes = (1,)

    def __init__(self, model: Parafac2Result) -> None:
        self.model = model
        self.loadings = model._without_profiles()

    def residuals(self, Y: Any, mode: Mode, mask: Any, entry_weights: Any) -> Array:
        _refuse_companions(mask, entry_weights)
        slices = adapt_slices("Y", Y, self.model._target())
        mode = self.check_mode(mode, slices.labels.dims)
        squares = np.empty((self.model.shape[0], self.model.shape[2]))
        for k, part in paired_with(self.model, slices):
            squares[k] = squared_residuals(part, *self.model._slice_factors(k))
        return squares.sum(axis=1 if mode == 0 else 0)

    def explained_variance(self, Y: Any, mask: Any, entry_weights: Any) -> float:
        _refuse_companions(mask, entry_weights)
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
        _refuse_companions(mask, None)
        tensor = projected_tensor(self.model, adapt_slices("Y", Y, self.model._target()))
        small = self.model.weights, self.model._small.factors
        return CPView(small).core_consistency(tensor, None)

    def as_aligned(self, aligned: CPModel, order: Array, phases: Array) -> Parafac2Result:
        return self.model._rearranged(order, column_signs=phases[2])

    def resampler(self, Y: Any, mode: Mode, options: Any, has_repeats: bool) -> Resampler:
        _check_names(options)
        slices = adapt_slices("Y", Y, self.model._target())
        _check_mode_of_slices(mode, self.model.dims or slices.labels.dims)
        return _Parafac2Resampler(SliceRefits(self.model, slices, options))


class _Parafac2Resampler(Resampler):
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


class Parafac2Samples(Samples):
    def __init__(self, function: str, Y: Any, rank: int, mode: Mode, options: Any) -> None:
        self._slices = check_slices(function, Y, mode, options)
        self._rank = check_integer("rank", rank, 1)
        self._options = options
        self.mode = 0
        self.labels = self._slices.labels

    def read(self) -> tuple[Array, Array]:
        survey = Survey(self._slices, self._rank)
        if survey.norm:
            check_squares_in_range(survey.norm)
        return np.square(survey.slice_norms), np.array(survey.slice_counts, float)

    def fit(self, indices: Array, name: str, **changes: Any) -> Parafac2Result:
        return fit_some(self._slices, indices, self._rank, self._options | changes)

    @serial_blas
    def project(self, fit: Parafac2Result) -> Projection:
        scores, profiles = projected(self._slices, fit._small)
        residuals = np.empty(len(scores))
        for k, own in enumerate(profiles):
            part = self._slices.read(k)
            residuals[k] = squared_residuals(part, own * scores[k], fit.factors[2]).sum()
        return Projection(scores, residuals)


def check_slices(function: str, Y: Any, mode: Mode, options: Mapping[str, Any]) -> Slices:
    """Check the call of a `function` that makes several independent fits."""
    _check_names(options)
    if not isinstance(options.get("init", "auto"), str):
        raise ValueError(f"{function} makes several independent fits, so init cannot be a model")
    slices = adapt_slices("Y", Y)
    _check_mode_of_slices(mode, slices.labels.dims)
    return slices


def fit_some(
    slices: Slices, indices: Array, rank: int, options: Mapping[str, Any]
) -> Parafac2Result:
    """Fit some of the slices. Warnings number them as among all."""
    with about_part(0, indices.tolist(), False):
        return parafac2(slices.taken(indices), rank, **options)


def _check_names(options: Mapping[str, Any]) -> None:
    names = list(inspect.signature(parafac2).parameters)[2:]
    if unknown := [name for name in options if name not in names]:
        raise TypeError(f"PARAFAC2 has no option {unknown[0]!r}: it takes {', '.join(names)}")


def _check_mode_of_slices(mode: Mode, dims: tuple[str, ...] | None) -> None:
    if check_mode("mode", mode, 3, dims) != 0:
        raise ValueError(f"the samples of PARAFAC2 are its slices, so mode cannot be {mode!r}")


def _refuse_companions(mask: Any, entry_weights: Any) -> None:
    if mask is not None:
        raise ValueError("a PARAFAC2 model takes no mask: put NaN in the slices")
    if entry_weights is not None:
        raise ValueError("a PARAFAC2 model takes no entry_weights: scale the slices or columns")
