"""Samples that do not follow the model, or that steer it."""

from __future__ import annotations

import math
from typing import NamedTuple, Unpack

import numpy as np

from .._gradients.data import Data
from .._gradients.source import open_data
from .._inputs.operands import Inputs, gather
from .._kernels.choice import one_kernel
from .._methods.many_fits import Options, check_for_many_fits
from .._model.model import CPModel
from .._model.result import CPResult
from .._model.scores import project_samples
from .._threads.blas_hold import serial_blas
from .._utils.types import Array, Mode, TensorLike
from .._utils.validate import check_mode
from .._utils.warnings import no_warnings, one_warning_each
from .diagnostics import residuals_of
from .outlier_limits import Limits
from .outlier_report import OutlierReport
from .parts import check_for_parts, fit_part

# The share of the samples that is taken to be ordinary, and the most fits spent on finding them.
_ORDINARY, _MOST_TRIMMINGS, _MOST_READMISSIONS, _MOST_RETRIALS = 0.75, 3, 4, 6
# Fits that only screen the samples need not settle.
_SCREENING: Options = {"tol": 1e-6, "n_starts": 4, "progress": False, "callback": None}
# The squares of norms beyond this, or below its inverse, are no floats.
_WIDEST_RANGE = 1e140


@one_warning_each()
def find_outliers(
    Y: TensorLike, rank: int, mode: Mode = 0, **options: Unpack[Options]
) -> OutlierReport:
    """Suggest the samples that fit badly, or that steer the model. None is dropped from `Y`.

    Outliers bend a fit towards themselves, and so hide. The model is therefore fitted to the most
    ordinary three quarters of the samples, and every sample is judged against that. Those that
    fit are then let in again. The more leverage a sample has, the less it may misfit.

    Parameters
    ----------
    Y : array_like
    rank : int
    mode : int or str
        The mode of the samples, of which there must be at least two more than the rank.
    **options
        Passed on to `cp`.

    Returns
    -------
    OutlierReport
        Printable, with the ``.indices`` of the suspects, and the ``.fit`` without them.

    See Also
    --------
    plot.outliers : Draws the report.
    plot.residuals : Shows what is wrong with one sample.

    References
    ----------
    Engelen and Hubert (2011), Detecting outlying samples in a parallel factor analysis model.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.random((size, 2)) for size in (20, 9, 8)]).to_tensor()
    >>> Y += 0.01 * rng.normal(size=Y.shape)
    >>> Y[7, 3] += 0.2
    >>> fastcp.find_outliers(Y, 2).indices
    array([7])
    """
    check_for_many_fits("find_outliers", options)
    inputs = gather(Y, options.pop("mask", None), options.pop("entry_weights", None))
    mode = check_mode("mode", mode, len(inputs.shape), inputs.labels.dims)
    options = check_for_parts("find_outliers", options, inputs, rank, mode)
    with one_kernel():
        with no_warnings():
            found = _screened(inputs, rank, mode, {**options, **_SCREENING})
        others = np.flatnonzero(~found.suspects)
        fit = fit_part(inputs, mode, others, rank, options, "the samples that are no suspects")
    labels = inputs.labels.names[mode], inputs.labels._own(mode)
    return OutlierReport(
        np.flatnonzero(found.suspects), *found[:2], fit, mode, found.limits, *labels
    )


class _Judgement(NamedTuple):
    residuals: Array
    leverages: Array
    limits: Limits
    # How far each sample is towards the nearer limit, which is at 1.
    oddness: Array

    @property
    def suspects(self) -> Array:
        return np.logical_or(*self.limits.exceeded(self.residuals, self.leverages))


def _screened(inputs: Inputs, rank: int, mode: int, options: Options) -> _Judgement:
    with serial_blas:
        data = open_data(inputs).read()
    # A sample of zeros fits any model exactly, so it says nothing of what is typical.
    squares = _sums_of_squares(data, mode)
    kept = present = np.flatnonzero(squares > 0)
    if len(present) < rank + 2:
        raise ValueError(
            f"find_outliers needs at least {rank + 2} samples with data at rank {rank}, and some "
            f"entries that are not zero in each, but mode {mode} has {len(present)}"
        )

    def judged(kept: Array) -> _Judgement:
        fit = fit_part(inputs, mode, kept, rank, options, "the ordinary samples")
        return _judge(data, fit, mode, kept, squares)

    found, count = judged(kept), max(math.ceil(_ORDINARY * len(present)), rank + 1)
    for turn in range(_MOST_TRIMMINGS + _MOST_READMISSIONS):
        ordinary = np.sort(present[np.argsort(found.oddness[present], kind="stable")[:count]])
        if turn >= _MOST_TRIMMINGS:
            # Leverage alone keeps none out, since each that is out raises that of the next.
            misfits, _ = found.limits.exceeded(found.residuals, found.leverages)
            ordinary = np.union1d(ordinary, present[~misfits[present]])
        if not np.array_equal(ordinary, kept):
            found = judged(kept := ordinary)
    # Samples that are out for their leverage may fit badly only because the others are out too.
    out = np.setdiff1d(present, kept)
    if 1 < len(doubtful := out[found.residuals[out] <= found.limits.residual]) <= _MOST_RETRIALS:
        together = np.union1d(kept, doubtful)
        cleared = [n for n in doubtful if not judged(together[together != n]).suspects[n]]
        found = judged(np.union1d(kept, cleared)) if cleared else found
    return found


@serial_blas
def _sums_of_squares(data: Data, mode: int) -> Array:
    """Of each sample, under the same weights as its residual."""
    if not data.norm:
        return np.zeros(0)
    if not 1 / _WIDEST_RANGE < data.unit < _WIDEST_RANGE:
        raise ValueError(
            f"the squared residuals of data with a norm of {data.unit:.0e} are out of the range of "
            "floats: multiply Y by a constant"
        )
    nothing = CPModel([np.zeros((size, 1)) for size in data.shape])
    return residuals_of(data, nothing, mode)


def _counts(data: Data, mode: int) -> Array:
    size = data.shape[mode]
    return data.counts[mode] if data.masked else np.full(size, float(data.size // size))


@serial_blas
def _judge(data: Data, fit: CPResult, mode: int, kept: Array, squares: Array) -> _Judgement:
    """All samples under the fit of those that are `kept`."""
    # A constraint that ties the samples to each other would spread one's fault to its neighbours.
    nonneg = any(item.nonneg for item in (fit.constraints or {}).get(mode, ()))
    labels = fit._labels.with_coordinates(mode, None)
    scores = project_samples(
        fit.weights, fit.factors, data, mode, nonneg, None, labels, fit.loss, fit._ridge()
    )
    factors = [*fit.factors[:mode], scores, *fit.factors[mode + 1 :]]
    model = CPResult(None, factors, **fit._keywords() | labels.keywords())
    counts = _counts(data, mode)
    residuals = residuals_of(data, model, mode) / np.where(counts > 0, counts, np.nan)
    # Rounding, or the tolerance of the fit, is all that exact data leave.
    exact = 1e-8 * squares.sum() / counts.sum() if fit.loss in ("squared", "huber") else 0.0
    leverages = _leverages(scores, kept)
    limits = Limits.of(np.maximum(residuals[squares > 0], exact), fit.rank / len(kept))
    # A sample that is in the fit has drawn it near, and would fit worse from outside.
    outside = residuals.copy()
    outside[kept] /= np.maximum(1 - leverages[kept], 1e-6)
    return _Judgement(residuals, leverages, limits, limits.oddness(outside, leverages))


def _leverages(scores: Array, kept: Array) -> Array:
    """Of each sample among those that are kept, as if it were one of them."""
    scores = scores.astype(np.result_type(scores, float))
    norms = np.linalg.norm(scores[kept], axis=0)
    scores = scores[:, norms > 0] / norms[norms > 0]
    _, values, basis = np.linalg.svd(scores[kept], full_matrices=False)
    reach = (np.abs(scores @ basis.conj().T / np.maximum(values, 1e-7)) ** 2).sum(axis=1)
    leverages = reach / (1 + reach)
    leverages[kept] = np.minimum(reach[kept], 1)
    return leverages
