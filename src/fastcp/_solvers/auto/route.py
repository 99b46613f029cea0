"""The route of `cp` under least squares: chosen from the problem, and then followed."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from ..driver.guesses import InitialGuesses, plain_guesses
from ..driver.method import Method
from ..driver.request import room_for_starts
from ..driver.scaling import Scaling
from ..driver.settings import Settings
from ..problem import Problem
from ..starts.kinds import feasible
from ..starts.subspaces import Subspaces
from ..steps.least_squares import Start, als_stepper
from . import effort
from .compression import Compression, core_width, worth_compressing
from .guide import guiding_subspaces
from .loss_route import loss_stepper, searched_guesses
from .noise import looks_like_noise
from .search import StartSearch
from .search_problems import CompressedProblem, SearchProblem


def cp_method(highest_rank: int = 0) -> Method:
    """Fits of one tensor at ranks up to `highest_rank` share their subspaces."""
    guesses = _Guesses(highest_rank)
    method = Method(
        "cp", "extrapolated ALS", als_stepper, guesses, takes="all", copies=24, is_automatic=True
    )
    description = "L-BFGS, or Newton's steps under constraints,"
    return method.or_for_losses(loss_stepper, guesses=searched_guesses, description=description)


class Route(NamedTuple):
    # Why the starts are tried on the full tensor, or None if they are tried on a core.
    not_compressed: str | None
    # Whether a few starts race on the full tensor, since no search could decide among them.
    races: bool


def choose_route(problem: Problem, has_holes: bool) -> Route:
    """`has_holes` says whether a core would be of data whose holes are not filled."""
    data = problem.data
    is_plain = not (data.masked or problem.constraints.is_entrywise)
    too_large = not is_plain and data.work * problem.rank > effort.SEARCHABLE
    if not data.can_compress:
        return Route("the tensor is a list of entries", too_large)
    if not worth_compressing(data.shape, core_width(data.shape, problem.rank)):
        return Route("the core would not be much smaller", too_large)
    if has_holes and not too_large:
        return Route("a core would not do justice to the holes", False)
    return Route(None, has_holes)


class _Guesses:
    """Follows the route to the starts for the full tensor."""

    def __init__(self, highest_rank: int) -> None:
        self._highest_rank = highest_rank
        self._shared: Subspaces | None = None

    def __call__(self, scaling: Scaling, settings: Settings) -> InitialGuesses:
        if not isinstance(settings.init, str):
            return plain_guesses(scaling, settings)
        problem, rng = scaling.problem, settings.rng
        rng_state = rng.bit_generator.state
        subspaces = self._shared or guiding_subspaces(problem, self._highest_rank, rng)
        self._shared = subspaces if self._highest_rank else None
        route = choose_route(problem, subspaces.data.masked)
        if route.not_compressed:
            place, steps = (
                SearchProblem(problem, subspaces),
                [f"not compressed: {route.not_compressed}"],
            )
        else:
            width = core_width(problem.data.shape, problem.rank)
            place = core = CompressedProblem(Compression(problem, subspaces, width))
            steps = [core.route]
        if route.races:
            return _raced(SearchProblem(problem, subspaces), place, settings, steps)
        # Frees the unfoldings, which can be large.
        del subspaces
        by_default = settings.init == "auto" and settings.n_starts is None
        if by_default and looks_like_noise(problem, place, rng):
            # No start is better than another, so this begins as the fit of cp_als does.
            rng.bit_generator.state = rng_state
            guesses = plain_guesses(scaling, settings)
            return guesses._replace(route=["start: svd alone, since the data look like noise"])
        return _searched(problem, place, settings, steps)


def _room_for_finalists(problem: Problem) -> int:
    data = problem.data
    return min(effort.FINALISTS, room_for_starts(data.shape, data.work, problem.rank))


def _searched(
    problem: Problem, place: SearchProblem, settings: Settings, steps: list[str]
) -> InitialGuesses:
    """The best minima that a search finds."""
    starts = place.starts(str(settings.init), settings.rng)
    search = StartSearch(problem, place, starts, settings.n_starts, settings.rng)
    search.run()
    is_final = place.problem is problem or search.diverges
    finalists = search.finalists(1 if is_final else _room_for_finalists(problem))
    step = f"starts: {search.n_tried} on {place.where}"
    if search.n_varied:
        step += f", and {search.n_varied} variations of the best"
    found = [
        Start(feasible(problem, place.expand(c.factors)), "given", c.n_agreeing) for c in finalists
    ]
    return InitialGuesses(found, search.n_tried, [*steps, step], diverges=search.diverges)


def _raced(
    full: SearchProblem, place: SearchProblem, settings: Settings, steps: list[str]
) -> InitialGuesses:
    """A few starts for a tensor that is too large to search. A core with holes is only a guide."""
    problem, count = full.problem, settings.n_starts or _room_for_finalists(full.problem)
    starts, step = [], f"starts: {count} on the full tensor"
    if place.problem is not problem:
        best = _searched(problem, place, replace(settings, n_starts=None), []).starts[0]
        starts, step = [best._replace(n_merged=1)], f"{step}, the first from the core"
    starts += islice(full.starts(str(settings.init), settings.rng), count - len(starts))
    return InitialGuesses(starts, count, [*steps, step])
