"""The route of `cp` under least squares: chosen from the problem, and then followed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

from .._holes.absent_fibres import AbsentFibres, absent_fibres
from .._starts.kinds import feasible
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start, als_stepper
from .._steps.problem import Problem
from .._utils.types import Array
from . import effort
from .batches import may_depend_on_storage
from .compression import Compression, core_width, worth_compressing, worth_keeping
from .finish import has_newton_steps
from .guesses import InitialGuesses, plain_guesses
from .guide import guiding_subspaces
from .loss_route import loss_stepper, searched_guesses
from .method import Method
from .noise import looks_like_noise
from .request import room_for_starts
from .scaling import Scaling
from .search import StartSearch
from .search_problems import CompressedProblem, SearchProblem
from .settings import Settings


def cp_method(highest_rank: int = 0) -> Method:
    """Fits of one tensor at ranks up to `highest_rank` share their subspaces."""
    guesses = _Guesses(highest_rank)
    method = Method(
        "cp", "extrapolated ALS", als_stepper, guesses, takes="all", copies=24, is_automatic=True
    )
    description = "L-BFGS, or Newton's steps under constraints,"
    return method.or_for_losses(loss_stepper, guesses=searched_guesses, description=description)


class Route(NamedTuple):
    # Why there is no core, if there is none.
    not_compressed: str | None
    # Whether the core stands for the tensor. If not, it only suggests the first starts.
    is_faithful: bool
    # Whether a few starts race on the full tensor, since a search there would take too long.
    races: bool
    # The holes that the core keeps, if any.
    mask: Array | None = None


def choose_route(problem: Problem, is_filled: bool, fibres: AbsentFibres | None) -> Route:
    """`is_filled` says whether a core would be of data whose holes are filled."""
    data, rank = problem.data, problem.rank
    is_plain = not (data.masked or problem.constraints.is_entrywise)
    too_large = not is_plain and data.work * rank > effort.SEARCHABLE
    if not data.can_compress:
        return Route("the tensor is a list of entries", False, too_large)
    can_keep = fibres and fibres.is_rest_fillable and (is_filled or not fibres.scattered)
    if fibres and can_keep and worth_keeping(data.shape, rank, fibres.mask):
        return Route(None, True, False, fibres.mask)
    if not worth_compressing(data.shape, core_width(data.shape, rank)):
        return Route("the core would not be much smaller", False, too_large)
    if not data.masked or (is_filled and not fibres):
        return Route(None, True, False)
    if is_filled or too_large:
        return Route(None, False, too_large)
    return Route("a core would not do justice to the holes", False, False)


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
        fibres = absent_fibres(problem.data) if may_depend_on_storage(problem) else None
        subspaces = self._shared or guiding_subspaces(problem, self._highest_rank, fibres, rng)
        self._shared = subspaces if self._highest_rank else None
        route = choose_route(problem, not subspaces.data.masked, fibres)
        place, starts, step = _place_and_starts(route, problem, subspaces, settings)
        # Frees the unfoldings, which can be large.
        del subspaces
        by_default = settings.init == "auto" and settings.n_starts is None
        if by_default and looks_like_noise(problem, place, rng):
            # No start is better than another, so this begins as the fit of cp_als does.
            rng.bit_generator.state = rng_state
            guesses = plain_guesses(scaling, settings)
            return guesses._replace(route=["start: svd alone, since the data look like noise"])
        if route.races:
            count = settings.n_starts or _room_for_finalists(problem)
            steps = [step, f"starts: {count} on the full tensor"]
            return InitialGuesses(list(islice(starts, count)), count, steps)
        has_leads = not (route.not_compressed or route.is_faithful)
        budget = effort.search_budget(problem).times(1 - has_leads * effort.SHARE_OF_LEADS)
        search = StartSearch(
            problem, place.problem, place.shape, starts, settings.n_starts, budget, rng
        )
        # A core can diverge where the tensor does not, so the finish decides if that is cheap.
        is_left_to_finish = (
            place.problem is not problem
            and settings.settles
            and effort.has_cheap_newton_steps(problem)
        )
        search.run(with_newton=not is_left_to_finish)
        guesses = _finalists(problem, place, search, step)
        # A ridge for the holes has nothing to tell a search that saw none. Otherwise it moves the
        # model along a flat valley, which takes Newton's steps.
        most_rise = effort.CLOSE_CALL * has_newton_steps(problem, settings)
        most_rise = most_rise if place.problem.data.masked else math.inf
        diverges = search.diverges and not is_left_to_finish
        return guesses._replace(diverges=diverges, most_rise=most_rise)


def _place_and_starts(
    route: Route, problem: Problem, subspaces: Subspaces, settings: Settings
) -> tuple[SearchProblem, Iterator[Start], str]:
    """Where the starts are tried, those starts, and how that came about."""
    init, rng, full = str(settings.init), settings.rng, SearchProblem(problem, subspaces)
    if route.not_compressed:
        return full, full.starts(init, rng), f"not compressed: {route.not_compressed}"
    width = core_width(problem.data.shape, problem.rank, route.mask)
    core = CompressedProblem(Compression(problem, subspaces, width, route.mask), subspaces)
    if route.is_faithful:
        return core, core.starts(init, rng), core.route
    budget = effort.search_budget(problem).times(effort.SHARE_OF_LEADS)
    search = StartSearch(
        problem, core.problem, core.shape, core.starts(init, rng), None, budget, rng
    )
    found = search.run(with_newton=True).finalists(effort.LEADS, math.inf)
    leads = [Start(feasible(problem, core.expand(c.factors)), "given") for c in found]
    return full, chain(leads, full.starts(init, rng)), f"{core.route}, for the first starts"


def _room_for_finalists(problem: Problem) -> int:
    data = problem.data
    return min(effort.FINALISTS, room_for_starts(data.shape, data.work, problem.rank))


def _finalists(
    problem: Problem, place: SearchProblem, search: StartSearch, step: str
) -> InitialGuesses:
    """The best minima that a search has found."""
    most = 1 if place.problem is problem else _room_for_finalists(problem)
    found = [
        Start(feasible(problem, place.expand(c.factors)), "given", c.n_agreeing)
        for c in search.finalists(most, effort.CLOSE_CALL)
    ]
    tried = f"starts: {search.describe(place.where)}"
    spent = partial(effort.finishing_share, problem, search.diverges)
    return InitialGuesses(found, search.n_tried, [step, tried], effort.FINAL_PATIENCE, spent=spent)
