"""The search among many starts for the best minimum of a small or compressed problem.

Starts run side by side, and each that ends or falls behind makes room for another. Unless the
first few agree, the best model is also varied, one component at a time, which finds a better
neighbour far sooner than fresh starts do. `effort.py` says how long this goes on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from .._starts.kinds import varied_start
from .._steps.least_squares import Start
from .._steps.problem import NOT_FINITE, Problem
from .._utils.algebra import least_cosines, row_norms
from .._utils.types import RowList, Shape
from . import effort
from .batches import batch_for
from .finish import finishing_stepper
from .iteration import DUPLICATE_COMPONENTS, PATIENCE, SAME_COMPONENTS, short_fit
from .request import room_for_starts
from .stopping import Stop, cancelling_group, is_matrix, until_settled

# Errors differ clearly by the first share, and not at all below the second.
_CLEAR_GAIN, _TIE = 1e-3, 1e-6
_LEAST_STEPS = 4
_REMEMBERED = 12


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
    # How Newton's steps from here ended, if there were any.
    verdict: Stop | None = None


class StartSearch:
    """Tries `count` of the starts on a problem, or as many as can gain anything for `full`."""

    def __init__(
        self,
        full: Problem,
        problem: Problem,
        shape: Shape,
        starts: Iterator[Start],
        count: int | None,
        budget: effort.Budget,
        rng: np.random.Generator,
        most_running: int = effort.SIDE_BY_SIDE,
    ) -> None:
        """`shape` is that of the tensor that is contracted for the `problem`."""
        self._problem = problem._replace(tol=_TIE * max(problem.offset**0.5, 1e-2))
        self._batch = batch = batch_for(problem, shape, self._problem.tol)
        self._starts, self._count, self._rng = starts, count, rng
        self._budget, self._spent = budget, 0.0
        room = room_for_starts(problem.data.shape, full.data.work, problem.rank)
        self._width = min(effort.SIDE_BY_SIDE, most_running, room)
        # Every start that is taken on gets its least sweeps, so those alone must be affordable.
        strides = effort.LEAST_SWEEPS / batch.sweeps
        while self._width > batch.batch and strides * batch.cost(self._width) > self._budget.sound:
            self._width = max(self._width // 2, batch.batch)
        self._first_batch = min(self._width, count or batch.batch)
        self._remembered = min(_REMEMBERED, 2 + 4 * room)
        self._running: list[Candidate] = []
        self._ended: list[Candidate] = []
        self._best, self._goal, self._varied_in_vain = Candidate(0), math.inf, 0
        self._record, self._spent_at_record = math.inf, 0.0
        self.n_tried = self.n_varied = 0
        # Whether components of the best model cancel, with no minimum known to lie there.
        self.diverges = False

    def run(self, with_newton: bool) -> StartSearch:
        recruits = self._new_starts(self._first_batch)
        while self._running:
            if recruits:
                self._batch.add(recruits)
            self._advance()
            recruits = self._recruits()
            if with_newton and not self._running and self._best.verdict is None:
                # If that leads out of a swamp, more starts are worth their while again.
                self._finish_best()
                recruits = self._recruits()
        return self

    def describe(self, where: str) -> str:
        varied = f", and {self.n_varied} variations of the best" * bool(self.n_varied)
        return f"{self.n_tried} on {where}{varied}"

    def finalists(self, most: int, excess: float) -> list[Candidate]:
        """The best few different minima, within a share of the lowest, which comes first."""
        ranked, chosen = self._ended, list[Candidate]()
        limit = ranked[0].objective * (1 + excess) + _TIE / 10
        while ranked and len(chosen) < most and ranked[0].objective <= limit:
            chosen.append(ranked[0])
            _merge(self._problem, ranked[1:], ranked[0])
            ranked = [other for other in ranked[1:] if other.objective < math.inf]
            # One model that cancels is enough.
            ranked = [c for c in ranked if not (self.diverges and cancelling_group(c.factors))]
        return chosen

    @property
    def _effort_left(self) -> float:
        sound, diverging, after_gain = self._budget
        most = min(diverging, self._spent_at_record + after_gain) if self.diverges else sound
        return most - self._spent

    def _advance(self) -> None:
        running, sweeps = self._running, self._batch.sweeps
        self._spent += self._batch.cost(len(running))
        for candidate, iterate in zip(running, self._batch.advance(), strict=True):
            candidate.pace = (candidate.objective - iterate.objective) / sweeps
            candidate.factors, candidate.objective = iterate.factors, iterate.objective
            candidate.sweeps += sweeps
        best = min([self._best, *running], key=lambda other: other.objective)
        if not math.isfinite(best.objective):
            raise FloatingPointError(NOT_FINITE)
        if best.running:
            self._take_as_best(best)
        limit = best.objective * (1 + _CLEAR_GAIN) + _TIE
        others = (c for c in (*running, *self._ended) if c.running or c.n_agreeing)
        _merge(self._problem, [c for c in others if c is not best and c.objective <= limit], best)
        for candidate in running:
            candidate.running = candidate.running and self._is_promising(candidate)
        if len(places := [p for p, other in enumerate(running) if other.running]) < len(running):
            ended = (
                c for c in (*self._ended, *running) if not c.running and c.objective < math.inf
            )
            self._ended = sorted(ended, key=lambda other: other.objective)[: self._remembered]
            self._running = [running[place] for place in places]
            self._batch.keep(places)

    def _take_as_best(self, best: Candidate) -> None:
        self._best = best
        # Under other constraints no Newton step could tell that from a swamp.
        is_open = best.verdict is not Stop.SETTLED and self._problem.constraints.is_simple
        self.diverges = is_open and bool(cancelling_group(best.factors))
        if best.objective < self._record * (1 - effort.LARGE_GAIN):
            self._record, self._spent_at_record = best.objective, self._spent
        if best.objective < self._goal:
            self._goal, self._varied_in_vain = best.objective * (1 - _CLEAR_GAIN), 0

    def _finish_best(self) -> None:
        """Sweeps cannot tell a swamp from divergence, but a few of Newton's steps can."""
        problem, best, cost = self._problem, self._best, effort.newton_step_cost(self._problem)
        has_crawled = self.diverges or best.sweeps > effort.LEAST_SWEEPS
        if has_crawled and cost < self._budget.after_gain and not problem.constraints.is_entrywise:
            steps = _LEAST_STEPS + int(self._budget.after_gain / cost)
            starts = [Start(best.factors, "given")]
            (end,) = short_fit(problem, finishing_stepper, starts, steps, until_settled)
            best.factors, best.objective = end.iterate.factors, end.iterate.objective
            best.verdict, self._spent = end.stop, self._spent + cost * len(end.errors)
            self._take_as_best(best)

    def _is_promising(self, candidate: Candidate) -> bool:
        # Without constraints a start can crawl for long before it overtakes the best.
        patience = PATIENCE * (1 if self._problem.constraints.is_entrywise else 2)
        within_reach = candidate.objective - patience * candidate.pace <= self._best.objective
        most = effort.MOST_SWEEPS if self._effort_left > 0 else effort.LEAST_SWEEPS
        return within_reach and candidate.pace >= self._problem.tol and candidate.sweeps < most

    def _recruits(self) -> list[Start]:
        """The starts and variations to fill the places that are free."""
        room, rank = self._width - len(self._running), self._problem.rank
        if self._count is not None:
            return self._new_starts(min(room, self._count - self.n_tried))
        # Taking on a few at a time saves calls.
        if room < self._width // 4 or self._effort_left <= 0 or self._needs_no_more():
            return []
        seen, wanted = self._times_seen(), effort.TRIES_PER_COMPONENT * rank
        if seen >= 2 * effort.ENOUGH_AGREEING:
            wanted = 0
        elif seen < effort.ENOUGH_AGREEING:
            # Those that are running may yet confirm the best, and none can if it has no minimum.
            waiting = max(effort.SIDE_BY_SIDE + self._first_batch, wanted)
            wanted = waiting if self._best.running or self.diverges else effort.MOST_STARTS
        turns = 1 if 2 * seen > self.n_tried else effort.TRIES_PER_COMPONENT
        starts = max(0, wanted - self.n_tried)
        variations = max(0, turns * rank - self._varied_in_vain) if rank > 1 else 0
        variations = min(variations, room - min(starts, room // 2))
        return self._new_starts(min(starts, room - variations)) + self._variations(variations)

    def _needs_no_more(self) -> bool:
        problem, best = self._problem, self._best
        if best.objective <= (1 + _CLEAR_GAIN / 2) * problem.offset**0.5 + _TIE / 10:
            # The fit is exact, so nothing is left to gain.
            return True
        if self.n_tried > self._first_batch or self.n_varied:
            return False
        if not self._ended and best.sweeps < 3 * effort.LEAST_SWEEPS // 4:
            return True
        sizes = math.prod(row_norms(factor) for factor in best.factors)
        stands_out = bool(np.min(sizes) > effort.CLEAR_COMPONENT * best.objective)
        is_easy = problem.rank <= effort.EASY_RANK or is_matrix(best.factors) or stands_out
        return is_easy and self._times_seen() >= self.n_tried

    def _times_seen(self) -> int:
        """Where the best model is not unique, starts can reach its error with other components."""
        best, limit = self._best, self._best.objective * (1 + _TIE)
        ties = (c for c in self._ended if c is not best and c.objective <= limit)
        return best.n_agreeing + sum(candidate.n_agreeing for candidate in ties)

    def _new_starts(self, count: int) -> list[Start]:
        starts = list(islice(self._starts, count))
        self._running += [Candidate(1) for _ in starts]
        self.n_tried += len(starts)
        return starts

    def _variations(self, count: int) -> list[Start]:
        numbers = range(self.n_varied, self.n_varied + count)
        self._running += [Candidate(0) for _ in numbers]
        self.n_varied, self._varied_in_vain = numbers.stop, self._varied_in_vain + count
        return [varied_start(self._problem, self._best.factors, n, self._rng) for n in numbers]


def _merge(problem: Problem, candidates: list[Candidate], into: Candidate) -> None:
    """End those that have the components of `into`, and count their starts there."""
    cosines = least_cosines(
        [problem.comparable(candidate.factors) for candidate in candidates],
        problem.comparable(into.factors),
    )
    for candidate, cosine in zip(candidates, cosines, strict=True):
        if cosine > (DUPLICATE_COMPONENTS if candidate.running else SAME_COMPONENTS):
            into.n_agreeing += candidate.n_agreeing
            candidate.n_agreeing, candidate.running, candidate.objective = 0, False, math.inf
