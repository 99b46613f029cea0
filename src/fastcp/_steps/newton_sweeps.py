"""The alternating solver for any loss and any constraint: a Newton step in each mode in turn.

With weights alone this is weighted ALS, and with Huber's loss it is iteratively reweighted ALS.
After each sweep the whole model is extrapolated along its last move, if that lowers the objective.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._core.schedule import update_order
from .._kernels.constants import DIVISOR_ON_FAILURE
from .._utils.types import Array, Modes, RowList
from ..losses._newton import NewtonSteps
from .gradient_stepper import SeparateRuns
from .least_squares import Start, least_squares_update
from .loss_starts import feasible_for_loss
from .problem import Iterate, Problem

# The extrapolation, as a multiple of the last sweep's move. It grows after each success.
_INITIAL_AMOUNT = 0.5
_MIN_AMOUNT = 0.05
_MAX_AMOUNT = 1.0
_GROWTH = 1.15


def newton_stepper(
    problem: Problem, starts: list[Start], accelerate: bool = True, mode_order: str = "natural"
) -> SeparateRuns:
    """An object that advances each start by one sweep at a time: a Newton step in each free mode.

    `accelerate` turns on the extrapolation, and `mode_order` sets the order of the modes.
    """
    order = tuple(m for m in update_order(problem.data.shape, mode_order) if m in problem.free)
    accelerate = accelerate and len(order) > 1
    return SeparateRuns([_sweeps(problem, start, order, accelerate) for start in starts])


def _sweeps(problem: Problem, start: Start, order: Modes, accelerate: bool) -> Iterator[Iterate]:
    """Yield the iterate after each sweep from one start, without end."""
    constraints = problem.constraints
    solve = least_squares_update(problem)

    def update(mode: int, gram: Array, rhs: Array, factors: RowList) -> Array:
        # `penalised_gram` adds the ridge and the other modes' penalties to the Hessian `gram`.
        return solve(mode, constraints.penalised_gram(mode, gram, factors), rhs, factors)

    # `tied` lists the modes with a constraint or penalty other than a bound at zero.
    newton = NewtonSteps(problem.deviance, update, problem.penalty, constraints.tied)
    next_modes = (*order[1:], order[0])
    # A position is a model with its gradient in the next mode. Its `total` is loss plus penalties.
    position = newton.at(feasible_for_loss(problem, start), order[0])
    # The factors at the end of the last sweep, before they were extrapolated.
    swept = position.factors
    amount = _INITIAL_AMOUNT
    last_gain = math.inf
    while True:
        old_total = position.total
        for mode, next_mode in zip(order, next_modes, strict=True):
            position = newton.step(position, mode, next_mode)
        previous = swept
        swept = position.factors

        if accelerate:
            trial = newton.at(_extrapolated(problem, previous, swept, amount), order[0])
            if trial.total < position.total:
                position = trial
                amount = min(amount * _GROWTH, _MAX_AMOUNT)
            else:
                amount = max(amount / DIVISOR_ON_FAILURE, _MIN_AMOUNT)
        if constraints.needs_balancing([factor[None] for factor in position.factors]):
            position = newton.at(problem.balanced(position.factors), order[0])
            swept = problem.balanced(swept)

        value, error, _ = position.evaluation
        objective = problem.loss.progress(position.total)
        # One small gain can be chance, so a fit stops only if the gain before it was small too.
        expected_gain = 0.0 if position.total >= old_total else last_gain
        yield Iterate(position.factors, error, objective, expected_gain, value=value)
        last_gain = problem.loss.progress(old_total) - objective


def _extrapolated(problem: Problem, old: RowList, new: RowList, amount: float) -> RowList:
    """The model new + amount · (new − old), made feasible."""
    steps = problem.data.steps(problem.rank)
    factors = list(new)
    for mode in problem.free:
        updated = new[mode][None]
        ahead = steps.extrapolate(old[mode][None], updated, np.array([amount]))
        factors[mode] = problem.constraints.after_extrapolation(steps, mode, ahead, updated)[0]
    return factors
