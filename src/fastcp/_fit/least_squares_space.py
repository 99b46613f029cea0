"""The search of `cp` under least squares, on a core or on the full tensor, and its starts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, count, islice, repeat

import numpy as np

from .._starts.gevd import gevd_factors, gevd_start
from .._starts.kinds import (
    cautious,
    feasible,
    has_many_holes,
    inside_start,
    random_start,
    svd_start,
)
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.types import RowList
from .batches import new_batch
from .core import Core
from .costs import has_cheap_newton_steps, room_for_starts, search_budget
from .race import NewStepper
from .scaling import Scaling
from .search import Search, search_tolerance
from .settings import Settings
from .space import Finalists, Space
from .tuning import tuning

# The kinds of the first starts for init="auto". All later ones are random.
_FIRST_KINDS = ("gevd", "svd", *["random"] * 6, *["gevd"] * 3)


class LeastSquaresSpace(Space):
    """The `core`, or the full tensor if that is None. `route` says which, and why."""

    def __init__(self, subspaces: Subspaces, core: Core | None, route: str) -> None:
        self._subspaces = subspaces
        self._core = core
        self._route = route

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        finalists = self.all_minima(scaling.problem, settings, warm_starts)
        return finalists._replace(starts=finalists.starts[:1])

    def all_minima(
        self, full: Problem, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        """The different minima that a search finds, the lowest first."""
        problem = self._problem_for(full)
        batch = new_batch(problem, settings.n_starts or tuning().max_running)
        starts = self._starts(problem, str(settings.init), settings.rng)
        budget = search_budget(full)
        if warm_starts:
            # An earlier search has done most of the work.
            budget = budget._replace(total=budget.when_cancelling)
        # Where no Newton step can rescue an oversized model, the ridge is its only hope.
        stops_if_oversized = settings.ridge is None and not has_cheap_newton_steps(full)
        search = Search(
            problem._replace(tol=search_tolerance(problem)),
            batch,
            starts,
            settings.n_starts,
            budget,
            room_for_starts(problem.data.shape, full.data.work, problem.rank),
            settings.rng,
            stops_if_oversized and not warm_starts,
        )
        minima = search.run([x._replace(factors=self._restrict(x.factors)) for x in warm_starts])

        found = [
            Start(feasible(full, self._expand(x.iterate.factors)), "given", x.n_agreeing)
            for x in minima[: settings.n_starts or 1]
        ]
        where = "the full tensor" if self._core is None else "the core"
        return Finalists(found, search.n_tried, [self._route, search.describe(where)])

    def improve(
        self, problem: Problem, new_stepper: NewStepper, factors: RowList, iterations: int
    ) -> RowList:
        batch = new_batch(self._problem_for(problem), 1)
        batch.add([Start(self._restrict(factors), "given")])
        for _ in range(max(iterations // batch.stride, 1)):
            (iterate,) = batch.step()
        return feasible(problem, self._expand(iterate.factors))

    def _problem_for(self, problem: Problem) -> Problem:
        return problem if self._core is None else self._core.problem_for(problem)

    def _restrict(self, factors: RowList) -> RowList:
        return factors if self._core is None else self._core.restrict(factors)

    def _expand(self, factors: RowList) -> RowList:
        return factors if self._core is None else self._core.expand(factors)

    def _starts(self, problem: Problem, init: str, rng: np.random.Generator) -> Iterator[Start]:
        """Starts without end: the kind that `init` names, or for "auto" a mix, then random ones."""
        kinds = chain(_FIRST_KINDS if init == "auto" else [init], repeat("random"))
        if init == "auto" and has_many_holes(problem):
            return self._cautious_starts(problem, kinds, rng)
        return (self._start(problem, kind, n, rng) for n, kind in enumerate(kinds))

    def _cautious_starts(
        self, problem: Problem, kinds: Iterator[str], rng: np.random.Generator
    ) -> Iterator[Start]:
        """Starts for many holes, of which every other lies inside the range of the data."""
        mixed = chain.from_iterable(zip(repeat("inside"), chain(["svd"], kinds)))
        starts = (self._start(problem, kind, n // 4, rng) for n, kind in zip(count(), mixed))
        while True:
            for _, factors in cautious(problem, list(islice(starts, 8))):
                yield Start(factors, "cautious")

    def _start(self, problem: Problem, kind: str, variant: int, rng: np.random.Generator) -> Start:
        if kind == "gevd" and (factors := self._gevd(problem, variant, rng)) is not None:
            return Start(feasible(problem, problem.balanced(factors)), "gevd")
        if kind == "svd":
            return svd_start(problem, self._leading_directions(problem), rng)
        if kind == "inside":
            return inside_start(problem, self._leading_directions(problem), rng)
        return random_start(problem, rng, {})

    def _gevd(self, problem: Problem, variant: int, rng: np.random.Generator) -> RowList | None:
        # A core with holes cannot give an algebraic start of its own.
        if self._core is None or problem.data.masked:
            factors = gevd_start(self._subspaces, problem.rank, rng, variant)
            return None if factors is None else self._restrict(factors)
        factors = gevd_factors(self._core.values, problem.rank, rng, variant)
        return None if factors is None else self._core.from_coordinates(factors)

    def _leading_directions(self, problem: Problem) -> RowList:
        if self._core is None or problem.data.masked:
            return self._restrict(self._subspaces.bases)
        return self._core.from_coordinates([np.eye(size) for size in self._core.values.shape])
