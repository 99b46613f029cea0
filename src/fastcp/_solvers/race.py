"""The one loop of all solvers: iterate the starts, stop each in its turn, and drop the losers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from .._algebra import least_cosines
from .._types import RowList
from .problem import Iterate, Problem, Stepper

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
class Runner:
    """One start and its record."""

    iterate: Iterate
    # How many starts it stands for: others that came to the same place were merged into it.
    votes: int = 1
    stop: Stop = Stop.RUNNING
    errors: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)

    @classmethod
    def at(cls, factors: RowList, votes: int = 1) -> Runner:
        return cls(Iterate(factors, math.inf, math.inf), votes)


def leader(runners: Sequence[Runner]) -> Runner:
    contenders = [runner for runner in runners if runner.stop is not Stop.MERGED]
    return min(contenders, key=lambda runner: runner.iterate.objective)


def race(
    problem: Problem,
    stepper: Stepper,
    runners: list[Runner],
    max_iter: int,
    observe: Callable[[], bool] | None = None,
) -> None:
    """Advance the runners until all have stopped. `observe` may end the race by returning True."""
    running = list(runners)
    for iteration in range(1, max_iter + 1):
        for runner, iterate in zip(running, stepper.step(), strict=True):
            _advance(problem, runner, iterate)
        if len(runners) > 1 and iteration % _REVIEW_EVERY == 0:
            _drop_losers(problem, runners, min(PATIENCE, max_iter - iteration))
        if observe is not None and observe():
            _halt(runners, Stop.CALLBACK)
            return
        places = [place for place, runner in enumerate(running) if runner.stop is Stop.RUNNING]
        if not places:
            return
        if len(places) < len(running):
            running = [running[place] for place in places]
            stepper.keep(places)
    _halt(runners, Stop.MAX_ITER)


def _halt(runners: Sequence[Runner], stop: Stop) -> None:
    for runner in runners:
        if runner.stop is Stop.RUNNING:
            runner.stop = stop


def _advance(problem: Problem, runner: Runner, iterate: Iterate) -> None:
    if not math.isfinite(iterate.objective):
        raise FloatingPointError("the error is no longer finite: has Y changed during the fit?")
    gain = runner.iterate.objective - iterate.objective
    runner.iterate = iterate
    runner.errors.append(iterate.error)
    runner.objectives.append(iterate.objective)
    precision = problem.data.precision
    if not problem.tol:
        return
    if iterate.objective < 2 * precision:
        runner.stop = Stop.EXACT
    elif max(gain, iterate.outlook) < problem.tol:
        runner.stop = Stop.TOLERANCE
    elif iterate.stalled:
        within_rounding = min(iterate.outlook, iterate.objective) < 1000 * precision
        runner.stop = Stop.PRECISION if within_rounding else Stop.STALLED


def _drop_losers(problem: Problem, runners: Sequence[Runner], patience: int) -> None:
    best = leader(runners)
    others = [runner for runner in runners if runner is not best and runner.stop is Stop.RUNNING]
    for runner in _agreeing(problem, others, best, DUPLICATE_COMPONENTS):
        best.votes, runner.votes, runner.stop = best.votes + runner.votes, 0, Stop.MERGED
    for runner in others:
        recent = runner.objectives[-2 * _REVIEW_EVERY - 1 :]
        if runner.stop is Stop.RUNNING and len(recent) > 2 * _REVIEW_EVERY:
            pace = (recent[0] - recent[-1]) / (len(recent) - 1)
            if recent[-1] - patience * pace > best.iterate.objective:
                runner.stop = Stop.DROPPED


def _agreeing(problem: Problem, runners: list[Runner], best: Runner, least: float) -> list[Runner]:
    """Those with much the same error as the best, and the same components."""
    exact = min(100 * max(problem.tol, problem.data.precision), 1e-4)
    limit = best.iterate.objective * (1 + _CLOSE_ERROR) + exact
    close = [runner for runner in runners if runner.iterate.objective <= limit]
    cosines = least_cosines([runner.iterate.factors for runner in close], best.iterate.factors)
    return [runner for runner, cosine in zip(close, cosines, strict=True) if cosine > least]


def count_agreeing(problem: Problem, runners: Sequence[Runner], winner: Runner) -> int:
    others = [runner for runner in runners if runner is not winner and runner.votes]
    return winner.votes + sum(r.votes for r in _agreeing(problem, others, winner, SAME_COMPONENTS))
