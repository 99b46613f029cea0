"""Choosing the rank: the fits, and the evidence on each. `rank_rule.py` weighs it."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any, Literal, Unpack

import numpy as np

from .._gradients.data import Data
from .._holes.support import noise_gain
from .._methods.many_fits import FitsByRank, Options, check_for_many_fits
from .._threads.blas_hold import serial_blas
from .._utils.algebra import balanced_rows
from .._utils.types import Mode, TensorLike
from .._utils.validate import check_choice, check_mode, check_ranks
from .._utils.warnings import one_warning_each
from ..losses._criteria import Deviance
from .cp_kind import check_core_fits, consistency_of
from .of_slices import evidence_by_rank
from .parafac2_kind import check_slices
from .rank_report import RankReport, RankRow
from .rank_rule import gains_over_noise, recommend
from .replication import N_SPLITS, can_replicate, random_halves, with_halves


@one_warning_each()
def select_rank(
    Y: TensorLike,
    ranks: Iterable[int],
    *,
    mode: Mode = 0,
    model: Literal["cp", "parafac2"] = "cp",
    **options: Unpack[Options],
) -> RankReport:
    """Fit each rank with `cp`, tabulate the evidence, and say which ranks are plausible.

    The rank is the one after which components gain no more than they would on noise. Real data
    seldom end so clearly, and then it is the elbow: the rank after which the gains drop most
    sharply. Of elbows that are about as sharp, the one that most starts agree on is taken. A rank
    is not recommended if its components cancel, or if one of them rests on a single sample. If
    there is no elbow, the report says that the data cannot decide, and takes the highest rank
    whose components are found again, in halves of the samples and from other starts.

    Parameters
    ----------
    Y : array_like
    ranks : iterable of int
        Such as ``range(1, 7)``. Go at least two beyond the rank that you expect.
    mode : int or str
        The mode of the samples.
    model : {"cp", "parafac2"}
        The function that fits each rank.
    **options
        Passed on to it. `progress` counts the ranks.

    Returns
    -------
    RankReport
        Printable, with ``.best``, ``.plausible``, ``.reason`` and ``.fits``.

    Warns
    -----
    DegeneracyWarning
        If a component grows where data are missing, or `L1` removes one. Components that
        cancel, or that a ridge removes, are only noted in the table.

    See Also
    --------
    cross_validate : Slower, but judges each rank on data that it has not seen.
    split_half : Tests whether the components of one rank are stable.
    plot.ranks : Draws the report.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.normal(size=(12, 2)) for _ in range(3)]).to_tensor()
    >>> fastcp.select_rank(Y + 0.1 * rng.normal(size=Y.shape), range(1, 5)).best
    2
    """
    checked = check_ranks(ranks)
    if check_choice("model", model, ("cp", "parafac2")) == "parafac2":
        slices = check_slices("select_rank", Y, mode, options)
        rows, misfits = evidence_by_rank(slices, checked, options)
        return RankReport(tuple(rows), *recommend(rows, misfits))
    check_for_many_fits("select_rank", options)
    fits = FitsByRank("select_rank", Y, checked, options)
    mode = check_mode("mode", mode, len(fits.source.shape), fits.dims)
    if fits.is_least_squares:
        check_core_fits(checked[-1], len(fits.source.shape))
    # How much a search draws depends on the kernel, which must not change the halves.
    rng = copy.deepcopy(fits.settings.rng)
    with serial_blas:
        data = fits.read()
        if not data.norm:
            raise ValueError("Y has no rank to select: every observed entry is zero")
        found = list(fits.each(data))
        # The elbow at the lowest rank shows only against the ranks before it.
        first = fits.of_rank_one(data) if checked[0] > 1 else None
        models = [first] * (first is not None) + [fit for fit, _ in found]
        misfits, gains = _misfits_and_gains(data, fits, models)
        rows = []
        for fit, degenerate in found:
            core = consistency_of(data, fit) if fits.is_least_squares else math.nan
            row = RankRow(fit.rank, fit, core, degenerate, gains[fit.rank])
            is_open = row.gain_over_noise >= 1 and not degenerate
            rows.append(_with_replication(row, data, fits, mode, rng) if is_open else row)
    return RankReport(tuple(rows), *recommend(rows, misfits))


def _misfits_and_gains(
    data: Data, fits: FitsByRank, models: list[Any]
) -> tuple[dict[int, float], dict[int, float]]:
    """By rank: the share of the deviance that is left, and the `gain_over_noise`."""
    tol, shape = fits.settings.tol, data.shape
    if fits.is_least_squares:
        values, null = [fit.rel_error**2 for fit in models], 1.0
        exact = max(100 * data.precision, min(100 * tol, 1e-4)) ** 2
        observed, width = data.size * data.observed_share, sum(shape) - len(shape) + 1
        variances = [
            x / max(observed - m.rank * width, 1) for x, m in zip(values, models, strict=True)
        ]
    else:
        # An estimated δ would flatter the ranks that make it small, so all share one.
        deviance = Deviance(data, models[-1].loss)
        scaled = (balanced_rows(w / deviance.unit, x, data.dtype) for w, x in models)
        values, null, exact = list(map(deviance.value, scaled)), deviance.null_value, 1e-8
        variances = [deviance.noise(m.rank, x) for x, m in zip(values, models, strict=True)]
    ranks = [fit.rank for fit in models]
    on_noise = [variance * noise_gain(shape) for variance in variances]
    misfits = {rank: max(value, exact) for rank, value in zip(ranks, values, strict=True)}
    return misfits, gains_over_noise(ranks, values, on_noise, null, exact)


def _with_replication(
    row: RankRow, data: Data, fits: FitsByRank, mode: int, rng: np.random.Generator
) -> RankRow:
    """Every rank gets the same halves."""
    present = np.flatnonzero(data.counts[mode]) if data.masked else np.arange(data.shape[mode])
    if not can_replicate(row.fit.shape, len(present), row.rank):
        return row
    counts = np.zeros((2 * N_SPLITS, data.shape[mode]))
    for place, half in enumerate(random_halves(present, N_SPLITS, copy.deepcopy(rng))):
        counts[place, half] = 1
    halves = fits.refitted(data, row.fit, mode, counts)
    return with_halves(row, halves, mode) if halves else row
