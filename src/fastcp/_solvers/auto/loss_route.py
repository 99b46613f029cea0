"""The route of `cp` under weights or a loss other than the squared one.

A sweep of least squares costs a fraction of one gradient of such a loss, and its minima lie near
those of the loss. So most starts are first fitted that way, and then all race on the loss itself.
"""

from __future__ import annotations

from itertools import islice

from ..driver.guesses import InitialGuesses, least_squares_problem, loss_guesses
from ..driver.iteration import StartState, iterate_starts, merge_duplicates
from ..driver.scaling import Scaling
from ..driver.settings import Settings
from ..methods.lbfgs import lbfgs_for_loss
from ..problem import Problem, Stepper
from ..starts.kinds import loss_start
from ..starts.subspaces import Subspaces
from ..steps.least_squares import Start, als_stepper
from ..steps.newton_sweeps import newton_stepper
from .search import room_for_starts
from .search_problems import SearchProblem

_SWEEPS = 40
# Up to each product of entries and rank: the starts, and the iterations for which one that is
# behind may count on its present pace.
_EFFORTS = ((2**19, 12, 60), (2**24, 7, 20), (2**28, 4, 15), (float("inf"), 2, 10))
# One start in this many skips least squares, which weights or outliers can mislead.
_RANDOM_EVERY = 4


def loss_stepper(problem: Problem, starts: list[Start]) -> Stepper:
    """L-BFGS is several times faster, but keeps no constraint other than a bound."""
    return (lbfgs_for_loss if problem.constraints.is_simple else newton_stepper)(problem, starts)


def searched_guesses(scaling: Scaling, settings: Settings) -> InitialGuesses:
    problem, rng, shape = scaling.problem, settings.rng, scaling.problem.data.shape
    if not isinstance(settings.init, str):
        return loss_guesses(scaling, settings)
    work = problem.data.work * problem.rank
    _, count, patience = next(effort for effort in _EFFORTS if work <= effort[0])
    room = room_for_starts(shape, problem.data.work, problem.rank * (8 + problem.rank // 6))
    count = settings.n_starts or min(count, room)
    working = least_squares_problem(scaling, settings)
    n_fitted = count - count // _RANDOM_EVERY if working else 0
    starts = _fitted_starts(scaling, *working, n_fitted) if working else []
    starts += [loss_start(problem, rng, {}) for _ in range(count - n_fitted)]
    route = f"starts: {n_fitted} fitted by least squares, and {count - n_fitted} random"
    return InitialGuesses(starts, count, [route], patience)


def _fitted_starts(scaling: Scaling, plain: Scaling, settings: Settings, count: int) -> list[Start]:
    """The different ends of some short fits by least squares."""
    problem, rng = plain.problem._replace(tol=1e-5), settings.rng
    place = SearchProblem(problem, Subspaces(problem.data, problem.rank, rng))
    starts = list(islice(place.starts(str(settings.init), rng), count))
    states = [StartState.at(start.factors) for start in starts]
    iterate_starts(problem, als_stepper(problem, starts), states, _SWEEPS)
    return [
        Start(scaling.from_user(*plain.to_user(state.iterate.factors)), "fitted", state.n_merged)
        for state in merge_duplicates(problem, states)
    ]
