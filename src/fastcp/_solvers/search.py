"""The search among many starts for the best minimum of a small or compressed problem.

Starts run side by side in rounds, and the leaders are finished by damped Gauss-Newton. The
search ends when enough starts agree, or when its effort is spent. Effort is counted in
operations, never in time, so the search is repeatable.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

from .._types import Shape
from .als import als_stepper
from .lm import lm_stepper
from .problem import Problem
from .race import Runner, Stop, leader, race, same_components
from .starts import Start

# Starts and sweeps of a round. The first is short, and is all that an easy problem needs.
_FIRST_ROUND, _LATER_ROUND = (4, 16), (8, 150)
_MOST_STARTS = 36
_ENOUGH_AGREEING = 3
# The effort allowed, in sweeps over the full tensor.
_EFFORT = 100
_FINISHING_STEPS = 30
# The order of two minima this close may be reversed on the full tensor.
_CLOSE_CALL = 2e-3
# The fixed cost of updating one factor, and of each further start, in multiplications.
_UPDATE_COST = 1e6
_START_COST = 2e5


def sweep_cost(shape: Shape, rank: int, starts: int) -> float:
    passes = 2 * math.prod(shape) * max(rank * starts, 8)
    return passes + len(shape) * (_UPDATE_COST + starts * (_START_COST + 20 * rank**3))


def room_for_starts(shape: Shape, full_shape: Shape, rank: int) -> int:
    """How many starts fit side by side into a fifth of the full tensor's memory, or 64 MiB."""
    return max(1, max(math.prod(full_shape) // 5, 2**23) // (6 * rank * sum(shape)))


class StartSearch:
    """Tries `count` of the starts, or as many as it takes. `full_shape` sets the effort."""

    def __init__(
        self, problem: Problem, starts: Iterator[Start], count: int | None, full_shape: Shape
    ) -> None:
        self._problem = problem
        self._runners: list[Runner] = []
        self.n_tried = 0
        effort = _EFFORT * sweep_cost(full_shape, problem.rank, 1)
        room = room_for_starts(problem.data.shape, full_shape, problem.rank)
        size, sweeps = _FIRST_ROUND if count is None else _LATER_ROUND
        while (size := min(size, room, (count or _MOST_STARTS) - self.n_tried)) > 0:
            effort -= self._round(list(islice(starts, size)), sweeps)
            size, sweeps = _LATER_ROUND
            # Most starts are dropped early, so a round costs far less than its limit.
            affordable = effort > sweeps * sweep_cost(problem.data.shape, problem.rank, size) / 4
            if count is None and (self._settled() or not affordable):
                break

    def _settled(self) -> bool:
        """Whether enough starts agree, or the best one leaves nothing to gain."""
        problem, best = self._problem, leader(self._runners)
        unbeatable = best.iterate.objective <= (1 + 5e-4) * problem.offset**0.5 + 1e-7
        alike = (r.votes for r in self._runners if r.votes and same_components(problem, r, best))
        return unbeatable or sum(alike) >= _ENOUGH_AGREEING

    def _round(self, starts: list[Start], sweeps: int) -> float:
        """Race more starts, and the best so far if it was cut short. Returns the effort."""
        problem, rivals = self._problem, self._runners
        self.n_tried += len(starts)
        if rivals and (best := leader(rivals)).stop is Stop.MAX_ITER:
            rivals.remove(best)
            starts.append(Start(best.iterate.factors, "given", best.votes))
        fresh = [Runner.at(start.factors, start.votes) for start in starts]
        rough = problem._replace(tol=3e-6 * max(problem.offset**0.5, 1e-2))
        race(rough, als_stepper(rough, starts), fresh, sweeps, rivals=rivals)
        self._runners += fresh
        lengths = [len(runner.errors) for runner in fresh]
        mean_starts = round(sum(lengths) / max(lengths))
        return max(lengths) * sweep_cost(problem.data.shape, problem.rank, mean_starts)

    def best(self, most: int) -> list[Start]:
        """The best few different minima, each with the votes of the starts that found it."""
        problem = self._problem._replace(tol=self._problem.tol or 1e-8)
        ranked = sorted((r for r in self._runners if r.votes), key=lambda r: r.iterate.objective)
        before = ranked[0].iterate.objective
        _finish(problem, ranked[0])
        limit = max(before, ranked[0].iterate.objective) * (1 + _CLOSE_CALL)
        chosen: list[Start] = []
        while ranked and len(chosen) < most and (head := ranked[0]).iterate.objective <= limit:
            alike = [r for r in ranked if r is head or same_components(problem, r, head)]
            chosen.append(Start(head.iterate.factors, "given", sum(r.votes for r in alike)))
            ranked = [runner for runner in ranked if runner not in alike]
        return chosen


def _finish(problem: Problem, runner: Runner) -> None:
    """Take a runner on by damped Gauss-Newton, and leave its record as it is."""
    factors = runner.iterate.factors
    finisher = Runner.at(factors)
    race(problem, lm_stepper(problem, [Start(factors, "given")]), [finisher], _FINISHING_STEPS)
    runner.iterate = finisher.iterate
