"""PARAFAC2 fits of some of the slices, and at several ranks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._holes.support import noise_gain
from .._inputs.naming import Names
from .._inputs.slices import adapt_slices
from .._parafac2.comparison import column_squares, squared_residuals
from .._parafac2.projection import projected
from .._parafac2.result import Parafac2Result
from .._parafac2.solver import fit_slices
from .._parafac2.survey import Survey
from .._threads.blas_hold import serial_blas
from .._utils.types import Array, Mode
from .._utils.validate import check_integer
from .independent_scan import EXACT_MISFIT, IndependentScan, refuse_model_as_init
from .interfaces import (
    Misfits,
    Projection,
    Samples,
    check_squares_in_range,
    refuse_ranks_of_zero_data,
)
from .parafac2_kind import Parafac2View, check_mode_of_slices, check_option_names


class Parafac2Samples(Samples):
    """The `Samples` of PARAFAC2, which are its slices. Errors speak in the name of `function`."""

    def __init__(self, function: str, Y: Any, rank: int, mode: Mode, options: Any) -> None:
        check_option_names(options)
        refuse_model_as_init(function, options)
        self.slices = adapt_slices("Y", Y)
        check_mode_of_slices(mode, self.slices.labels.dims)
        self.mode = 0
        self.labels = self.slices.labels
        self.n_samples = len(self.slices.parts)
        self._options = dict(options)
        # All slices are checked here, so that an error gives a slice's index in the whole data.
        self.survey = Survey(self.slices, check_integer("rank", rank, 1))

    def fit(
        self, indices: Array, rank: int, name: str, is_repeat: bool = False, **changes: Any
    ) -> Parafac2Result:
        names = Names(self.labels).of_part(0, indices, is_repeat)
        try:
            fit, _ = fit_slices(
                self.slices.taken(indices), rank, names=names, **self._options | changes
            )
        except ValueError as error:
            error.add_note(f"This arose in the fit of {name}.")
            raise
        return fit

    def read(self) -> tuple[Array, Array]:
        if self.survey.norm:
            check_squares_in_range(self.survey.norm)
        return np.square(self.survey.slice_norms), np.array(self.survey.slice_counts, float)

    def sort_keys(self) -> Array:
        # The key is a sum of squares with fixed random weights on the columns. The plain sum would
        # not do, since normalised slices all have the same.
        weights = np.random.default_rng(0).random(self.slices.width)
        parts = map(self.slices.read, range(self.n_samples))
        return np.array([column_squares(part) @ weights for part in parts])

    @serial_blas
    def project(self, fit: Parafac2Result) -> Projection:
        scores, profiles = projected(self.slices, fit._small)
        residuals = np.empty(len(scores))
        for k, profile in enumerate(profiles):
            part = self.slices.read(k)
            residuals[k] = squared_residuals(part, profile * scores[k], fit.factors[2]).sum()
        return Projection(scores, residuals)


class Parafac2Scan(IndependentScan):
    """The `RankScan` of `parafac2`."""

    def __init__(self, Y: Any, ranks: Sequence[int], mode: Mode, options: Any) -> None:
        samples = Parafac2Samples("select_rank", Y, ranks[-1], mode, options)
        self.samples = samples
        self._slices = samples.slices
        self._survey = samples.survey
        super().__init__(ranks, options)

    def read(self) -> Array:
        self._survey.warn_of_gaps(of_columns=True)
        refuse_ranks_of_zero_data(self._survey.norm)
        return np.arange(len(self._slices.parts))

    def _solve(self, rank: int, options: dict[str, Any]) -> tuple[Parafac2Result, bool]:
        return fit_slices(self._slices, rank, **options)

    def _core_consistency(self, fit: Parafac2Result) -> float:
        if fit.rank > self._survey.width:
            # With more components than columns, the least-squares core is not unique.
            return math.nan
        return Parafac2View(fit).core_consistency(self._slices, None)

    def misfits(self, fits: Sequence[Parafac2Result]) -> Misfits:
        # The profiles are nearly free, so on noise a component gains as much as in a low-rank fit
        # of the matrix of all slices, one below another.
        stacked_shape = sum(self._survey.lengths), self._survey.width
        values = [fit.rel_error**2 for fit in fits]
        noise_gains = []
        for fit, value in zip(fits, values, strict=True):
            n_parameters = fit.rank * (sum(stacked_shape) - fit.rank)
            variance = value / max(self._survey.n_observed - n_parameters, 1)
            noise_gains.append(variance * noise_gain(stacked_shape))
        return Misfits(values, noise_gains, null=1.0, exact=EXACT_MISFIT)
