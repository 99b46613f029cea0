"""Scores of new samples under weights or a loss other than the squared one."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._gradients.data import Data
from .._inputs.naming import Names
from .._utils.algebra import directions_and_log_norms, unit_factors
from .._utils.types import Array, RowList, Rows
from .._utils.warnings import ConvergenceWarning, DegeneracyWarning, warn
from ..constraints._mode import ModeConstraints
from ..constraints._set import ConstraintSet
from ..losses import Loss
from ..losses._criteria import Deviance, checked_sums, zero_suits_zeros
from ..losses._newton import NewtonSteps

# Scores are updated until the objective falls by less than this share, or this many times.
_TOLERANCE, _MOST_STEPS = 1e-15, 500
_ESTIMATES = 4


def scores_under_loss(
    data: Data,
    loss: Loss,
    weights: Array,
    factors: list[Array],
    mode: int,
    groups: Mapping[int, ModeConstraints],
    ridges: Array,
    names: Names,
) -> Array:
    """R × I, with the weights included."""
    if not (len(weights) and data.norm):
        checked_sums(data, loss)
        if not len(weights) or zero_suits_zeros(loss):
            return np.zeros((len(weights), data.shape[mode]))
    rows, norms = unit_factors(factors, data.dtype)
    sizes = np.exp(directions_and_log_norms(weights, factors)[1])
    used, start = loss.estimated(data, None), None
    for _ in range(_ESTIMATES):
        criterion = Deviance(data, used)
        start = _best_factor(
            data, criterion, rows, mode, groups, sizes / criterion.unit, ridges, start, names
        )
        rows[mode] = start * criterion.unit
        if (used := loss.estimated(data, rows)) is loss:
            break
    return rows[mode] / np.prod(norms[:mode] + norms[mode + 1 :], axis=0)[:, None]


def _best_factor(
    data: Data,
    criterion: Deviance,
    rows: Rows,
    mode: int,
    groups: Mapping[int, ModeConstraints],
    sizes: Array,
    ridges: Array,
    start: Array | None,
    names: Names,
) -> Array:
    constraints = ConstraintSet(groups, unit=criterion.unit, gain=criterion.gain)
    steps, own = data.steps(len(sizes)), ConstraintSet({}, unit=criterion.unit)
    if mode in groups:
        own = ConstraintSet({mode: groups[mode]}, unit=criterion.unit, gain=criterion.gain)
    if start is None:
        start = np.full((len(sizes), data.shape[mode]), criterion.loss.nonneg / len(sizes))
        start *= (data.counts[mode] > 0 if data.masked else 1) / data.shape[mode] ** 0.5
    factors = constraints.nearest(steps, [*rows[:mode], start, *rows[mode + 1 :]], (mode,))
    # With the fitted norms, other modes' penalties shrink a sample alike in any batch.
    fitted = [factor[None] for factor in factors]
    fitted[mode] = np.where(sizes > 0, sizes, 1.0)[None, :, None]
    shrinking = constraints.damped(mode, np.zeros((1, len(sizes), len(sizes))), fitted)[0]
    shrinking = shrinking + np.diag(criterion.gain * ridges)

    def update(mode: int, gram: Array, target: Array, stacked: RowList) -> Array:
        gram = gram + shrinking[:, :, None]
        new = constraints.update(steps, mode, gram, target, stacked)
        return steps.solve(gram, target, stacked[mode], criterion.precision) if new is None else new

    def penalty(model: Rows) -> float:
        others = float(shrinking.diagonal() @ (model[mode] ** 2).sum(axis=1))
        return others + own.twice_penalties([factor[None] for factor in model])[0]

    newton = NewtonSteps(criterion, update, penalty, constraints.tied)
    position, converged = newton.minimise(factors, mode, _TOLERANCE, _MOST_STEPS)
    is_bounded = constraints.shrinks or ridges.any()
    if not is_bounded and (samples := _unbounded(criterion, position.factors, mode)):
        warn(
            f"the scores of {names.items('sample', mode, samples)} grow without bound, since the "
            f"loss {criterion.loss!r} keeps falling as they do: ignore their size, or fit the "
            "model with a ridge",
            DegeneracyWarning,
        )
    elif not converged:
        warn("the scores did not converge: some may have no finite best value", ConvergenceWarning)
    return position.factors[mode]


def _unbounded(criterion: Deviance, rows: Rows, mode: int) -> list[int]:
    """The samples with a score that takes m to where the loss is flat."""
    if criterion.loss.saturation == np.inf:
        return []
    (effects,) = criterion.flat_effects(rows, (mode,))
    return list(np.flatnonzero(effects.max(axis=0) > criterion.loss.saturation).tolist())
