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
    orthant_start,
    random_start,
    svd_start,
)
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.types import RowList
from .batches import new_batch
from .cancelling import find_cancelling
from .candidate import Candidate
from .core import Core
from .race import NewStepper, Race
from .scaling import Scaling
from .search import Search, least_squares_search
from .settings import Settings
from .space import Finalists, Space
from .stopping import when_slow
from .tuning import tuning

# The kinds of the first starts for init="auto". All later ones are random.
_FIRST_KINDS = ("gevd", "svd", *["random"] * 6, *["gevd"] * 3)


class LeastSquaresSpace(Space):
    """The `core`, or the full tensor if that is None. `route` says which, and why."""

    def __init__(self, subspaces: Subspaces, core: Core | None, route: str) -> None:
        # A core without holes gives starts of its own. The subspaces are then let go, since for a
        # long mode they take much memory, and a space lives as long as the fit.
        self._source: Subspaces | Core = subspaces if core is None or core.has_holes else core
        self._core = core
        self._route = route

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        full = scaling.problem
        search = self._new_search(full, settings, is_repeat=bool(warm_starts))
        warm_starts = [x._replace(factors=self._restrict(x.factors)) for x in warm_starts]
        best, *others = search.run(warm_starts, lambda x: feasible(full, self._expand(x)))
        finalists = [best]
        if search.cancels and self._core is not None and tuning().keeps_sound_runner_up:
            # A sound model that is a close second on the core may be the best on the full tensor.
            limit = best.iterate.objective * (1 + tuning().close_objective)
            close = (other for other in others if other.iterate.objective < limit)
            finalists += islice((x for x in close if not find_cancelling(x.iterate.factors)), 1)

        where = "the full tensor" if self._core is None else "the core"
        starts = [self._as_full_start(full, candidate) for candidate in finalists]
        return Finalists(starts, search.n_tried, [self._route, search.describe(where)])

    def different_minima(self, full: Problem, settings: Settings) -> list[Start]:
        """Where the `n_starts` starts end, the lowest first. Without that number, only the best."""
        minima = self._new_search(full, settings, is_repeat=False).run()
        return [self._as_full_start(full, x) for x in minima[: settings.n_starts or 1]]

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        small = self._problem_for(problem)
        start = Start(self._restrict(factors), "given")
        batch = new_batch(small, 1)
        batch.add([start])
        rule = when_slow(tuning().stage_gain, batch.stride)
        race = Race(small, batch, rule, patience=None, stride=batch.stride)
        race.enter([Candidate.at(start)])
        race.run(tuning().max_stage_iterations // batch.stride)
        return self._as_full_start(problem, race.best).factors

    def _new_search(self, full: Problem, settings: Settings, is_repeat: bool) -> Search:
        problem = self._problem_for(full)
        batch = new_batch(problem, settings.n_starts or tuning().max_running)
        starts = self._starts(problem, str(settings.init), settings.rng)
        return least_squares_search(full, problem, batch, starts, settings, is_repeat)

    def _as_full_start(self, full: Problem, candidate: Candidate) -> Start:
        factors = feasible(full, self._expand(candidate.iterate.factors))
        return candidate.as_start()._replace(factors=factors)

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
            return svd_start(problem, self._leading_directions(), rng)
        if kind == "inside":
            return orthant_start(problem, self._leading_directions(), rng)
        return random_start(problem, rng, {})

    def _gevd(self, problem: Problem, variant: int, rng: np.random.Generator) -> RowList | None:
        source = self._source
        if isinstance(source, Subspaces):
            factors = gevd_start(source, problem.rank, rng, variant)
            return None if factors is None else self._restrict(factors)
        factors = gevd_factors(source.values, problem.rank, rng, variant)
        return None if factors is None else source.from_coordinates(factors)

    def _leading_directions(self) -> RowList:
        source = self._source
        if isinstance(source, Subspaces):
            return self._restrict(source.bases)
        return source.from_coordinates([np.eye(size) for size in source.values.shape])
