"""Making a start ready for a loss other than the squared one."""

from __future__ import annotations

import numpy as np

from .._utils.types import RowList
from .least_squares import Start
from .problem import Problem

# A model of zero where the data are not is infinitely wrong, so loadings begin at least at this
# share of their component's mean.
_LIFT = 0.02
_SCALE_STEP, _MOST_SCALE_STEPS = 3.0, 40


def ready_for_loss(problem: Problem, start: Start) -> RowList:
    """Balanced, clear of the bounds that the loss sets, and not far worse than no model.

    A start that was given stays as it is unless that lowers its loss.
    """
    evaluate = problem.deviance.evaluate
    factors, value = start.factors, np.inf
    if start.kind == "given" or not problem.loss.loss.nonneg:
        value = evaluate(factors).value
    if (
        problem.loss.loss.nonneg
        and (lifted := evaluate(raised := _lifted(problem, factors)).value) <= value
    ):
        factors, value = raised, lifted
    first = problem.free[0]
    for step in (1 / _SCALE_STEP, _SCALE_STEP):
        for _ in range(_MOST_SCALE_STEPS):
            if value < 1.5:
                break
            scaled = [*factors[:first], factors[first] * step, *factors[first + 1 :]]
            if not (other := evaluate(scaled).value) < value and (value < np.inf or step > 1):
                break
            factors, value = scaled, other
    if not value < np.inf:
        raise ValueError(f"the loss {problem.loss.loss!r} is not finite at the start of the fit")
    return problem.balanced(factors)


def feasible_for_loss(problem: Problem, start: Start) -> RowList:
    """`ready_for_loss`, and within all constraints."""
    constraints, steps = problem.constraints, problem.data.steps(problem.rank)
    factors = ready_for_loss(problem, start)
    return factors if constraints.is_simple else constraints.nearest(steps, factors, problem.free)


def _lifted(problem: Problem, factors: RowList) -> RowList:
    factors = list(factors)
    for mode in problem.free:
        means = factors[mode].mean(axis=1, keepdims=True)
        floor = _LIFT * np.maximum(means, 0.1 * means.mean() or 1e-3)
        factors[mode] = np.maximum(factors[mode], floor)
        if problem.data.masked:
            factors[mode][:, problem.entry_data.empty[mode]] = 0
    if (weights := problem.entry_data.slice_weights) is not None:
        factors[weights.mode] = factors[weights.mode] * (weights.values > 0)
    return factors
