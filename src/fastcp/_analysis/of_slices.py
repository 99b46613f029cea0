"""The evidence on each rank of PARAFAC2, for `select_rank`."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._holes.support import noise_gain
from .._inputs.slices import Slices
from .._methods.many_fits import Progress
from .._parafac2.result import Parafac2Result
from .._parafac2.solver import fit_slices
from .._parafac2.survey import Survey
from .._utils.types import Array
from .._utils.validate import check_rng
from .._utils.warnings import no_warnings
from .diagnostics import core_consistency
from .parafac2_kind import fit_some
from .rank_report import RankRow
from .rank_rule import gains_over_noise
from .replication import N_SPLITS, can_replicate, random_halves, with_halves

# A share of the sum of squares that counts as none, and the iterations of a refit to a half.
_EXACT, _REFIT_STEPS = 1e-10, 200


def evidence_by_rank(
    slices: Slices, ranks: Sequence[int], options: Mapping[str, Any]
) -> tuple[list[RankRow], dict[int, float]]:
    """The rows of the table, and the misfit of each rank."""
    survey = Survey(slices, ranks[-1])
    quiet = {**options, "progress": False}
    rng = copy.deepcopy(check_rng(0 if options.get("rng") is None else options["rng"]))
    survey.warn_of_gaps(of_columns=True)
    tried, found = sorted({1, *ranks}), {}
    with no_warnings(), Progress(options.get("progress"), "select_rank", len(tried)) as progress:
        for rank in tried:
            found[rank] = fit_slices(slices, rank, **quiet)
            progress.advance(f"rank {rank}: error {found[rank][0].rel_error:.4g}")
    values = [fit.rel_error**2 for fit, _ in found.values()]
    # The profiles are nearly free, so on noise a component gains what one of a matrix does.
    sides = sum(survey.lengths), survey.width
    on_noise = [
        value * noise_gain(sides) / max(survey.n_observed - rank * (sum(sides) - rank), 1)
        for rank, value in zip(tried, values, strict=True)
    ]
    gains, rows = gains_over_noise(tried, values, on_noise, 1.0, _EXACT), []
    for rank in ranks:
        fit, degenerate = found[rank]
        core = core_consistency(slices, fit) if rank <= survey.width else math.nan
        row = RankRow(rank, fit, core, degenerate, gains[rank])
        if gains[rank] >= 1 and not degenerate and can_replicate(fit.shape, fit.shape[0], rank):
            halves = random_halves(np.arange(fit.shape[0]), N_SPLITS, copy.deepcopy(rng))
            row = with_halves(row, [_refitted(slices, fit, half) for half in halves], 0)
        rows.append(row)
    return rows, {rank: max(value, _EXACT) for rank, value in zip(tried, values, strict=True)}


def _refitted(slices: Slices, fit: Parafac2Result, half: Array) -> Parafac2Result:
    scores, profiles, columns = fit.factors
    if not scores[half].any():
        return fit
    start = fit.weights, (scores[half], [profiles[k] for k in half], columns)
    options = {"nonneg": list(fit.constraints), "max_iter": _REFIT_STEPS, "progress": False}
    with no_warnings():
        return fit_some(slices, half, fit.rank, options | {"init": start, "ridge": fit.ridge})
