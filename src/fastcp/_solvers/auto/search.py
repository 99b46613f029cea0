"""The search among many starts for the best minimum of a small or compressed problem.

Starts run side by side, and each that ends or falls behind makes room for another. Unless the
first few agree, the best model is also varied, one component at a time, which finds a better
neighbour far sooner than fresh starts do. Effort is counted in operations, never in time, so the
search is repeatable.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from ..._utils.algebra import least_cosines, row_norms
from ..._utils.types import RowList, Shape
from ..driver.iteration import DUPLICATE_COMPONENTS, PATIENCE, SAME_COMPONENTS
from ..problem import Problem
from ..starts.kinds import random_start
from ..steps.least_squares import Start
from .batches import batch_for, sweep_cost

_SIDE_BY_SIDE = 16
# Up to this rank, a first batch of starts that all agree ends the search. So it does at any rank
# if each component is this many times as large as the residual.
_EASY_RANK, _CLEAR_COMPONENT = 4, 3
# The search goes on until this many starts have found the best minimum, or it has tried the most.
_ENOUGH_AGREEING = 3
_MOST_STARTS = 128
# For each component: the least number of starts, and of variations since the last clear gain.
_LEAST_STARTS, _VARIATIONS = 3, 3
_CLEAR_GAIN = 1e-3
# The sweeps of one start, of the best one, and of any once the effort is spent.
_SWEEPS, _SWEEPS_OF_BEST, _LAST_SWEEPS = 500, 1000, 64
# The effort allowed: this many sweeps of the full tensor, or a second or two if that is more.
_EFFORT_IN_SWEEPS, _LEAST_EFFORT = 100, 5e10
# Without constraints a start can crawl for long before it overtakes the best, so it gets this many
# times the sweeps and the patience. So does the effort, if the steps are compiled.
_MORE_IF_FREE = 2
# The order of two minima this close may be reversed on the full tensor.
_CLOSE_CALL = 2e-3
_REMEMBERED = 12


def room_for_starts(shape: Shape, work: int, rank: int) -> int:
    """How many starts fit side by side into a fifth of the full tensor's memory, or 64 MiB."""
    return max(1, max(work // 5, 2**23) // (6 * rank * sum(shape)))


@dataclass(eq=False)
class Candidate:
    """Where a start or a variation stands."""

    # The independent starts that have come here. A variation is not one.
    n_agreeing: int
    factors: RowList = field(default_factory=list)
    objective: float = math.inf
    # The gain of a recent sweep.
    pace: float = math.inf
    sweeps: int = 0
    running: bool = True


class StartSearch:
    """Tries `count` of the starts, or as many as it takes.

    `shape` is that of the tensor that is contracted, and `work` that of the user's data.
    """

    def __init__(
        self,
        problem: Problem,
        starts: Iterator[Start],
        count: int | None,
        shape: Shape,
        work: int,
        rng: np.random.Generator,
    ) -> None:
        self._problem = problem._replace(tol=1e-6 * max(problem.offset**0.5, 1e-2))
        self._batch = batch_for(self._problem, shape)
        self._starts, self._count, self._rng = starts, count, rng
        full_sweep = sweep_cost(work, len(shape), problem.rank, 1)
        self._allowance = 1 if problem.constraints.is_entrywise else _MORE_IF_FREE
        more = max(self._allowance / problem.data.steps(problem.rank).slowdown, 1)
        self._effort = max(_EFFORT_IN_SWEEPS * full_sweep, more * _LEAST_EFFORT)
        room = room_for_starts(problem.data.shape, work, problem.rank)
        self._width = min(_SIDE_BY_SIDE, room)
        # Every start that is taken on gets its last sweeps, so those alone must be affordable.
        strides = _LAST_SWEEPS / self._batch.sweeps
        while (
            self._width > self._batch.batch
            and strides * self._batch.cost(self._width) > self._effort
        ):
            self._width = max(self._width // 2, self._batch.batch)
        self._remembered = min(_REMEMBERED, 2 + 4 * room)
        self._running: list[Candidate] = []
        self._ended: list[Candidate] = []
        self._best = Candidate(0)
        self._goal, self._varied_in_vain = math.inf, 0
        self.n_tried = self.n_varied = 0
        self._first_batch = min(self._width, count or self._batch.batch)
        self._batch.add(self._new_starts(self._first_batch))
        while self._running:
            self._advance()
            if recruits := self._recruits():
                self._batch.add(recruits)

    def finalists(self, most: int) -> list[Candidate]:
        """The best few different minima, the lowest first."""
        ranked, chosen = self._ended, list[Candidate]()
        limit = ranked[0].objective * (1 + _CLOSE_CALL)
        while ranked and len(chosen) < most and ranked[0].objective <= limit:
            chosen.append(ranked[0])
            _merge(ranked[1:], ranked[0])
            ranked = [other for other in ranked[1:] if other.objective < math.inf]
        return chosen

    def _advance(self) -> None:
        running, sweeps = self._running, self._batch.sweeps
        self._effort -= self._batch.cost(len(running))
        for candidate, iterate in zip(running, self._batch.advance(), strict=True):
            candidate.pace = (candidate.objective - iterate.objective) / sweeps
            candidate.factors, candidate.objective = iterate.factors, iterate.objective
            candidate.sweeps += sweeps
        best = self._best = min([self._best, *running], key=lambda other: other.objective)
        if not math.isfinite(best.objective):
            raise FloatingPointError("the error is no longer finite: has Y changed during the fit?")
        if best.objective < self._goal:
            self._goal, self._varied_in_vain = best.objective * (1 - _CLEAR_GAIN), 0
        limit = best.objective * (1 + _CLEAR_GAIN) + 1e-6
        others = (c for c in (*running, *self._ended) if c.running or c.n_agreeing)
        _merge([c for c in others if c is not best and c.objective <= limit], best)
        for candidate in running:
            candidate.running = candidate.running and self._is_promising(candidate)
        if len(places := [p for p, other in enumerate(running) if other.running]) < len(running):
            ended = (
                c for c in (*self._ended, *running) if not c.running and c.objective < math.inf
            )
            self._ended = sorted(ended, key=lambda other: other.objective)[: self._remembered]
            self._running = [running[place] for place in places]
            self._batch.keep(places)

    def _is_promising(self, candidate: Candidate) -> bool:
        most = _SWEEPS_OF_BEST if candidate is self._best else self._allowance * _SWEEPS
        reach = candidate.objective - self._allowance * PATIENCE * candidate.pace
        within_reach = reach <= self._best.objective
        moving = candidate.pace >= self._problem.tol
        return (
            moving
            and within_reach
            and candidate.sweeps < (most if self._effort > 0 else _LAST_SWEEPS)
        )

    def _recruits(self) -> list[Start]:
        """The starts and variations to fill the places that are free."""
        room, rank = self._width - len(self._running), self._problem.rank
        if self._count is not None:
            return self._new_starts(min(room, self._count - self.n_tried))
        # Taking on a few at a time saves calls.
        if room < self._width // 4 or self._effort <= 0 or self._needs_no_more():
            return []
        unsure = self._times_seen() < _ENOUGH_AGREEING
        wanted = _MOST_STARTS if unsure else _LEAST_STARTS * rank
        if unsure and self._best.running:
            # Those that are running may yet confirm it.
            wanted = max(_SIDE_BY_SIDE + self._first_batch, _LEAST_STARTS * rank)
        turns = 1 if 2 * self._best.n_agreeing > self.n_tried else _VARIATIONS
        starts = max(0, wanted - self.n_tried)
        variations = max(0, turns * rank - self._varied_in_vain) if rank > 1 else 0
        variations = min(variations, room - min(starts, room // 2))
        return self._new_starts(min(starts, room - variations)) + self._variations(variations)

    def _needs_no_more(self) -> bool:
        problem, best = self._problem, self._best
        if best.objective <= (1 + 5e-4) * problem.offset**0.5 + 1e-7:
            # The fit is exact, so nothing is left to gain.
            return True
        if self.n_tried > self._first_batch or self.n_varied:
            return False
        if not self._ended and best.sweeps < 48:
            return True
        is_matrix = sum(size > 1 for size in problem.data.shape) < 3
        return self._times_seen() >= self.n_tried and (
            problem.rank <= _EASY_RANK or is_matrix or _stands_out(best)
        )

    def _times_seen(self) -> int:
        """Where the best model is not unique, starts can reach its error with other components."""
        best = self._best
        ties = (
            c for c in self._ended if c is not best and c.objective <= best.objective * (1 + 1e-6)
        )
        return best.n_agreeing + sum(candidate.n_agreeing for candidate in ties)

    def _new_starts(self, count: int) -> list[Start]:
        starts = list(islice(self._starts, count))
        self._running += [Candidate(1) for _ in starts]
        self.n_tried += len(starts)
        return starts

    def _variations(self, count: int) -> list[Start]:
        """The best model with each component in turn replaced: at random, or by half of another."""
        rank, rng, variations = self._problem.rank, self._rng, []
        for number in range(self.n_varied, self.n_varied + count):
            turn, r = divmod(number, rank)
            factors = [factor.copy() for factor in self._best.factors]
            if turn % 3 == 1:
                other = (r + rng.integers(1, rank)) % rank
                for factor in factors:
                    factor[r] = 2 * factor[other] * rng.random(factor.shape[1])
            else:
                fresh = random_start(self._problem._replace(rank=1), rng, {}).factors
                for factor, direction in zip(factors, fresh, strict=True):
                    factor[r] = direction[0] * (np.linalg.norm(factor[r]) or 1.0)
            variations.append(Start(factors, "given"))
        self._running += [Candidate(0) for _ in variations]
        self.n_varied, self._varied_in_vain = self.n_varied + count, self._varied_in_vain + count
        return variations


def _stands_out(candidate: Candidate) -> bool:
    """Whether the residual is too small to hold a rival to even the weakest component."""
    sizes = math.prod(row_norms(factor) for factor in candidate.factors)
    return bool(np.min(sizes) > _CLEAR_COMPONENT * candidate.objective)


def _merge(candidates: list[Candidate], into: Candidate) -> None:
    """End those that have the components of `into`, and count their starts there."""
    cosines = least_cosines([candidate.factors for candidate in candidates], into.factors)
    for candidate, cosine in zip(candidates, cosines, strict=True):
        if cosine > (DUPLICATE_COMPONENTS if candidate.running else SAME_COMPONENTS):
            into.n_agreeing += candidate.n_agreeing
            candidate.n_agreeing, candidate.running, candidate.objective = 0, False, math.inf
