"""The finish: the method's own iterations on the full problem, and for `cp` Newton's steps.

Where components overlap, the error is almost final while they are still far from their minimum.
Only the length of a Newton step tells how far, so `cp` without a `tol` ends with those.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._holes.support import Support, doubtful
from .._steps.damped_newton import DampedNewton
from .._steps.gauss_newton import MIN_DAMPING, GaussNewton, system_at_minimum
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .cancelling import find_cancelling
from .candidate import CONVERGED, Candidate, Stop
from .costs import (
    SECOND,
    factorisation_cost,
    has_cheap_newton_steps,
    newton_step_cost,
    search_budget,
    sweep_cost,
)
from .fit import Fit
from .race import Race
from .space import Finalists
from .stopping import Rule, by_change, by_newton_step, by_tolerance, or_diverging, when_slow
from .task import Task
from .tuning import tuning
from .watching import watching


def finish(task: Task, finalists: Finalists) -> Fit:
    """Race the finalists on the full problem, and take the winner to its minimum."""
    fit = _iterate(task, finalists)
    if not task.has_newton_steps:
        return fit
    if task.may_add_ridge and not task.problem.ridge and needs_ridge_for_holes(fit.supports):
        # The next stage replaces this fit.
        return fit

    system = None
    if is_unfinished(fit.winner):
        if len(fit.winner.errors) == task.settings.max_iter:
            fit.winner.stop = Stop.MAX_ITER
        elif fit.winner.stop is not Stop.DIVERGING or has_cheap_newton_steps(task.problem):
            fit, system = _take_newton_steps(fit)
    if fit.winner.stop in CONVERGED:
        fit = replace(fit, mixing=_mixing_components(fit, system))
    return fit


def needs_ridge_for_holes(found: list[Support]) -> bool:
    """Whether a fit shows even a faint sign of growing in the holes, or is uncertain there."""
    is_uncertain = any(part.uncertainty > tuning().uncertainty_for_ridge for part in found)
    return is_uncertain or bool(doubtful(found, tuning().open_share_for_ridge))


def iteration_limits(task: Task) -> tuple[int, Rule]:
    """The most iterations of the method's own stepper, and the rule that ends them."""
    settings = task.settings
    problem = task.problem
    if task.method.rule is not None:
        return settings.max_iter, task.method.rule
    if not settings.settles:
        return settings.max_iter, by_tolerance
    if task.is_bounding:
        return settings.max_iter, when_slow(tuning().bounded_gain)
    if not task.has_newton_steps:
        still = partial(by_change, is_refit=not isinstance(settings.init, str))
        # No Newton step checks this verdict of divergence, so it rests on a longer window.
        return settings.max_iter, or_diverging(still, 8 * tuning().window)

    n_sweeps = tuning().sweeps_in_newton_steps * newton_step_cost(problem) / sweep_cost(problem)
    stops_if_oversized = task.may_add_ridge and not has_cheap_newton_steps(problem)
    rule = or_diverging(by_tolerance, tuning().window, stops_if_oversized)
    return min(int(n_sweeps), (settings.max_iter + 1) // 2), rule


def is_unfinished(candidate: Candidate) -> bool:
    """Whether Newton's steps are due after the method's own iterations."""
    return bool(candidate.errors) and candidate.stop not in (Stop.EXACT, Stop.CALLBACK)


def finishing_stepper(
    problem: Problem, starts: list[Start], blocks_first: bool = False
) -> DampedNewton:
    """Newton's steps for starts near a minimum, where one undamped step is often enough."""
    models = [start.factors for start in starts]
    return DampedNewton(problem, models, MIN_DAMPING, exact_hessian=True, blocks_first=blocks_first)


def _iterate(task: Task, finalists: Finalists) -> Fit:
    problem = task.problem
    max_steps, rule = iteration_limits(task)
    stepper = task.method.stepper(problem, finalists.starts)
    race = Race(problem, stepper, rule, finalists.patience or tuning().patience)
    race.enter(Candidate.at(_within_constraints(problem, start)) for start in finalists.starts)
    # The stepper has its own copies now, and those of a long mode are worth freeing.
    finalists.starts.clear()

    def shown(candidate: Candidate) -> Fit:
        # Neither the sweeps before Newton's steps nor a fit that a ridge bounds have converged.
        goes_on = task.has_newton_steps and is_unfinished(candidate)
        if goes_on or task.is_bounding:
            candidate = replace(candidate, stop=Stop.RUNNING)
        return Fit(task, candidate, finalists.n_tried, finalists.route)

    with watching(race, max_steps, task.settings, task.method.name, shown) as observe:
        race.run(max_steps, observe)
    winner = race.minima()[0]
    if task.is_bounding and winner.stop is not Stop.CALLBACK:
        winner.stop = Stop.BOUNDED
    return Fit(task, winner, finalists.n_tried, finalists.route)


def _within_constraints(problem: Problem, start: Start) -> Start:
    """The start as it is returned if there is no iteration."""
    if problem.constraints.is_simple:
        return start
    steps = problem.data.steps(problem.rank)
    return start._replace(factors=problem.constraints.nearest(steps, start.factors, problem.free))


def _take_newton_steps(fit: Fit) -> tuple[Fit, GaussNewton | None]:
    """The finished fit, and the system of its last step if that step settled it."""
    task = fit.task
    problem = task.problem
    winner = fit.winner
    n_sweeps = len(winner.errors)
    stepper = finishing_stepper(problem, [winner.as_start()])
    gradient_cost = sweep_cost(problem)
    # Steps on a model that cancels only check whether it is in a swamp, and get a small budget.
    is_suspect = find_cancelling(winner.iterate.factors) is not None

    def share_spent() -> float:
        cost = stepper.n_gradients * gradient_cost
        if is_suspect:
            cost += (len(winner.errors) - n_sweeps) * factorisation_cost(problem)
            return cost / search_budget(problem).when_cancelling
        # Beyond this budget, the steps are as a rule wandering among ways to fit the noise.
        budget = max(tuning().finish_gradients * gradient_cost, tuning().finish_seconds * SECOND)
        return cost / budget

    def finished(candidate: Candidate) -> Fit:
        return Fit(task, candidate, fit.n_tried, fit.route, took_newton_steps=True)

    rule = or_diverging(partial(by_newton_step, share_spent=share_spent), window=2)
    race = Race(problem, stepper, rule, patience=None)
    winner.stop = Stop.RUNNING
    race.enter([winner])
    label = f"{task.method.name}, finishing"
    max_steps = task.settings.max_iter - n_sweeps
    with watching(race, max_steps, task.settings, label, finished) as observe:
        race.run(max_steps, observe)
    return finished(winner), stepper.system if winner.stop is Stop.SETTLED else None


def _mixing_components(fit: Fit, system: GaussNewton | None) -> tuple[int, ...]:
    """The components that can change together and leave the model's tensor as it is."""
    factors = fit.winner.iterate.factors
    flat = (system or system_at_minimum(fit.task.problem, factors)).flat_components()
    return tuple(np.flatnonzero(np.isin(fit.task.scaling.order(factors), flat)).tolist())
