"""The finish for slices with holes: ALS that fills them from the model after each sweep."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.extrapolation import Extrapolation
from .._steps.least_squares import least_squares_update
from .._steps.problem import Iterate, Problem
from .._utils.types import RowList
from .holes import Holes
from .projected import Equations, slices_of
from .state import State


def filling_sweeps(problem: Problem, holes: Holes, start: RowList) -> Iterator[Iterate]:
    """Sweep without end, and yield the best iterate so far after each sweep.

    Each sweep starts from an extrapolation of both the factors and the values in the holes. If it
    then raises the objective, it is undone.
    """
    if problem.ridge:
        start = problem.balanced(start)
    extrapolation = Extrapolation()
    accepted = State(start, holes.values())
    # The point from which the next sweep starts.
    point = accepted
    best = Iterate(accepted, math.inf, math.inf)
    last_gain = math.inf
    last_step = np.zeros_like(start[2])
    while True:
        new, squares = _sweep(problem, holes, point)
        objective = math.sqrt(squares + problem.penalty(new))
        if extrapolation.active and not objective <= best.objective:
            extrapolation.fail()
            point = accepted
            holes.fill(accepted.fill)
            yield best._replace(expected_gain=math.inf)
            continue

        step = new[2] - point[2]
        extrapolation.note_step(float(np.vdot(step, step)), float(np.vdot(step, last_step)))
        extrapolation.succeed()
        gain = best.objective - objective
        best = Iterate(new, math.sqrt(squares), objective, last_gain, stalled=gain <= 0)
        point = _extrapolated(problem, accepted, new, extrapolation.amount)
        accepted = new
        last_gain = gain
        last_step = step
        yield best


def _sweep(problem: Problem, holes: Holes, point: State) -> tuple[State, float]:
    """The next state, and its squared error over the observed entries."""
    data = slices_of(problem)
    # The quick polar factor would lose a component that is thousands of times weaker than another.
    equations = Equations(data, exact=True)
    update = least_squares_update(problem)
    holes.fill(point.fill)
    stacked = [factor[None] for factor in point]
    for mode in range(3):
        gram, rhs = equations.at(mode, stacked)
        stacked[mode] = update(mode, problem.constraints.damped(mode, gram, stacked), rhs, stacked)

    factors = [factor[0] for factor in stacked]
    scaled_profiles = equations.scaled_profiles(stacked)[0]
    holes.fill_from(scaled_profiles, factors[2])
    squares = data.stack.squared_error(scaled_profiles, factors[2])
    if problem.ridge:
        factors = problem.balanced(factors)
    return State(factors, holes.values()), squares


def _extrapolated(problem: Problem, old: State, new: State, amount: float) -> State:
    """The state `amount` times the last step beyond `new`, clipped to the bounds."""
    factors = [x + amount * (x - before) for x, before in zip(new, old, strict=True)]
    for mode in problem.constraints.nonneg:
        np.maximum(factors[mode], 0, out=factors[mode])
    return State(factors, new.fill + amount * (new.fill - old.fill))
