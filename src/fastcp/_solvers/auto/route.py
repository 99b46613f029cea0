"""The route of `cp`: compress if that saves time, search, and hand the best to the driver."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._gradients.data import Data
from ..._utils.types import RowList
from ..driver.fitting import Method
from ..driver.guesses import InitialGuesses, plain_guesses
from ..driver.iteration import StartState, iterate_starts
from ..driver.scaling import Scaling
from ..driver.settings import Settings
from ..methods.lm import lm_stepper
from ..problem import Problem
from ..starts.cautious import damped_sweeps
from ..starts.kinds import feasible, inside_start
from ..starts.subspaces import Subspaces
from ..steps.least_squares import Start, als_stepper, to_scale
from .compression import Compression, core_width, worth_compressing
from .loss_route import loss_stepper, searched_guesses
from .noise import has_structure
from .search import StartSearch, room_for_starts
from .search_problems import CompressedProblem, SearchProblem

_FINALISTS = 4
_FINISHING_STEPS = 30
# Up to this share of holes can be filled from a rough fit, for the search alone.
_FILLABLE = 0.05
_FILLING_SWEEPS = 6
# The many fits of a cross-validation put up with a rougher guide, whose holes may hold this many
# times the data's sum of squares.
_MOST_HIDDEN_IN_FOLD = 10.0
# Entries × rank up to which a search on a tensor with holes or bounds is over in seconds.
_SEARCHABLE = 2**25


def cp_method(highest_rank: int = 0) -> Method:
    """Fits of one tensor at ranks up to `highest_rank` share their subspaces."""
    guesses = _Route(highest_rank)
    method = Method(
        "cp", "extrapolated ALS", als_stepper, guesses, takes="all", copies=24, guards_holes=True
    )
    description = "L-BFGS, or Newton's steps under constraints,"
    return method.or_for_losses(loss_stepper, guesses=searched_guesses, description=description)


class _Route:
    def __init__(self, highest_rank: int) -> None:
        self._highest_rank = highest_rank
        self._shared: Subspaces | None = None

    def __call__(self, scaling: Scaling, settings: Settings) -> InitialGuesses:
        problem, rng = scaling.problem, settings.rng
        data, shape, rank = problem.data, problem.data.shape, problem.rank
        if not isinstance(settings.init, str):
            return plain_guesses(scaling, settings)
        rng_state, width = rng.bit_generator.state, core_width(shape, rank)
        subspaces = self._subspaces(problem, rng)
        plain = not (data.masked or problem.constraints.is_entrywise)
        searchable, faithful = plain or data.work * rank <= _SEARCHABLE, not subspaces.data.masked
        place = full = SearchProblem(problem, subspaces)
        if not data.can_compress:
            route = ["not compressed: the tensor is a list of entries"]
        elif not worth_compressing(shape, width):
            route = ["not compressed: the core would not be much smaller"]
        elif searchable and not faithful:
            route = ["not compressed: a core would not do justice to the holes"]
        else:
            place = CompressedProblem(Compression(problem, subspaces, width))
            route = [place.route]
            if faithful:
                # Frees the unfoldings, which can be large.
                del subspaces, full

        by_default = settings.init == "auto" and settings.n_starts is None
        if plain and by_default and not has_structure(place.problem, shape, place.svd(rng)):
            # No start is better than another, so this becomes the very fit of cp_als.
            rng.bit_generator.state = rng_state
            guesses = plain_guesses(scaling, settings)
            return guesses._replace(route=["start: svd alone, since the data look like noise"])
        if searchable or (faithful and place.problem is not problem):
            return _searched(problem, place, settings, route)
        return _raced(full, place, settings, route)

    def _subspaces(self, problem: Problem, rng: np.random.Generator) -> Subspaces:
        if self._shared is not None:
            return self._shared
        rank = max(self._highest_rank, problem.rank)
        width = max(core_width(problem.data.shape, r) for r in range(problem.rank, rank + 1))
        if not problem.data.can_compress:
            width = 0
        guide = (
            _filled(problem._replace(rank=rank), rng)
            if width and worth_compressing(problem.data.shape, width)
            else None
        )
        if problem.data.masked and guide is None:
            # Holes blur the subspaces too much for a wide core to be any better.
            width = min(width, 3 * rank)
        subspaces = Subspaces(guide or problem.data, rank, rng, width=width)
        if self._highest_rank:
            self._shared = subspaces
        return subspaces


def _filled(problem: Problem, rng: np.random.Generator) -> Data | None:
    """The data with a rough fit in their holes, if those are few and hide nothing special."""
    data = problem.data
    holes = 1 - data.observed_share
    # What is held out is spread evenly, and so is easy to fill.
    if not (data.masked and data.can_fill and holes <= _FILLABLE + data.held_out):
        return None
    problem = problem.relaxed()
    start = inside_start(problem, [np.ones((1, size)) for size in data.shape], rng)
    ((_, model),) = damped_sweeps(problem, to_scale(problem, [start.factors]), _FILLING_SWEEPS)
    filled = data.filled(model)
    hidden = math.exp(2 * (filled.log_norm - data.log_norm)) - 1
    return (
        filled if hidden < (_MOST_HIDDEN_IN_FOLD if data.held_out else 3 * holes + 1e-3) else None
    )


def _searched(
    problem: Problem, place: SearchProblem, settings: Settings, route: list[str]
) -> InitialGuesses:
    """The best minima that a search finds."""
    shape, rng = problem.data.shape, settings.rng
    starts = place.starts(str(settings.init), rng)
    search = StartSearch(
        place.problem, starts, settings.n_starts, place.shape, problem.data.work, rng
    )
    most = min(_FINALISTS, room_for_starts(shape, problem.data.work, problem.rank))
    finalists = search.finalists(1 if place.problem is problem else most)
    step = f"starts: {search.n_tried} on {place.where}"
    if search.n_varied:
        step += f", and {search.n_varied} variations of the best"
    is_plain = not (problem.constraints.is_entrywise or place.problem.data.masked)
    if is_plain and problem.data.can_compress:
        finalists[0].factors = _finished(place.problem, finalists[0].factors)
        step += ", the best finished by damped Gauss-Newton"
    found = [(feasible(problem, place.expand(c.factors)), c.n_agreeing) for c in finalists]
    return InitialGuesses([Start(x, "given", n) for x, n in found], search.n_tried, [*route, step])


def _finished(problem: Problem, factors: RowList) -> RowList:
    problem, state = problem._replace(tol=problem.tol or 1e-8), StartState.at(factors)
    iterate_starts(
        problem, lm_stepper(problem, [Start(factors, "given")]), [state], _FINISHING_STEPS
    )
    return state.iterate.factors


def _raced(
    full: SearchProblem, core: SearchProblem, settings: Settings, route: list[str]
) -> InitialGuesses:
    """A few starts for a tensor that is too large to search. A core with holes is only a guide."""
    problem, shape = full.problem, full.shape
    count = settings.n_starts or min(
        _FINALISTS, room_for_starts(shape, problem.data.work, problem.rank)
    )
    starts, step = [], f"starts: {count} on the full tensor"
    if core is not full:
        best = _searched(problem, core, replace(settings, n_starts=None), []).starts[0]
        starts, step = [best._replace(n_merged=1)], f"{step}, the first from the core"
    starts += islice(full.starts(str(settings.init), settings.rng), count - len(starts))
    return InitialGuesses(starts, count, [*route, step])
