"""The route of `cp` under weights or a loss other than the squared one.

A sweep of least squares costs a fraction of one gradient of such a loss, and its minima lie near
those of the loss. So most starts are first fitted that way, and then all race on the loss itself.
"""

from __future__ import annotations

from itertools import islice

from .._starts.kinds import loss_start
from .._starts.subspaces import Subspaces
from .._steps.gradient_stepper import EachStart
from .._steps.lbfgs import lbfgs_for_loss
from .._steps.least_squares import Start, als_stepper
from .._steps.loss_starts import ready_for_loss
from .._steps.multiplicative import beta_sweeps
from .._steps.newton_sweeps import newton_stepper
from .._steps.problem import Problem, Stepper
from .count_route import count_guesses, ends_on_updates, has_few_counts
from .effort import LOSS_EFFORTS
from .guesses import (
    ROUGH_TOL,
    InitialGuesses,
    StandIn,
    least_squares_problems,
    loss_guesses,
)
from .iteration import short_fit
from .pruning import improved, pruned, spare_components
from .request import room_for_starts
from .scaling import Scaling
from .search_problems import SearchProblem
from .settings import Settings

_SWEEPS = 40
_PRUNED_RANKS = range(5, 41)
# Unless starts are cheap, two go first. If their losses are this close after some steps, the minima
# are much alike, and no more are tried.
_TRIAL_STEPS, _CLOSE = 20, 0.005
# One start in this many skips least squares, which weights or outliers can mislead.
_RANDOM_EVERY = 4


def loss_stepper(problem: Problem, starts: list[Start]) -> Stepper:
    """L-BFGS is several times faster, but keeps no constraint other than a bound."""
    if ends_on_updates(problem):
        ready = (ready_for_loss(problem, start) for start in starts)
        return EachStart([beta_sweeps(problem, factors, accelerate=True) for factors in ready])
    return (lbfgs_for_loss if problem.constraints.is_simple else newton_stepper)(problem, starts)


def searched_guesses(scaling: Scaling, settings: Settings) -> InitialGuesses:
    problem = scaling.problem
    if not isinstance(settings.init, str):
        guesses = loss_guesses(scaling, settings)
    elif has_few_counts(problem) and settings.init in ("auto", "random"):
        guesses = count_guesses(problem, settings)
    else:
        guesses = _racing_guesses(scaling, settings)
    if ends_on_updates(problem):
        return guesses._replace(solver="extrapolated multiplicative updates")
    return guesses


def _racing_guesses(scaling: Scaling, settings: Settings) -> InitialGuesses:
    problem, rng, shape = scaling.problem, settings.rng, scaling.problem.data.shape
    work = problem.data.work * problem.rank
    _, count, rounds, patience = next(x for x in LOSS_EFFORTS if work <= x.most_work)
    stand_ins = least_squares_problems(scaling, settings)
    suits = problem.rank in _PRUNED_RANKS and problem.loss.loss.nonneg and settings.init == "auto"
    prunes = bool(rounds and stand_ins and suits)
    room = room_for_starts(shape, problem.data.work, problem.rank * (8 + problem.rank // 6))
    # Several rounds of pruning do more than further starts would.
    count = settings.n_starts or min(count // 3 if prunes and rounds > 1 else count, room)
    n_fitted, starts = count - count // _RANDOM_EVERY if stand_ins else 0, list[Start]()
    n_first = (
        2 if work > LOSS_EFFORTS[0].most_work and n_fitted > 2 and not settings.n_starts else 0
    )
    if n_first and problem.constraints.is_simple and not problem.data.weighted:
        starts = _shared_out(scaling, stand_ins, n_first, str(settings.init))
        ends = [improved(problem, start, _TRIAL_STEPS) for start in starts]
        starts = [
            Start(end.factors, "given", x.n_merged) for end, x in zip(ends, starts, strict=True)
        ]
        values = [end.objective**2 for end in ends]
        if max(values) <= (1 + _CLOSE) * min(values):
            route = ["starts: 2 fitted by least squares, which soon had much the same loss"]
            return InitialGuesses(starts, n_first, route, patience)
    route = [f"starts: {n_fitted} fitted by least squares, and {count - n_fitted} random"]
    more, init = (
        n_fitted - prunes - n_first * bool(starts),
        "svd" if starts and settings.init == "auto" else str(settings.init),
    )
    starts += _shared_out(scaling, stand_ins, more, init)
    if prunes:
        larger = stand_ins[-1].scaling.at_rank(problem.rank + spare_components(problem.rank))
        (start,) = _fitted_starts(scaling, stand_ins[-1]._replace(scaling=larger), 1, "auto")
        starts.append(pruned(problem, start, rounds := max(rounds, count // 3), rng))
        route.append(f"one of them pruned from a higher rank, in {rounds} round(s)")
    starts += [loss_start(problem, rng, {}) for _ in range(count - n_fitted)]
    return InitialGuesses(starts, count, route, patience)


def _shared_out(scaling: Scaling, stand_ins: list[StandIn], count: int, init: str) -> list[Start]:
    shares = (len(range(place, count, len(stand_ins))) for place in range(len(stand_ins)))
    pairs = zip(stand_ins, shares, strict=True)
    return [x for stand_in, n in pairs if n for x in _fitted_starts(scaling, stand_in, n, init)]


def _fitted_starts(scaling: Scaling, stand_in: StandIn, count: int, init: str) -> list[Start]:
    """The different ends of some short fits by least squares."""
    problem, settings = stand_in.scaling.problem._replace(tol=ROUGH_TOL), stand_in.settings
    rng = settings.rng
    place = SearchProblem(problem, Subspaces(problem.data, problem.rank, rng))
    starts = list(islice(place.starts(init, rng), count))
    return [
        stand_in.start_for(scaling, state.iterate.factors, state.n_merged)
        for state in short_fit(problem, als_stepper, starts, _SWEEPS)
    ]
