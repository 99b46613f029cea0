"""The search of `cp` under weights or a loss other than the squared one.

The minima of least squares lie near those of such a loss, and are far cheaper to find. So most
starts come from the search under least squares, and then all race on the loss itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from .._starts.kinds import loss_start
from .._steps.gradient_stepper import SeparateRuns
from .._steps.lbfgs import lbfgs_for_loss
from .._steps.least_squares import Start
from .._steps.loss_starts import ready_for_loss
from .._steps.multiplicative import beta_sweeps
from .._steps.newton_sweeps import newton_stepper
from .._steps.problem import Problem, Stepper
from ..losses import Huber
from .compress import least_squares_space
from .costs import room_for_starts
from .count_space import CountSpace, ends_on_updates, has_few_counts
from .first_starts import NamedStarts, rough_error
from .pruning import pruned, spare_components
from .scaling import Scaling
from .settings import Settings
from .space import Finalists, Space
from .stand_ins import StandIn, stand_in, stand_ins
from .tuning import tuning


def loss_space(scaling: Scaling, settings: Settings) -> Space:
    """The first stage of `cp` under such a loss. Only its stand-ins are ever compressed."""
    if not isinstance(settings.init, str):
        return NamedStarts()
    if has_few_counts(scaling.problem) and settings.init in ("auto", "random"):
        return CountSpace()
    return LossSpace()


def loss_stepper(problem: Problem, starts: list[Start]) -> Stepper:
    """The fastest stepper that keeps the problem's constraints."""
    if ends_on_updates(problem):
        ready = (ready_for_loss(problem, start) for start in starts)
        return SeparateRuns([beta_sweeps(problem, factors, accelerate=True) for factors in ready])
    if problem.constraints.is_simple:
        return lbfgs_for_loss(problem, starts)
    return newton_stepper(problem, starts)


def describe_loss_stepper(problem: Problem) -> str:
    if ends_on_updates(problem):
        return "extrapolated multiplicative updates"
    return "L-BFGS" if problem.constraints.is_simple else "alternating Newton steps"


class LossSpace(Space):
    """Starts from least squares, from pruning a higher rank, and at random."""

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        problem = scaling.problem
        plain_problems = stand_ins(scaling, settings, rough_error)
        rounds = _pruning_rounds(problem) if plain_problems and settings.init == "auto" else 0
        n_starts = settings.n_starts or _affordable_starts(problem, rounds)
        # One start in four skips least squares, which weights or outliers can mislead.
        n_random = n_starts // 4 if plain_problems else n_starts
        route = [f"starts: {n_starts - n_random} fitted by least squares, and {n_random} random"]

        starts = list(warm_starts)
        n_fitted = n_starts - n_random - (rounds > 0)
        for place, plain in enumerate(plain_problems):
            if count := len(range(place, n_fitted, len(plain_problems))):
                starts += _fitted_starts(scaling, plain, count)
        if rounds:
            starts.append(_pruned_start(scaling, plain_problems[-1], rounds))
            route.append(f"one of them pruned from a higher rank, in {rounds} round(s)")
        if isinstance(problem.loss.loss, Huber):
            starts += _unclipped_start(scaling, settings)
        starts += [loss_start(problem, settings.rng, {}) for _ in range(n_random)]
        return Finalists(starts, n_starts, route, tuning().loss_patience)


def _affordable_share(problem: Problem) -> float:
    """The share of the full effort that a problem gets, which falls as it grows."""
    work = problem.data.work * problem.rank
    return min(1.0, tuning().cheap_loss_work / work)


def _affordable_starts(problem: Problem, pruning_rounds: int) -> int:
    count = max(round(tuning().max_loss_starts * _affordable_share(problem)), 3)
    if pruning_rounds > 1:
        # Several rounds of pruning find more than further starts would.
        count = min(count, 4)
    # L-BFGS holds its past steps, and a matrix for each index.
    copies = 8 + problem.rank // 6
    return min(count, room_for_starts(problem.data.shape, problem.data.work, copies * problem.rank))


def _pruning_rounds(problem: Problem) -> int:
    """Pruning serves non-negative models of a middling rank, whose components are clusters."""
    if not (problem.loss.loss.nonneg and 5 <= problem.rank <= 40):
        return 0
    return round(tuning().pruning_rounds * _affordable_share(problem) ** 2)


def _fitted_starts(scaling: Scaling, plain: StandIn, count: int | None) -> list[Start]:
    """The different minima of `count` starts under least squares, or the best of a whole search."""
    settings = replace(plain.settings, n_starts=count)
    space = least_squares_space(plain.scaling.problem, settings.rng)
    minima = space.different_minima(plain.scaling.problem, settings)
    return [plain.start_for(scaling, start) for start in minima]


def _unclipped_start(scaling: Scaling, settings: Settings) -> list[Start]:
    """The least-squares fit of the data as they are, unless outliers have spoilt it.

    Huber's other starts fit clipped data, and clipping can distort more than a minor component
    holds. A spoilt fit is known by a typical residual well above δ.
    """
    problem = scaling.problem
    if (raw := stand_in(scaling, settings, None)) is None:
        return []
    (start,) = _fitted_starts(scaling, raw, None)
    own = Huber().estimated(problem.entry_data, problem.deviance.model(start.factors))
    if own.parameter > 2 * problem.loss.loss.parameter:
        return []
    return [start._replace(n_agreeing=0)]


def _pruned_start(scaling: Scaling, plain: StandIn, rounds: int) -> Start:
    rank = scaling.problem.rank
    larger = plain._replace(scaling=plain.scaling.at_rank(rank + spare_components(rank)))
    (start,) = _fitted_starts(scaling, larger, 1)
    return pruned(scaling.problem, start, rounds, plain.settings.rng)
