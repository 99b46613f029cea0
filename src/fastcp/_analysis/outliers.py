"""Samples that do not follow the model, or that steer it."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from .._kernels.choice import one_kernel
from .._methods.many_fits import Options
from .._utils.types import Array, Mode, SlicesLike, TensorLike
from .._utils.warnings import no_warnings, one_warning_each
from .interfaces import Samples
from .kinds import samples_for
from .outlier_limits import Limits
from .outlier_report import OutlierReport

# The share of the samples that is taken to be ordinary, and the most fits spent on finding them.
_ORDINARY, _MOST_TRIMMINGS, _MOST_READMISSIONS, _MOST_RETRIALS = 0.75, 3, 4, 6
# Fits that only screen the samples need not settle.
_SCREENING: Options = {"tol": 1e-6, "n_starts": 4, "progress": False, "callback": None}


@one_warning_each()
def find_outliers(
    Y: TensorLike | SlicesLike,
    rank: int,
    mode: Mode = 0,
    *,
    model: Literal["cp", "parafac2"] = "cp",
    **options: Unpack[Options],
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
    model : {"cp", "parafac2"}
        The function that fits the samples. Those of PARAFAC2 are its slices.
    **options
        Passed on to it.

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
    samples = samples_for(model, "find_outliers", Y, rank, mode, options)
    mode = samples.mode
    with one_kernel():
        with no_warnings():
            found = _screened(samples, rank)
        fit = samples.fit(np.flatnonzero(~found.suspects), rank, "the samples that are no suspects")
    labels = samples.labels.names[mode], samples.labels._own(mode)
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


def _screened(samples: Samples, rank: int) -> _Judgement:
    squares, counts = samples.read()
    # A sample of zeros fits any model exactly, so it says nothing of what is typical.
    kept = present = np.flatnonzero(squares > 0)
    if len(present) < rank + 2:
        raise ValueError(
            f"find_outliers needs at least {rank + 2} samples with data at rank {rank}, and some "
            f"entries that are not zero in each, but mode {samples.mode} has {len(present)}"
        )

    def judged(kept: Array) -> _Judgement:
        fit = samples.fit(kept, rank, "the ordinary samples", **_SCREENING)
        return _judge(samples, fit, kept, squares, counts)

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


def _judge(samples: Samples, fit: Any, kept: Array, squares: Array, counts: Array) -> _Judgement:
    """All samples under the fit of those that are `kept`."""
    scores, residuals = samples.project(fit)
    residuals = residuals / np.where(counts > 0, counts, np.nan)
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
