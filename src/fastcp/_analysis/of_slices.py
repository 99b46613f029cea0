"""The evidence on a PARAFAC2 model: its core consistency, its halves, and its rank."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._holes.support import noise_gain
from .._inputs.align import Target, place
from .._inputs.labels import Labels
from .._inputs.slices import Slices, adapt_slices
from .._methods.many_fits import Progress
from .._parafac2.result import Parafac2Result
from .._parafac2.solver import fit_slices, parafac2
from .._parafac2.survey import Survey
from .._utils.types import Array, Mode
from .._utils.validate import check_mode, check_rng
from .._utils.warnings import about_part, no_warnings
from .rank_report import RankRow
from .rank_rule import gains_over_noise
from .replication import N_SPLITS, can_replicate, random_halves, with_halves

# A share of the sum of squares that counts as none, and the iterations of a refit to a half.
_EXACT, _REFIT_STEPS = 1e-10, 200


def check_slices(function: str, Y: Any, mode: Mode, options: Mapping[str, Any]) -> Slices:
    names = list(inspect.signature(parafac2).parameters)[2:]
    if unknown := [name for name in options if name not in names]:
        raise TypeError(f"PARAFAC2 has no option {unknown[0]!r}: it takes {', '.join(names)}")
    if not isinstance(options.get("init", "auto"), str):
        raise ValueError(f"{function} makes several independent fits, so init cannot be a model")
    slices = adapt_slices("Y", Y)
    if check_mode("mode", mode, 3, slices.labels.dims):
        raise ValueError(f"the samples of PARAFAC2 are its slices, so mode cannot be {mode!r}")
    return slices


def projected_tensor(Y: Any, model: Parafac2Result) -> Array:
    """The P_kᵀX_k, of which the small model is a CP model. Holes take the model's values."""
    labels, (scores, profiles, columns) = model._small._labels, model.factors
    slices = adapt_slices("Y", Y, Target(labels, [None, None, len(columns)]))
    if len(slices.parts) != len(scores):
        raise ValueError(f"Y has {len(slices.parts)} slices, but the model has {len(scores)}")
    order = _order_of(slices.labels.coordinates[0], labels.coordinates[0], len(scores), "slices")
    tensor = np.empty(model._small.shape)
    for k, (given, basis) in enumerate(zip(order.tolist(), model._bases(), strict=True)):
        if (length := slices.length_of(given)) != len(basis):
            name = slices.describe(given)
            raise ValueError(f"{name} has {length} rows, but {len(basis)} in the model")
        part = slices.read(given)[_order_of(slices.rows[given], model._rows[k], length, "rows")]
        if isinstance(part, np.ndarray) and np.isnan(part).any():
            fitted = (profiles[k] * scores[k] * model.weights) @ columns.T
            part = np.where(np.isnan(part), fitted, part)
        tensor[k] = basis.T @ part
    return tensor


def _order_of(given: Array | None, wanted: Array | None, size: int, name: str) -> Array:
    to = Labels((name,), (wanted,))
    placement = place(Labels((name,), (given,)), (size,), Target(to, (size,)))
    placement.warn(to, "the model's")
    return np.asarray(placement.of_values(np.arange(size)))


def fit_half(slices: Slices, half: Array, rank: int, options: Mapping[str, Any]) -> Parafac2Result:
    with about_part(0, half.tolist(), False):
        return parafac2(slices.taken(half), rank, **options)


def evidence_by_rank(
    slices: Slices, ranks: Sequence[int], options: Mapping[str, Any], consistency: Any
) -> tuple[list[RankRow], dict[int, float]]:
    """The rows of the table, and the misfit of each rank."""
    # Without `n_starts` the solvers' shared default of one start would hold, and not the search.
    survey, quiet = Survey(slices, ranks[-1]), {"n_starts": None, **options, "progress": False}
    rng = copy.deepcopy(check_rng(0 if options.get("rng") is None else options["rng"]))
    survey.warn_of_gaps(of_columns=True)
    tried, found = sorted({1, *ranks}), {}
    with no_warnings(), Progress(options.get("progress"), "select_rank", len(tried)) as progress:
        for rank in tried:
            found[rank] = fit_slices(slices, rank, **quiet)
            progress.advance(f"rank {rank}: error {found[rank][0].rel_error:.4g}")
    values = [fit.rel_error**2 for fit, _ in found.values()]
    # The profiles are nearly free, so on noise a component gains what one of a matrix does.
    sides = sum(survey.lengths), slices.width
    on_noise = [
        value * noise_gain(sides) / max(survey.n_observed - rank * (sum(sides) - rank), 1)
        for rank, value in zip(tried, values, strict=True)
    ]
    gains, rows = gains_over_noise(tried, values, on_noise, 1.0, _EXACT), []
    for rank in ranks:
        fit, degenerate = found[rank]
        core = consistency(slices, fit) if rank <= slices.width else math.nan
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
        return fit_half(slices, half, fit.rank, options | {"init": start})
