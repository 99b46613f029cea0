"""The multistart search for the best minimum of a small or compressed problem.

The starts run in a `Race`, and each that stops is replaced by another. Unless the first few agree,
the search also tries *variations*: copies of the best model with one component replaced. These find
a better minimum nearby far sooner than new starts do.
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
from .costs import Budget, has_cheap_newton_steps, max_starts_in_memory, search_budget
from .interrupts import finalists_kept_if_interrupted
from .race import Race
from .settings import Settings
from .space import Finalists
from .stopping import Check
from .terms import terms_of
from .tuning import tuning


def search_tolerance(problem: Problem) -> float:
    """The gain per sweep below which a start stops. It rises with the error of the compression."""
    return 1e-6 * max(math.sqrt(problem.offset), 1e-2)


class Search:
    """A race in which new starts and variations replace those that have stopped.

    The search takes `n_starts` of the `starts`. If that is None, it goes on until enough starts
    agree or the `budget` is spent. The `batch` iterates the starts, at most `room` of them at once.
    With `stops_if_oversized`, a search without `n_starts` ends as soon as its best model is
    oversized.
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
        self._max_running = self._affordable_running(room)
        self._first_batch_size = min(self._max_running, n_starts or batch.width)

        # The numbers of new starts and of variations so far, and the cost of their steps.
        self.n_tried = 0
        self.n_varied = 0
        self._spent = 0.0
        # Whether the components of the best model cancel, and its objective when that was tested.
        self.cancels = False
        self._tested_objective = math.inf
        # The best objective when it last fell by more than `close_objective`, and the number of
        # variations since then.
        self._varied_objective = math.inf
        self._n_failed_variations = 0
        # The best objective when it last fell by more than `large_gain`, and the cost until then.
        self._objective_at_large_gain = math.inf
        self._spent_at_large_gain = 0.0

    def run(
        self, warm_starts: Sequence[Start] = (), expand: Callable[[RowList], RowList] | None = None
    ) -> list[Candidate]:
        """Run the search, and return the distinct minima, the lowest first.

        The `warm_starts` join the first batch. `expand` converts factors of this search into those
        of the user's problem. If it is given, Ctrl-C keeps the best model so far.
        """

        def best_so_far() -> Finalists | None:
            if expand is None or self._objective_at_large_gain == math.inf:
                return None
            best = self._race.best.as_start()
            best = best._replace(factors=expand(best.factors))
            return Finalists([best], self.n_tried, [f"starts: {self.n_tried}, interrupted"])

        with finalists_kept_if_interrupted(best_so_far):
            self._race_all_starts(warm_starts)
        return self._race.minima()

    def _race_all_starts(self, warm_starts: Sequence[Start]) -> None:
        if self._n_starts:
            n_new = min(self._n_starts, self._first_batch_size)
        else:
            n_new = max(self._first_batch_size - len(warm_starts), 0)
        entrants = [*warm_starts, *self._new_starts(n_new)]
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
            entrants = self._next_starts(best)

    def describe(self, where: str) -> str:
        """The search's line in the result's route. `where` names the tensor that it ran on."""
        text = f"starts: {self.n_tried} on {where}"
        if self.n_varied:
            text += f", and {self.n_varied} variations of the best"
        return text

    def _affordable_running(self, room: int) -> int:
        """How many starts may run at once, if their `min_sweeps` are to be within the budget."""
        batch = self._batch
        n_steps = tuning().min_sweeps / batch.stride
        n_running = min(tuning().max_running, room)
        while n_running > batch.width and n_steps * batch.cost(n_running) > self._budget.total:
            n_running = max(n_running // 2, batch.width)
        return n_running

    def _rule(self, problem: Problem, candidate: Candidate) -> Check:
        """The stopping rule of one start: a small gain, or a limit on its sweeps."""
        stride = self._batch.stride

        def check() -> Stop:
            if candidate.gain() < stride * search_tolerance(problem):
                return Stop.TOLERANCE
            n_sweeps = stride * len(candidate.objectives)
            max_sweeps = tuning().min_sweeps
            if self._has_budget_left():
                max_sweeps *= 16
            return Stop.MAX_ITER if n_sweeps >= max_sweeps else Stop.RUNNING

        return check

    def _has_budget_left(self) -> bool:
        cancelling_limit = self._spent_at_large_gain + self._budget.when_cancelling
        if self.cancels and self._spent > cancelling_limit:
            return False
        return self._spent < self._budget.total

    def _note_progress(self, best: Candidate) -> None:
        """Test an improved best model for cancelling, and record its gains."""
        objective = best.iterate.objective
        # Under constraints other than bounds, no Newton step could tell cancelling from a swamp.
        if self._problem.constraints.is_simple and objective < self._tested_objective:
            self.cancels = find_cancelling(self._terms(best)) is not None
            self._tested_objective = objective
        if objective < self._objective_at_large_gain * (1 - tuning().large_gain):
            self._objective_at_large_gain = objective
            self._spent_at_large_gain = self._spent
        if objective < self._varied_objective * (1 - tuning().close_objective):
            self._varied_objective = objective
            self._n_failed_variations = 0

    def _next_starts(self, best: Candidate) -> list[Start]:
        """The new starts and variations that are to replace the starts that have stopped."""
        n_free = self._max_running - len(self._race.running)
        if self._n_starts is not None:
            n_left = self._n_starts - self.n_tried
            return self._new_starts(min(max(n_free, 0), n_left))
        # Adding several starts at a time saves calls.
        if n_free < max(self._max_running // 4, 1):
            return []
        if not self._has_budget_left() or self._needs_no_more_starts(best):
            return []

        rank = self._problem.rank
        n_agreeing = self._n_at_best_objective(best)
        n_new = 0
        if n_agreeing < tuning().enough_agreeing:
            n_new = max(tuning().starts_per_component * rank - self.n_tried, 0)

        # A round of variations replaces each component once. If most starts agree, a better minimum
        # nearby is unlikely, and one round is enough.
        n_rounds = tuning().variation_rounds
        if 2 * n_agreeing > self.n_tried:
            n_rounds = min(n_rounds, 1)
        n_variations = 0
        if rank > 1:
            n_variations = max(n_rounds * rank - self._n_failed_variations, 0)

        # New starts have the first claim to half of the free slots, and variations to the others.
        n_reserved = min(n_new, n_free // 2)
        n_variations = min(n_variations, n_free - n_reserved)
        n_new = min(n_new, n_free - n_variations)
        return self._new_starts(n_new) + self._variations(best, n_variations)

    def _needs_no_more_starts(self, best: Candidate) -> bool:
        """Whether the fit is exact, or the first batch is conclusive or too young to be judged."""
        objective = best.iterate.objective
        # No model can fit the part of the tensor that the compression has discarded.
        lower_bound = math.sqrt(self._problem.offset)
        if objective <= (1 + tuning().close_objective / 2) * lower_bound + tuning().nearly_exact:
            return True
        is_past_first_batch = self.n_tried > self._first_batch_size or self.n_varied > 0
        if is_past_first_batch:
            return False
        n_sweeps = self._batch.stride * len(best.objectives)
        is_too_early = not self._race.stopped and n_sweeps < 3 * tuning().min_sweeps // 4
        if is_too_early:
            return True
        if self._n_at_best_objective(best) < self.n_tried:
            return False

        # All starts of the first batch agree.
        terms = self._terms(best)
        weakest_norm = math.sqrt(term_squares(terms).min())
        is_above_residual = weakest_norm > tuning().clear_component * objective
        # A model of very few components has few other minima, whatever its residual contains.
        return is_above_residual or self._problem.rank <= 4 or is_matrix(terms)

    def _terms(self, candidate: Candidate) -> RowList:
        return terms_of(self._problem, candidate.iterate.factors)

    def _n_at_best_objective(self, best: Candidate) -> int:
        """The number of starts that have reached the best objective, with whatever components.

        Where the decomposition is not unique, equally good models have different components.
        """
        limit = best.iterate.objective * (1 + 1e-6)
        count = best.n_agreeing
        for other in self._race.stopped:
            if other is not best and other.iterate.objective <= limit:
                count += other.n_agreeing
        return count

    def _new_starts(self, count: int) -> list[Start]:
        starts = list(islice(self._starts, count))
        self.n_tried += len(starts)
        return starts

    def _variations(self, best: Candidate, count: int) -> list[Start]:
        """`count` variations of the best model. They count as failed until the best improves."""
        numbers = range(self.n_varied, self.n_varied + count)
        self.n_varied += count
        self._n_failed_variations += count
        return [varied_start(self._problem, best.iterate.factors, n, self._rng) for n in numbers]


def least_squares_search(
    full: Problem,
    problem: Problem,
    batch: Batch,
    starts: Iterator[Start],
    settings: Settings,
    is_repeat: bool,
) -> Search:
    """A search of `problem`, which may be a compressed form of `full`, on the budget of `full`.

    `is_repeat` tells that the same data have been searched before, under another ridge.
    """
    room = max_starts_in_memory(problem.data.shape, full.data.work, problem.rank)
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
