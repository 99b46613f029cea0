"""The one loop of all solvers: iterate the starts, stop each in its turn, and drop the losers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from .._steps.least_squares import Start
from .._steps.problem import NOT_FINITE, Problem, Stepper
from .._utils.algebra import least_cosines
from .stopping import Rule, StartState, Stop, by_tolerance

# Starts are compared this often, and their pace is taken over twice as many iterations.
_REVIEW_EVERY = 4
# A start may go on while its pace, kept up this long, would bring it level with the leader.
PATIENCE = 200
_CLOSE_ERROR = 1e-3
SAME_COMPONENTS = 0.95
DUPLICATE_COMPONENTS = 0.995


def best_start(states: Sequence[StartState]) -> StartState:
    contenders = [state for state in states if state.stop is not Stop.MERGED]
    return min(contenders, key=lambda state: state.iterate.objective)


def iterate_starts(
    problem: Problem,
    stepper: Stepper,
    states: list[StartState],
    max_iter: int,
    observe: Callable[[], bool] | None = None,
    patience: int | None = PATIENCE,
    rule: Rule = by_tolerance,
) -> None:
    """Advance the states until all have stopped. `observe` may end the race by returning True.

    A start that is behind may count on its pace for `patience` iterations. None means no race.
    """
    running, checks = list(states), {state: rule(problem, state) for state in states}
    for iteration in range(1, max_iter + 1):
        for state, iterate in zip(running, stepper.step(), strict=True):
            if not math.isfinite(iterate.objective):
                raise FloatingPointError(NOT_FINITE)
            state.iterate = iterate
            state.errors.append(iterate.error)
            state.objectives.append(iterate.objective)
            state.stop = checks[state]()
        if patience is not None and len(states) > 1 and iteration % _REVIEW_EVERY == 0:
            _drop_losers(problem, states, min(patience, max_iter - iteration))
        if observe is not None and observe():
            _halt(states, Stop.CALLBACK)
            return
        places = [place for place, state in enumerate(running) if state.stop is Stop.RUNNING]
        if not places:
            return
        if len(places) < len(running):
            running = [running[place] for place in places]
            stepper.keep(places)
    _halt(states, Stop.MAX_ITER)


def short_fit(
    problem: Problem,
    new_stepper: Callable[[Problem, list[Start]], Stepper],
    starts: list[Start],
    iterations: int,
    rule: Rule = by_tolerance,
) -> list[StartState]:
    """The different ends of a fit that only prepares another, the lowest first."""
    problem = problem._replace(rank=len(starts[0].factors[0]))
    states = [StartState.at(start.factors, start.n_merged) for start in starts]
    iterate_starts(problem, new_stepper(problem, starts), states, iterations, rule=rule)
    return _merge_duplicates(problem, states)


def _halt(states: Sequence[StartState], stop: Stop) -> None:
    for state in states:
        if state.stop is Stop.RUNNING:
            state.stop = stop


def _drop_losers(problem: Problem, states: Sequence[StartState], patience: int) -> None:
    best = best_start(states)
    others = [state for state in states if state is not best and state.stop is Stop.RUNNING]
    for state in _agreeing(problem, others, best, DUPLICATE_COMPONENTS):
        best.n_merged, state.n_merged, state.stop = best.n_merged + state.n_merged, 0, Stop.MERGED
    for state in others:
        recent = state.objectives[-2 * _REVIEW_EVERY - 1 :]
        if state.stop is Stop.RUNNING and len(recent) > 2 * _REVIEW_EVERY:
            pace = (recent[0] - recent[-1]) / (len(recent) - 1)
            if recent[-1] - patience * pace > best.iterate.objective:
                state.stop = Stop.DROPPED


def _merge_duplicates(problem: Problem, states: Sequence[StartState]) -> list[StartState]:
    """Each that is kept counts the starts that came to it."""
    left = [state for state in states if state.stop is not Stop.MERGED]
    left.sort(key=lambda state: state.iterate.objective)
    kept: list[StartState] = []
    while left:
        kept.append(best := left.pop(0))
        for state in _agreeing(problem, left, best, DUPLICATE_COMPONENTS):
            best.n_merged += state.n_merged
            left.remove(state)
    return kept


def _agreeing(
    problem: Problem, states: list[StartState], best: StartState, least: float
) -> list[StartState]:
    """Those with much the same error as the best, and the same components."""
    exact = min(100 * max(problem.tol, problem.data.precision), 1e-4)
    limit = best.iterate.objective + abs(best.iterate.objective) * _CLOSE_ERROR + exact
    close = [state for state in states if state.iterate.objective <= limit]
    cosines = least_cosines(
        [problem.comparable(state.iterate.factors) for state in close],
        problem.comparable(best.iterate.factors),
    )
    return [state for state, cosine in zip(close, cosines, strict=True) if cosine > least]


def count_agreeing(problem: Problem, states: Sequence[StartState], winner: StartState) -> int:
    others = [state for state in states if state is not winner and state.n_merged]
    return winner.n_merged + sum(
        r.n_merged for r in _agreeing(problem, others, winner, SAME_COMPONENTS)
    )
