"""The final iterations for slices with holes: ALS with imputation, which is an EM algorithm.

A sweep updates the P_k, A, H and C for the filled slices (the M-step), and then imputes the holes
from the new model (the E-step).
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.extrapolation import Extrapolation
from .._steps.least_squares import least_squares_update
from .._steps.problem import Iterate, Problem
from .._utils.types import RowList
from .holes import Holes
from .projected import ProjectedEquations, projected_data
from .state import State


def em_sweeps(problem: Problem, holes: Holes, start: RowList) -> Iterator[Iterate]:
    """Sweep without end, and yield the last accepted iterate after each sweep.

    A sweep starts from an extrapolation of both the factors and the imputed values, and is rejected
    if it raises the objective. The first sweep, and one that follows a rejection, start from the
    accepted state itself. They are always accepted, since only rounding can make them go uphill.
    """
    if problem.ridge:
        start = problem.balanced(start)
    extrapolation = Extrapolation()
    accepted = State(start, holes.values())
    # The point from which the next sweep starts.
    point = accepted
    reported = Iterate(accepted, math.inf, math.inf)
    last_gain = math.inf
    last_step = np.zeros_like(start[2])
    while True:
        new, squares = _sweep(problem, holes, point)
        objective = math.sqrt(squares + problem.penalty(new))
        if extrapolation.active and not objective <= reported.objective:
            extrapolation.fail()
            point = accepted
            holes.fill(accepted.imputed)
            yield reported._replace(expected_gain=math.inf)
            continue

        # The extrapolation adapts to the angle between successive steps of the last mode, C.
        step = new[2] - point[2]
        extrapolation.note_step(float(np.vdot(step, step)), float(np.vdot(step, last_step)))
        extrapolation.succeed()
        gain = reported.objective - objective
        # With the previous gain as the expected one, the fit stops only after two small gains.
        reported = Iterate(
            new, math.sqrt(squares), objective, expected_gain=last_gain, stalled=gain <= 0
        )
        point = _extrapolated(problem, accepted, new, extrapolation.amount)
        accepted = new
        last_gain = gain
        last_step = step
        yield reported


def _sweep(problem: Problem, holes: Holes, point: State) -> tuple[State, float]:
    """Return the state after one sweep from `point`, and its squared error.

    The new imputations have no residual, so the error is that over the observed entries.
    """
    data = projected_data(problem)
    # The polar factors come from an SVD. The quicker way squares the condition number, and would
    # lose a component that is thousands of times weaker than another.
    equations = ProjectedEquations(data, exact=True)
    update = least_squares_update(problem)
    holes.fill(point.imputed)
    # The updates work on a batch of starts, which here has one member.
    stacked = [factor[None] for factor in point]
    for mode in range(3):
        gram, rhs = equations.at(mode, stacked)
        penalised_gram = problem.constraints.penalised_gram(mode, gram, stacked)
        stacked[mode] = update(mode, penalised_gram, rhs, stacked)

    factors = [factor[0] for factor in stacked]
    scaled_profiles = equations.scaled_profiles(stacked)[0]
    holes.fill_from_model(scaled_profiles, factors[2])
    squares = data.stack.squared_error(scaled_profiles, factors[2])
    if problem.ridge:
        factors = problem.balanced(factors)
    return State(factors, holes.values()), squares


def _extrapolated(problem: Problem, old: State, new: State, amount: float) -> State:
    """Return new + amount · (new − old), with the non-negative factors clipped at zero."""
    factors = [x + amount * (x - before) for x, before in zip(new, old, strict=True)]
    for mode in problem.constraints.nonneg:
        np.maximum(factors[mode], 0, out=factors[mode])
    return State(factors, new.imputed + amount * (new.imputed - old.imputed))
