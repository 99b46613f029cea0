"""The front door: compress, search the core from several starts, finish on the full tensor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, cycle, islice
from typing import Any, Unpack

import numpy as np

from .._gradients.data import Data
from .._model.result import CPResult
from .._types import RowList
from .._validate import format_shape
from .compression import Compression, core_width, pays
from .driver import Method, solve
from .gevd import gevd_factors, gevd_start
from .holes import damped_sweeps
from .lm import lm_stepper
from .noise import has_structure
from .options import Options, with_shared_options
from .problem import Problem
from .race import Runner, race
from .search import StartSearch, room_for_starts
from .settings import Settings
from .starts import (
    Lineup,
    Start,
    cautious,
    feasible,
    has_many_holes,
    inside_start,
    plain_lineup,
    random_start,
    svd_start,
    to_scale,
)
from .subspaces import Subspaces
from .units import Units
from .updates import als_stepper

_FINALISTS = 4
_FINISHING_STEPS = 30
_MIX = ("gevd", "svd", *["random"] * 6, *["gevd"] * 3)
# Up to this share of holes can be filled from a rough fit, for the search alone.
_FILLABLE = 0.05
_FILLING_SWEEPS = 6
# Entries × rank up to which a search on a tensor with holes or bounds is over in seconds.
_SEARCHABLE = 2**25


@with_shared_options(n_starts=None, ridge=None)
def cp(Y: Any, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by the route that suits the data: the one to call unless you have a reason.

    Where it pays, `Y` is compressed and many starts are tried on the small core. The fit
    always ends on the full tensor. If it grows where data are missing, it is made again with a
    ridge, unless `ridge` is given. ``result.route`` tells what was done, and
    ``result.n_agreeing`` how many starts found the same components. By default the number
    of starts is chosen as the search goes, and is 1 if `init` is a model. `tol`, `max_iter`
    and `callback` concern the sweeps on the full tensor.

    Parameters
    ----------
    {shared}

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (30, 40, 50)]).to_tensor()
    >>> fit = fastcp.cp(Y, 2)
    >>> fit.rel_error < 1e-10, fit.n_agreeing > 1
    (True, True)
    """
    return solve(cp_method(), Y, rank, {"n_starts": None, "ridge": None, **options})


def cp_method(highest_rank: int = 0) -> Method:
    """Fits of one tensor at ranks up to `highest_rank` share their subspaces."""
    lineup = _Lineups(highest_rank)
    return Method("cp", "extrapolated ALS", als_stepper, lineup, copies=24, guards_holes=True)


class _Lineups:
    def __init__(self, highest_rank: int) -> None:
        self._highest_rank = highest_rank
        self._shared: Subspaces | None = None

    def __call__(self, units: Units, settings: Settings) -> Lineup:
        problem, rng = units.problem, settings.rng
        data, shape, rank = problem.data, problem.data.shape, problem.rank
        if not isinstance(settings.init, str):
            return plain_lineup(units, settings)
        rng_state, width = rng.bit_generator.state, core_width(shape, rank)
        subspaces = self._subspaces(problem, rng)
        searchable = data.size * rank <= _SEARCHABLE or not (data.masked or problem.nonneg)
        faithful = not subspaces.data.masked
        full = _SearchProblem(problem, subspaces)
        if not pays(shape, width) or (searchable and not faithful):
            reason = (
                "the core would not be much smaller"
                if not pays(shape, width)
                else "a core would not do justice to the holes"
            )
            place, route = full, [f"not compressed: {reason}"]
        else:
            place = _CoreProblem(Compression(problem, subspaces, width))
            route = [place.route]
            if faithful:
                del subspaces, full

        by_default = settings.init == "auto" and settings.n_starts is None
        plain = by_default and not (data.masked or problem.nonneg)
        if plain and not has_structure(place.problem, shape, place.svd(rng)):
            # No start is better than another, so this becomes the very fit of cp_als.
            rng.bit_generator.state = rng_state
            lineup = plain_lineup(units, settings)
            return lineup._replace(route=["start: svd alone, since the data look like noise"])
        if searchable or (faithful and place.problem is not problem):
            return _searched(problem, place, settings, route)
        return _raced(full, place, settings, route)

    def _subspaces(self, problem: Problem, rng: np.random.Generator) -> Subspaces:
        if self._shared is not None:
            return self._shared
        rank = max(self._highest_rank, problem.rank)
        width = max(core_width(problem.data.shape, r) for r in range(problem.rank, rank + 1))
        guide = (
            _filled(problem._replace(rank=rank), rng) if pays(problem.data.shape, width) else None
        )
        subspaces = Subspaces(guide or problem.data, rank, rng, width=width)
        if self._highest_rank:
            self._shared = subspaces
        return subspaces


def _filled(problem: Problem, rng: np.random.Generator) -> Data | None:
    """The data with a rough fit in their holes, if those are few and hide nothing special."""
    data = problem.data
    if not (data.masked and data.can_fill and (holes := 1 - data.observed_share) <= _FILLABLE):
        return None
    start = inside_start(problem, [np.ones((1, size)) for size in data.shape], rng)
    ((_, model),) = damped_sweeps(problem, to_scale(problem, [start.factors]), _FILLING_SWEEPS)
    filled = data.filled(model)
    hidden = math.exp(2 * (filled.log_norm - data.log_norm)) - 1
    return filled if hidden < 3 * holes + 1e-3 else None


class _SearchProblem:
    """The full problem as a place to try starts, with the starts that it offers."""

    where = "the full tensor"

    def __init__(self, problem: Problem, subspaces: Subspaces) -> None:
        self.problem, self.shape, self._subspaces = problem, problem.data.shape, subspaces
        self._bases = subspaces.bases

    def svd(self, rng: np.random.Generator) -> Start:
        return svd_start(self.problem, self._bases, rng)

    def gevd(self, rng: np.random.Generator, variant: int) -> RowList | None:
        return gevd_start(self._subspaces, self.problem.rank, rng, variant)

    def expand(self, factors: RowList) -> RowList:
        return factors

    def starts(self, init: str, rng: np.random.Generator) -> Iterator[Start]:
        """Starts without end: the kind that `init` names, or for "auto" a mix, then random ones."""
        kinds: Iterator[str] = chain(_MIX if init == "auto" else [init], cycle(["random"]))
        if init != "auto" or not has_many_holes(self.problem):
            yield from (self._start(kind, init, rng, n) for n, kind in enumerate(kinds))
        mixed = chain.from_iterable(zip(cycle(["inside"]), chain(["svd"], kinds), strict=False))
        starts = (self._start(kind, init, rng, n // 4) for n, kind in enumerate(mixed))
        while True:
            batch = cautious(self.problem, list(islice(starts, 4)))
            yield from (Start(factors, "cautious") for _, factors in batch)

    def _start(self, kind: str, init: str, rng: np.random.Generator, variant: int) -> Start:
        problem = self.problem
        if kind == "gevd" and (factors := self.gevd(rng, variant)) is not None:
            return Start(feasible(problem, problem.balanced(factors)), "gevd")
        if kind == "svd" or kind == init == "gevd":
            return self.svd(rng)
        if kind == "inside":
            return inside_start(problem, self._bases, rng)
        return random_start(problem, rng, {})


class _CoreProblem(_SearchProblem):
    """The compressed problem as such a place."""

    where = "the core"

    def __init__(self, compression: Compression) -> None:
        self._compression, self.problem = compression, compression.problem
        self.shape = compression.core.shape
        self._bases = compression.lengthen([np.eye(size) for size in self.shape])
        share = f"{compression.kept:.2%} of ‖Y‖²"
        self.route = f"compressed to {format_shape(self.shape)}, which holds {share}"

    def gevd(self, rng: np.random.Generator, variant: int) -> RowList | None:
        factors = gevd_factors(self._compression.core, self.problem.rank, rng, variant)
        return None if factors is None else self._compression.lengthen(factors)

    def expand(self, factors: RowList) -> RowList:
        return self._compression.expand(factors)


def _searched(
    problem: Problem, place: _SearchProblem, settings: Settings, route: list[str]
) -> Lineup:
    """The best minima that a search finds."""
    shape, rng = problem.data.shape, settings.rng
    starts = place.starts(str(settings.init), rng)
    search = StartSearch(place.problem, starts, settings.n_starts, (place.shape, shape), rng)
    most = min(_FINALISTS, room_for_starts(shape, shape, problem.rank))
    finalists = search.finalists(1 if place.problem is problem else most)
    step = f"starts: {search.n_tried} on {place.where}"
    if search.n_varied:
        step += f", and {search.n_varied} variations of the best"
    if not (problem.nonneg or place.problem.data.masked):
        finalists[0].factors = _finished(place.problem, finalists[0].factors)
        step += ", the best finished by damped Gauss-Newton"
    found = [(feasible(problem, place.expand(c.factors)), c.n_agreeing) for c in finalists]
    return Lineup([Start(x, "given", n) for x, n in found], search.n_tried, [*route, step])


def _finished(problem: Problem, factors: RowList) -> RowList:
    problem, runner = problem._replace(tol=problem.tol or 1e-8), Runner.at(factors)
    race(problem, lm_stepper(problem, [Start(factors, "given")]), [runner], _FINISHING_STEPS)
    return runner.iterate.factors


def _raced(
    full: _SearchProblem, core: _SearchProblem, settings: Settings, route: list[str]
) -> Lineup:
    """A few starts for a tensor that is too large to search. A core with holes is only a guide."""
    problem, shape = full.problem, full.shape
    count = settings.n_starts or min(_FINALISTS, room_for_starts(shape, shape, problem.rank))
    starts, step = [], f"starts: {count} on the full tensor"
    if core is not full:
        best = _searched(problem, core, replace(settings, n_starts=None), []).starts[0]
        starts, step = [best._replace(votes=1)], f"{step}, the first from the core"
    starts += islice(full.starts(str(settings.init), settings.rng), count - len(starts))
    return Lineup(starts, count, [*route, step])
