"""CP fits of some of the samples, and at several ranks."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._gradients.source import open_data
from .._holes.gaps import warn_of_gaps
from .._holes.support import noise_gain
from .._inputs.labels import Labels
from .._inputs.naming import Names, Part
from .._inputs.operands import Inputs, gather
from .._methods.many_fits import FitsByRank, check_for_many_fits, cp
from .._model.model import CPModel
from .._model.result import CPResult
from .._model.scores import project_samples
from .._storage.opening import persisted_like
from .._threads.blas_hold import serial_blas
from .._utils.algebra import balanced_rows
from .._utils.types import Array, Mode
from .._utils.validate import check_integer, check_mode
from ..constraints import L1, NonNegative, Orthogonal
from ..constraints._option import check_constraints
from ..losses._criteria import Deviance, checked_sums
from ..losses._option import check_loss
from .cp_kind import check_core_fits, consistency_of, observed_counts, residuals_of
from .interfaces import (
    Misfits,
    Projection,
    RankScan,
    Samples,
    ScannedFit,
    check_squares_in_range,
    refuse_ranks_of_zero_data,
)

# The constraints that do not depend on the order of a mode's indices.
_ORDER_INVARIANT = (NonNegative, Orthogonal, L1)


class CPSamples(Samples):
    """The `Samples` of a tensor along one mode. Errors speak in the name of `function`."""

    def __init__(self, function: str, Y: Any, rank: int, mode: Mode, options: Any) -> None:
        check_for_many_fits(function, options)
        options = dict(options)
        inputs = gather(Y, options.pop("mask", None), options.pop("entry_weights", None))
        self.mode = check_mode("mode", mode, len(inputs.shape), inputs.labels.dims)
        self.labels = inputs.labels
        self.n_samples = inputs.shape[self.mode]
        self._inputs = inputs

        # The constraints are aligned with the whole data, as a subset has other sizes and labels.
        rank = check_integer("rank", rank, 1)
        groups = check_constraints(options.get("constraints"), (), inputs.shape, rank, self.labels)
        on_samples = groups.get(self.mode)
        if on_samples is not None and on_samples.pinned is not None:
            name = Names(self.labels).mode(self.mode)
            raise ValueError(f"{function} divides {name}, so that mode cannot have Known columns")
        # Whether a constraint, such as smoothness, ties each sample to its neighbours.
        items = () if on_samples is None else on_samples.items
        self._is_ordered = not all(isinstance(item, _ORDER_INVARIANT) for item in items)
        constraints = {key: group.items for key, group in groups.items()}
        self._options = options | {"constraints": constraints}

    def fit(
        self, indices: Array, rank: int, name: str, is_repeat: bool = False, **changes: Any
    ) -> CPResult:
        part: Any = Part(*self._taken(indices))
        part.names = Names(self.labels).of_part(self.mode, indices, is_repeat)
        try:
            return cp(part, rank, **self._options | changes)
        except ValueError as error:
            error.add_note(f"This arose in the fit of {name}.")
            failure = error
        # An error about a bad entry has its index within the part. If that is the cause, a check
        # of the whole data raises the same error with the index that the user knows.
        self._check_entries()
        raise failure

    def _taken(self, indices: Array) -> Inputs:
        """The data, the mask and the weights of these samples."""
        if np.array_equal(indices, np.arange(self.n_samples)):
            return self._inputs
        part = self._inputs.taken(self.mode, indices)
        return part._replace(values=persisted_like(self._inputs.values, part.values))

    @serial_blas
    def _check_entries(self) -> None:
        """Read the whole data, and raise the error for any entry that the loss cannot take."""
        loss = check_loss(self._options.get("loss", "squared"))
        data = open_data(self._inputs).read()
        if loss != "squared" and data.dtype.kind != "c":
            checked_sums(data, loss)

    @serial_blas
    def read(self) -> tuple[Array, Array]:
        data = open_data(self._inputs).read()
        self._data = data
        counts = observed_counts(data, self.mode)
        if not data.norm:
            return np.zeros_like(counts), counts
        check_squares_in_range(data.unit)
        # The sums of squares are computed as the residuals of an all-zero model, so that entry
        # weights count in them as they do in any other residuals.
        zero = CPModel([np.zeros((size, 1)) for size in data.shape])
        return residuals_of(data, zero, self.mode), counts

    @serial_blas
    def sort_keys(self) -> Array:
        if self._is_ordered:
            return np.arange(self.n_samples)
        # The key is each sample's squared distance from a fixed random slice. Its norm would not
        # do, since normalised samples all have the same.
        data = self._data
        rng = np.random.default_rng(0)
        factors = [rng.normal(size=(size, 1)) / size**0.5 for size in data.shape]
        factors[self.mode] = np.full((self.n_samples, 1), data.unit / self.n_samples**0.5)
        return residuals_of(data, CPModel(factors), self.mode)

    @serial_blas
    def project(self, fit: CPResult) -> Projection:
        data = self._data
        mode = self.mode
        # A constraint that ties the samples together would spread one's fault to its neighbours.
        nonneg = any(item.nonneg for item in (fit.constraints or {}).get(mode, ()))
        labels = fit._labels.with_coordinates(mode, None)
        scores = project_samples(
            fit.weights, fit.factors, data, mode, nonneg, None, labels, fit.loss, fit._ridge()
        )
        factors = [*fit.factors[:mode], scores, *fit.factors[mode + 1 :]]
        model = CPResult(None, factors, **fit._keywords() | labels.keywords())
        return Projection(scores, residuals_of(data, model, mode))


class CPScan(RankScan):
    """The `RankScan` of `cp`. It has no `samples` to halve if their mode has `Known` columns."""

    def __init__(self, Y: Any, ranks: Sequence[int], mode: Mode, options: Any) -> None:
        check_for_many_fits("select_rank", options)
        options = dict(options)
        inputs = gather(Y, options.pop("mask", None), options.pop("entry_weights", None))
        self._fits = FitsByRank("select_rank", inputs, ranks, options)
        self._labels = inputs.labels
        self._mode = check_mode("mode", mode, len(inputs.shape), inputs.labels.dims)
        if self._fits.is_least_squares:
            check_core_fits(ranks[-1], len(inputs.shape))
        on_samples = self._fits.settings.constraints.modes.get(self._mode)
        self.samples = None
        if on_samples is None or on_samples.pinned is None:
            self.samples = CPSamples("select_rank", inputs, ranks[-1], self._mode, options)

    def read(self) -> Array:
        self._data = read_for_ranks(self._fits, self._labels)
        return np.flatnonzero(observed_counts(self._data, self._mode))

    def fit_rank_one(self) -> CPResult | None:
        return self._fits.of_rank_one(self._data)

    def fits(self) -> Generator[ScannedFit]:
        for fit, diagnosis in self._fits.each(self._data):
            core = consistency_of(self._data, fit) if self._fits.is_least_squares else math.nan
            yield ScannedFit(fit, diagnosis.is_degenerate, core, bool(diagnosis.unmeasured))

    def misfits(self, fits: Sequence[CPResult]) -> Misfits:
        if not self._fits.is_least_squares:
            return self._misfits_under_loss(fits)
        data = self._data
        n_observed = data.size * data.observed_share
        parameters_per_component = sum(data.shape) - len(data.shape) + 1
        values = [fit.rel_error**2 for fit in fits]
        noise_gains = []
        for fit, value in zip(fits, values, strict=True):
            variance = value / max(n_observed - fit.rank * parameters_per_component, 1)
            noise_gains.append(variance * noise_gain(data.shape))
        exact_error = max(100 * data.precision, min(100 * self._fits.settings.tol, 1e-4))
        return Misfits(values, noise_gains, null=1.0, exact=exact_error**2)

    def _misfits_under_loss(self, fits: Sequence[CPResult]) -> Misfits:
        data = self._data
        # An estimated Huber δ would favour the ranks that make it small, so all use the last one.
        deviance = Deviance(data, fits[-1].loss)
        values = []
        noise_gains = []
        for fit in fits:
            rows = balanced_rows(fit.weights / deviance.unit, fit.factors, data.dtype)
            values.append(deviance.value(rows))
            noise_gains.append(deviance.noise(fit.rank, values[-1]) * noise_gain(data.shape))
        return Misfits(values, noise_gains, null=deviance.null_value, exact=1e-8)


def read_for_ranks(fits: FitsByRank, labels: Labels) -> Data:
    """The data on which ranks are to be compared. The caller holds `serial_blas`."""
    data = fits.read()
    warn_of_gaps(data, range(len(data.shape)), Names(labels))
    refuse_ranks_of_zero_data(data.norm)
    return data
