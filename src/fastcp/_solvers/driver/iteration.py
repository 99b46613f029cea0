"""The one loop of all solvers: iterate the starts, stop each in its turn, and drop the losers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from ..._utils.algebra import least_cosines
from ..._utils.types import RowList
from ..problem import Iterate, Problem, Stepper

# Starts are compared this often, and their pace is taken over twice as many iterations.
_REVIEW_EVERY = 4
# A start may go on while its pace, kept up this long, would bring it level with the leader.
PATIENCE = 200
_CLOSE_ERROR = 1e-3
SAME_COMPONENTS = 0.95
DUPLICATE_COMPONENTS = 0.995


class Stop(Enum):
    RUNNING = auto()
    TOLERANCE = auto()
    EXACT = auto()
    PRECISION = auto()
    STALLED = auto()
    MAX_ITER = auto()
    CALLBACK = auto()
    INTERRUPTED = auto()
    DROPPED = auto()
    MERGED = auto()


@dataclass(eq=False)
class StartState:
    """One start and its record."""

    iterate: Iterate
    # How many starts it stands for: others that came to the same place were merged into it.
    n_merged: int = 1
    stop: Stop = Stop.RUNNING
    errors: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)

    @classmethod
    def at(cls, factors: RowList, n_merged: int = 1) -> StartState:
        return cls(Iterate(factors, math.inf, math.inf), n_merged)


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
) -> None:
    """Advance the states until all have stopped. `observe` may end the race by returning True.

    A start that is behind may count on its pace for `patience` iterations. None means no race.
    """
    running = list(states)
    for iteration in range(1, max_iter + 1):
        for state, iterate in zip(running, stepper.step(), strict=True):
            _advance(problem, state, iterate)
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


def _halt(states: Sequence[StartState], stop: Stop) -> None:
    for state in states:
        if state.stop is Stop.RUNNING:
            state.stop = stop


def _advance(problem: Problem, state: StartState, iterate: Iterate) -> None:
    if not math.isfinite(iterate.objective):
        raise FloatingPointError("the error is no longer finite: has Y changed during the fit?")
    gain = state.iterate.objective - iterate.objective
    state.iterate = iterate
    state.errors.append(iterate.error)
    state.objectives.append(iterate.objective)
    precision = min(problem.data.precision, problem.loss.precision)
    if not problem.tol:
        return
    if abs(iterate.objective) < 2 * precision:
        state.stop = Stop.EXACT
    elif max(gain, iterate.expected_gain) < problem.tol:
        state.stop = Stop.TOLERANCE
    elif iterate.stalled:
        within_rounding = min(iterate.expected_gain, iterate.objective) < 1000 * precision
        state.stop = Stop.PRECISION if within_rounding else Stop.STALLED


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


def merge_duplicates(problem: Problem, states: Sequence[StartState]) -> list[StartState]:
    """The different ends, the lowest first. Each counts the starts that came to it."""
    left = sorted((s for s in states if s.n_merged), key=lambda state: state.iterate.objective)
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
    cosines = least_cosines([state.iterate.factors for state in close], best.iterate.factors)
    return [state for state, cosine in zip(close, cosines, strict=True) if cosine > least]


def count_agreeing(problem: Problem, states: Sequence[StartState], winner: StartState) -> int:
    others = [state for state in states if state is not winner and state.n_merged]
    return winner.n_merged + sum(
        r.n_merged for r in _agreeing(problem, others, winner, SAME_COMPONENTS)
    )
