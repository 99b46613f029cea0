"""The alternating solver for any loss and any constraint: a Newton step in each mode in turn.

With weights alone this is weighted ALS, and with Huber's loss it is iteratively reweighted ALS.
After each sweep the whole model is pushed on along its last move, if that lowers the objective.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._core.schedule import update_order
from .._kernels.constants import CUT_ON_FAILURE
from .._utils.types import Modes, RowList
from ..losses._newton import NewtonSteps, Position
from .gradient_stepper import EachStart
from .least_squares import Start, least_squares_update
from .loss_starts import feasible_for_loss
from .problem import Iterate, Problem

_FIRST_PUSH, _GROWTH, _MOST_PUSH = 0.5, 1.15, 1.0


def newton_stepper(
    problem: Problem, starts: list[Start], accelerate: bool = True, mode_order: str = "natural"
) -> EachStart:
    order = tuple(m for m in update_order(problem.data.shape, mode_order) if m in problem.free)
    push = _FIRST_PUSH * (accelerate and len(order) > 1)
    return EachStart([_sweeps(problem, start, order, push) for start in starts])


def _sweeps(problem: Problem, start: Start, order: Modes, push: float) -> Iterator[Iterate]:
    constraints, solve = problem.constraints, least_squares_update(problem)
    newton = NewtonSteps(
        problem.deviance,
        lambda mode, gram, target, x: solve(mode, constraints.damped(mode, gram, x), target, x),
        problem.penalty,
        constraints.tied,
    )
    position = newton.at(feasible_for_loss(problem, start), order[0])
    before, last_gain = position.factors, math.inf
    while True:
        first = position.total
        for mode, next_mode in zip(order, (*order[1:], order[0]), strict=True):
            position = newton.step(position, mode, next_mode)
        before, earlier = position.factors, before
        if push:
            trial = newton.at(_pushed(problem, earlier, before, push), order[0])
            gains = trial.total < position.total
            push = min(push * _GROWTH, _MOST_PUSH) if gains else max(push / CUT_ON_FAILURE, 0.05)
            position = trial if gains else position
        if constraints.needs_balancing([factor[None] for factor in position.factors]):
            position = newton.at(problem.balanced(position.factors), order[0])
            before = problem.balanced(before)
        yield _report(problem, position, last_gain, position.total >= first)
        last_gain = problem.loss.progress(first) - problem.loss.progress(position.total)


def _pushed(problem: Problem, old: RowList, new: RowList, push: float) -> RowList:
    steps, factors = problem.data.steps(problem.rank), list(new)
    for mode in problem.free:
        pushed = steps.extrapolate(old[mode][None], new[mode][None], np.array([push]))
        factors[mode] = problem.constraints.after_push(steps, mode, pushed, new[mode][None])[0]
    return factors


def _report(problem: Problem, position: Position, last_gain: float, stuck: bool) -> Iterate:
    value, error, _ = position.evaluation
    objective = problem.loss.progress(position.total)
    # One short step can be chance.
    return Iterate(position.factors, error, objective, 0.0 if stuck else last_gain, False, value)
