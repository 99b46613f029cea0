"""The search of `cp` under least squares, on a core or on the full tensor, and its starts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat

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

# The kinds of the first starts for init="auto". All later ones are random. "gevd" is the algebraic
# solution by a generalised eigenvalue decomposition, and "svd" takes the leading singular vectors.
_FIRST_KINDS = ("gevd", "svd", *["random"] * 6, *["gevd"] * 3)


class LeastSquaresSpace(Space):
    """A search on the `core`, or on the full tensor if that is None.

    `route` is the line of the result's route that says which, and why.
    """

    def __init__(self, subspaces: Subspaces, core: Core | None, route: str) -> None:
        # The starts are computed from the core if that is complete. The subspaces are then not
        # kept, since for a long mode they take much memory, and a space lives as long as the fit.
        self._source: Subspaces | Core = subspaces
        if core is not None and not core.has_holes:
            self._source = core
        self._core = core
        self._route = route

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        full = scaling.problem
        search = self._new_search(full, settings, is_repeat=bool(warm_starts))
        warm_starts = [
            start._replace(factors=self._restrict(start.factors)) for start in warm_starts
        ]

        def expand(factors: RowList) -> RowList:
            return feasible(full, self._expand(factors))

        best, *others = search.run(warm_starts, expand)
        finalists = [best]
        if search.cancels and self._core is not None and tuning().keeps_sound_runner_up:
            # A non-degenerate model that is a close second on the core may be the best on the full
            # tensor.
            limit = best.iterate.objective * (1 + tuning().close_objective)
            for other in others:
                if other.iterate.objective < limit and not find_cancelling(other.iterate.factors):
                    finalists.append(other)
                    break

        where = "the full tensor" if self._core is None else "the core"
        starts = [self._as_full_start(full, candidate) for candidate in finalists]
        return Finalists(starts, search.n_tried, [self._route, search.describe(where)])

    def different_minima(self, full: Problem, settings: Settings) -> list[Start]:
        """The distinct minima of a search, the lowest first. Without `n_starts`, only the best."""
        minima = self._new_search(full, settings, is_repeat=False).run()
        max_count = settings.n_starts or 1
        return [self._as_full_start(full, minimum) for minimum in minima[:max_count]]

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
        """An endless supply of starts: that of `init`, or a mix for "auto", then random ones."""
        first_kinds = _FIRST_KINDS if init == "auto" else (init,)
        kinds = chain(first_kinds, repeat("random"))
        if init == "auto" and has_many_holes(problem):
            return self._cautious_starts(problem, kinds, rng)
        return (self._start(problem, kind, n, rng) for n, kind in enumerate(kinds))

    def _cautious_starts(
        self, problem: Problem, kinds: Iterator[str], rng: np.random.Generator
    ) -> Iterator[Start]:
        """Starts for data with many holes, which get a few damped sweeps in groups of eight.

        Every second one is an `orthant_start`. The others are "svd" and then the given `kinds`.
        """
        other_kinds = chain(["svd"], kinds)
        alternating = chain.from_iterable(zip(repeat("orthant"), other_kinds))
        starts = (self._start(problem, kind, n // 4, rng) for n, kind in enumerate(alternating))
        while True:
            for _, factors in cautious(problem, list(islice(starts, 8))):
                yield Start(factors, "cautious")

    def _start(self, problem: Problem, kind: str, variant: int, rng: np.random.Generator) -> Start:
        """One start of this `kind`, or a random one if "gevd" fails. `variant` varies "gevd"."""
        if kind == "gevd":
            factors = self._gevd(problem, variant, rng)
            if factors is not None:
                return Start(feasible(problem, problem.balanced(factors)), "gevd")
        if kind == "svd":
            return svd_start(problem, self._leading_directions(), rng)
        if kind == "orthant":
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
        """The leading basis vectors of each mode, as factors of the problem that is searched."""
        source = self._source
        if isinstance(source, Subspaces):
            return self._restrict(source.bases)
        return source.from_coordinates([np.eye(size) for size in source.values.shape])
