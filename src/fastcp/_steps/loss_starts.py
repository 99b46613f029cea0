"""The preparation of a start for weights, or for a loss other than the squared one."""

from __future__ import annotations

import numpy as np

from .._utils.types import RowList
from .least_squares import Start
from .problem import Problem

# Under a loss that needs m ≥ 0, a model of zero is infinitely wrong where the data are not zero.
# Loadings therefore begin at no less than this share of their column's mean.
_MIN_LOADING_SHARE = 0.02
# A start is rescaled while its value is at least this. The null model has a value of about 1.
_MAX_START_VALUE = 1.5
_SCALE_FACTOR = 3.0
_MAX_SCALE_STEPS = 40


def ready_for_loss(problem: Problem, start: Start) -> RowList:
    """The start, balanced, kept away from zero if the loss needs that, and at a sensible scale.

    The model of a "given" start is changed only in ways that do not raise its loss. Raises
    ValueError if no finite loss is reached.
    """
    loss = problem.loss.loss
    factors = start.factors
    value = np.inf
    if start.kind == "given" or not loss.nonneg:
        value = problem.deviance.value(factors)
    if loss.nonneg:
        lifted = _lifted_from_zero(problem, factors)
        lifted_value = problem.deviance.value(lifted)
        if lifted_value <= value:
            factors = lifted
            value = lifted_value

    factors, value = _rescaled(problem, factors, value, 1 / _SCALE_FACTOR)
    factors, value = _rescaled(problem, factors, value, _SCALE_FACTOR)
    if not value < np.inf:
        raise ValueError(f"the loss {loss!r} is not finite at the start of the fit")
    return problem.balanced(factors)


def feasible_for_loss(problem: Problem, start: Start) -> RowList:
    """The result of `ready_for_loss`, projected onto the constraints."""
    steps = problem.data.steps(problem.rank)
    factors = ready_for_loss(problem, start)
    if problem.constraints.is_simple:
        return factors
    return problem.constraints.nearest(steps, factors, problem.free)


def _rescaled(
    problem: Problem, factors: RowList, value: float, multiplier: float
) -> tuple[RowList, float]:
    """Multiply a poor model by `multiplier` for as long as that helps. Also returns its value."""
    mode = problem.free[0]
    for _ in range(_MAX_SCALE_STEPS):
        if value < _MAX_START_VALUE:
            break
        scaled = [*factors[:mode], factors[mode] * multiplier, *factors[mode + 1 :]]
        scaled_value = problem.deviance.value(scaled)
        # An infinite value is taken for an overflow, which may take several steps down to end.
        is_overflowing = value == np.inf and multiplier < 1
        if not (scaled_value < value or is_overflowing):
            break
        factors = scaled
        value = scaled_value
    return factors, value


def _lifted_from_zero(problem: Problem, factors: RowList) -> RowList:
    """The model with its small loadings raised, except in slices that have no data or no weight."""
    factors = list(factors)
    for mode in problem.free:
        means = factors[mode].mean(axis=1, keepdims=True)
        # A column of zeros takes its scale from the other columns.
        min_mean = 0.1 * means.mean() or 1e-3
        floor = _MIN_LOADING_SHARE * np.maximum(means, min_mean)
        factors[mode] = np.maximum(factors[mode], floor)
        if problem.data.masked:
            factors[mode][:, problem.entry_data.empty[mode]] = 0
    weights = problem.entry_data.slice_weights
    if weights is not None:
        factors[weights.mode] = factors[weights.mode] * (weights.values > 0)
    return factors
