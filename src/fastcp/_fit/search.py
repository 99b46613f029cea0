"""The search among many starts for the best minimum of a small or compressed problem.

The starts run in a `Race`, and each that stops makes room for another. Unless the first few
agree, the best model is also varied, one component at a time, which finds a better neighbour far
sooner than new starts do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from .._starts.kinds import varied_start
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.algebra import term_squares
from .._utils.types import RowList
from .batches import Batch
from .cancelling import find_cancelling, is_matrix, is_oversized
from .candidate import Candidate, Stop
from .costs import Budget, has_cheap_newton_steps, room_for_starts, search_budget
from .interrupts import finalists_kept_if_interrupted
from .race import Race
from .settings import Settings
from .space import Finalists
from .stopping import Check
from .terms import terms_of
from .tuning import tuning


def search_tolerance(problem: Problem) -> float:
    """The gain of a sweep at which a start has stopped. A core that leaves more out gets less."""
    return 1e-6 * max(math.sqrt(problem.offset), 1e-2)


class Search:
    """Tries `n_starts` of the `starts`, or as many as can gain anything within the `budget`.

    At most `room` starts are held at once. With `stops_if_oversized`, the search ends as soon as
    its best model is too large to use.
    """

    def __init__(
        self,
        problem: Problem,
        batch: Batch,
        starts: Iterator[Start],
        n_starts: int | None,
        budget: Budget,
        room: int,
        rng: np.random.Generator,
        stops_if_oversized: bool = False,
    ) -> None:
        self._problem = problem
        self._batch = batch
        self._starts = starts
        self._n_starts = n_starts
        self._budget = budget
        self._rng = rng
        self._stops_if_oversized = stops_if_oversized and n_starts is None
        self._race = Race(problem, batch, self._rule, tuning().patience, batch.stride)
        self._width = self._affordable_width(room)
        self._first_batch = min(self._width, n_starts or batch.width)

        self.n_tried = 0
        self.n_varied = 0
        # Whether the components of the best model cancel, and its objective when that was tested.
        self.cancels = False
        self._lowest = math.inf
        self._spent = 0.0
        # The objective after the last gain that renewed the variations, and those since then.
        self._varied_objective = math.inf
        self._n_varied_in_vain = 0
        # The objective after the last large gain, and the effort spent until then.
        self._record = math.inf
        self._spent_at_record = 0.0

    def run(
        self, warm_starts: Sequence[Start] = (), expand: Callable[[RowList], RowList] | None = None
    ) -> list[Candidate]:
        """The distinct minima that were found, the lowest first. Warm starts join the first batch.

        `expand` converts factors of this search into those of the user's problem. If it is given,
        Ctrl-C keeps the best model so far.
        """

        def best_so_far() -> Finalists | None:
            if expand is None or self._record == math.inf:
                return None
            best = self._race.best.as_start()
            best = best._replace(factors=expand(best.factors))
            return Finalists([best], self.n_tried, [f"starts: {self.n_tried}, interrupted"])

        with finalists_kept_if_interrupted(best_so_far):
            self._race_all_starts(warm_starts)
        return self._race.minima()

    def _race_all_starts(self, warm_starts: Sequence[Start]) -> None:
        n_new = self._n_starts or self._first_batch - len(warm_starts)
        entrants = [*warm_starts, *self._new_starts(min(max(n_new, 0), self._first_batch))]
        while entrants or self._race.running:
            if entrants:
                self._batch.add(entrants)
                self._race.enter(map(Candidate.at, entrants))
            self._spent += self._batch.cost(len(self._race.running))
            self._race.step()
            best = self._race.best
            self._note_progress(best)
            if self.cancels and self._stops_if_oversized and is_oversized(self._terms(best)):
                break
            entrants = self._entrants(best)

    def describe(self, where: str) -> str:
        """A step of the result's route."""
        text = f"starts: {self.n_tried} on {where}"
        if self.n_varied:
            text += f", and {self.n_varied} variations of the best"
        return text

    def _affordable_width(self, room: int) -> int:
        """Every start gets its minimum of sweeps, so those alone must be within the budget."""
        batch = self._batch
        n_steps = tuning().min_sweeps / batch.stride
        width = min(tuning().max_running, room)
        while width > batch.width and n_steps * batch.cost(width) > self._budget.total:
            width = max(width // 2, batch.width)
        return width

    def _rule(self, problem: Problem, candidate: Candidate) -> Check:
        stride = self._batch.stride

        def check() -> Stop:
            if candidate.gain() < stride * search_tolerance(problem):
                return Stop.TOLERANCE
            n_sweeps = stride * len(candidate.objectives)
            max_sweeps = tuning().min_sweeps * (16 if self._has_effort_left() else 1)
            return Stop.MAX_ITER if n_sweeps >= max_sweeps else Stop.RUNNING

        return check

    def _has_effort_left(self) -> bool:
        if self.cancels and self._spent > self._spent_at_record + self._budget.when_cancelling:
            return False
        return self._spent < self._budget.total

    def _note_progress(self, best: Candidate) -> None:
        objective = best.iterate.objective
        # Under constraints other than bounds, no Newton step could tell cancelling from a swamp.
        if self._problem.constraints.is_simple and objective < self._lowest:
            self.cancels = find_cancelling(self._terms(best)) is not None
            self._lowest = objective
        if objective < self._record * (1 - tuning().large_gain):
            self._record = objective
            self._spent_at_record = self._spent
        if objective < self._varied_objective * (1 - tuning().close_objective):
            self._varied_objective = objective
            self._n_varied_in_vain = 0

    def _entrants(self, best: Candidate) -> list[Start]:
        """The new starts and variations for the places that are free."""
        room = self._width - len(self._race.running)
        if self._n_starts is not None:
            return self._new_starts(min(max(room, 0), self._n_starts - self.n_tried))
        # Taking on a few at a time saves calls.
        if room < max(self._width // 4, 1) or not self._has_effort_left() or self._is_decided(best):
            return []

        rank = self._problem.rank
        n_agreeing = self._n_reaching(best)
        n_new = 0
        if n_agreeing < tuning().enough_agreeing:
            n_new = max(tuning().starts_per_component * rank - self.n_tried, 0)
        # If most starts agree, a better neighbour is unlikely, and one round is enough.
        rounds = tuning().variation_rounds
        if 2 * n_agreeing > self.n_tried:
            rounds = min(rounds, 1)
        n_variations = max(rounds * rank - self._n_varied_in_vain, 0) if rank > 1 else 0

        n_variations = min(n_variations, room - min(n_new, room // 2))
        n_new = min(n_new, room - n_variations)
        return self._new_starts(n_new) + self._variations(best, n_variations)

    def _is_decided(self, best: Candidate) -> bool:
        """Whether the fit is exact, or the first batch has left or may yet leave no doubt."""
        objective = best.iterate.objective
        floor = math.sqrt(self._problem.offset)
        if objective <= (1 + tuning().close_objective / 2) * floor + tuning().nearly_exact:
            return True
        if self.n_tried > self._first_batch or self.n_varied:
            return False
        n_sweeps = self._batch.stride * len(best.objectives)
        if not self._race.stopped and n_sweeps < 3 * tuning().min_sweeps // 4:
            return True
        if self._n_reaching(best) < self.n_tried:
            return False
        weakest = math.sqrt(term_squares(self._terms(best)).min())
        is_clear = weakest > tuning().clear_component * objective
        # A model of very few components has few other minima, whatever its residual holds.
        return is_clear or self._problem.rank <= 4 or is_matrix(self._terms(best))

    def _terms(self, candidate: Candidate) -> RowList:
        return terms_of(self._problem, candidate.iterate.factors)

    def _n_reaching(self, best: Candidate) -> int:
        """The starts that have reached the best objective, with any components if not unique."""
        limit = best.iterate.objective * (1 + 1e-6)
        ties = [x for x in self._race.stopped if x is not best and x.iterate.objective <= limit]
        return best.n_agreeing + sum(other.n_agreeing for other in ties)

    def _new_starts(self, count: int) -> list[Start]:
        starts = list(islice(self._starts, count))
        self.n_tried += len(starts)
        return starts

    def _variations(self, best: Candidate, count: int) -> list[Start]:
        numbers = range(self.n_varied, self.n_varied + count)
        self.n_varied += count
        self._n_varied_in_vain += count
        return [varied_start(self._problem, best.iterate.factors, n, self._rng) for n in numbers]


def least_squares_search(
    full: Problem,
    problem: Problem,
    batch: Batch,
    starts: Iterator[Start],
    settings: Settings,
    is_repeat: bool,
) -> Search:
    """A search of a `problem` that stands for the `full` one, within the budget of the latter."""
    room = room_for_starts(problem.data.shape, full.data.work, problem.rank)
    budget = search_budget(full)
    if is_repeat:
        # The first search has done most of the work.
        budget = budget._replace(total=budget.when_cancelling)
    # Where no Newton step can rescue an oversized model, it goes to the ridge at once.
    ridge_is_next = settings.ridge is None and not is_repeat
    stops_if_oversized = ridge_is_next and not has_cheap_newton_steps(full)
    problem = problem._replace(tol=search_tolerance(problem))
    n_starts = settings.n_starts
    return Search(problem, batch, starts, n_starts, budget, room, settings.rng, stops_if_oversized)
