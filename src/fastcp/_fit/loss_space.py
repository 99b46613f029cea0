"""The search of `cp` under weights or a loss other than the squared one.

The minima of least squares lie near those of such a loss, and are far cheaper to find. Most starts
are therefore minima of a least-squares `Surrogate`. All of them then race on the loss itself.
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
from .costs import max_starts_in_memory
from .count_space import CountSpace, finishes_with_multiplicative_updates, has_few_counts
from .first_starts import NamedStarts, rough_error
from .pruning import pruned, spare_components
from .scaling import Scaling
from .settings import Settings
from .space import Finalists, Space
from .surrogates import Surrogate, new_surrogate, surrogates
from .tuning import tuning


def loss_space(scaling: Scaling, settings: Settings) -> Space:
    """The first stage of `cp` under weights or another loss. Only surrogates are compressed."""
    if not isinstance(settings.init, str):
        return NamedStarts()
    if has_few_counts(scaling.problem) and settings.init in ("auto", "random"):
        return CountSpace()
    return LossSpace()


def loss_stepper(problem: Problem, starts: list[Start]) -> Stepper:
    """The fastest stepper that keeps the problem's constraints."""
    if finishes_with_multiplicative_updates(problem):
        ready = (ready_for_loss(problem, start) for start in starts)
        return SeparateRuns([beta_sweeps(problem, factors, accelerate=True) for factors in ready])
    if problem.constraints.is_simple:
        return lbfgs_for_loss(problem, starts)
    return newton_stepper(problem, starts)


def describe_loss_stepper(problem: Problem) -> str:
    """The name of `loss_stepper`'s choice, for the result's route."""
    if finishes_with_multiplicative_updates(problem):
        return "extrapolated multiplicative updates"
    return "L-BFGS" if problem.constraints.is_simple else "alternating Newton steps"


class LossSpace(Space):
    """A space whose starts come from least squares, from pruning a higher rank, and at random."""

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        problem = scaling.problem
        all_surrogates = surrogates(scaling, settings, rough_error)
        rounds = 0
        if all_surrogates and settings.init == "auto":
            rounds = _pruning_rounds(problem)
        n_starts = settings.n_starts or _affordable_starts(problem, rounds)
        # One start in four skips least squares, which weights or outliers can mislead.
        n_random = n_starts // 4 if all_surrogates else n_starts
        n_pruned = 1 if rounds > 0 else 0
        n_fitted = n_starts - n_random - n_pruned
        route = [f"starts: {n_starts - n_random} fitted by least squares, and {n_random} random"]

        starts = list(warm_starts)
        for index, surrogate in enumerate(all_surrogates):
            # The fitted starts are dealt out to the surrogates in turn.
            count = len(range(index, n_fitted, len(all_surrogates)))
            if count:
                starts += _fitted_starts(scaling, surrogate, count)
        if rounds:
            starts.append(_pruned_start(scaling, all_surrogates[-1], rounds))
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
    """The number of starts if the user gives none, within the limits of work and memory."""
    count = max(round(tuning().max_loss_starts * _affordable_share(problem)), 3)
    if pruning_rounds > 1:
        # Several rounds of pruning find more than further starts would.
        count = min(count, 4)
    # L-BFGS holds its past steps, and a matrix for each index.
    copies = 8 + problem.rank // 6
    data = problem.data
    return min(count, max_starts_in_memory(data.shape, data.work, copies * problem.rank))


def _pruning_rounds(problem: Problem) -> int:
    """The number of rounds of pruning, which may be 0.

    Pruning helps under losses for non-negative models at a middling rank, where the components are
    clusters.
    """
    if not (problem.loss.loss.nonneg and 5 <= problem.rank <= 40):
        return 0
    return round(tuning().pruning_rounds * _affordable_share(problem) ** 2)


def _fitted_starts(scaling: Scaling, surrogate: Surrogate, count: int | None) -> list[Start]:
    """The distinct minima that `count` starts reach on the surrogate, as starts for `scaling`.

    If `count` is None, a whole search is run, and only its best minimum is returned.
    """
    settings = replace(surrogate.settings, n_starts=count)
    space = least_squares_space(surrogate.scaling.problem, settings.rng)
    minima = space.different_minima(surrogate.scaling.problem, settings)
    return [surrogate.start_for(scaling, start) for start in minima]


def _unclipped_start(scaling: Scaling, settings: Settings) -> list[Start]:
    """The least-squares fit of the unclipped data as a start, or no start if outliers spoil it.

    Huber's other starts fit clipped data, and clipping can distort the data by more than a minor
    component contributes. A fit is spoilt if its residuals give more than twice the present δ.
    """
    problem = scaling.problem
    unclipped = new_surrogate(scaling, settings, None)
    if unclipped is None:
        return []
    (start,) = _fitted_starts(scaling, unclipped, None)
    reestimated = Huber().estimated(problem.entry_data, problem.deviance.model(start.factors))
    if reestimated.parameter > 2 * problem.loss.loss.parameter:
        return []
    return [start._replace(n_agreeing=0)]


def _pruned_start(scaling: Scaling, surrogate: Surrogate, rounds: int) -> Start:
    """Fit the surrogate at a higher rank, and prune that model to the wanted rank."""
    rank = scaling.problem.rank
    larger = surrogate._replace(scaling=surrogate.scaling.at_rank(rank + spare_components(rank)))
    (start,) = _fitted_starts(scaling, larger, 1)
    return pruned(scaling.problem, start, rounds, surrogate.settings.rng)
