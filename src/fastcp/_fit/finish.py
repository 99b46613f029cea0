"""The finish: the method's own iterations on the full problem, and for `cp` Newton steps.

Where components are nearly collinear, the error is almost final while the factors are still far
from the minimum. The length of a Newton step estimates that distance, so `cp` without a `tol` ends
with Newton steps.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._holes.support import Support, grown_in_holes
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
    """Race the finalists on the full problem, and iterate the winner to convergence.

    The list `finalists.starts` is emptied, to free its memory.
    """
    fit = _iterate(task, finalists)
    if not task.has_newton_steps:
        return fit
    if task.may_add_ridge and not task.problem.ridge and needs_ridge_for_holes(fit.supports):
        # The ridge stage will replace this fit, so Newton steps on it would be wasted.
        return fit

    system = None
    if needs_newton_steps(fit.winner):
        if len(fit.winner.errors) == task.settings.max_iter:
            fit.winner.stop = Stop.MAX_ITER
        elif fit.winner.stop is not Stop.DIVERGING or has_cheap_newton_steps(task.problem):
            fit, system = _take_newton_steps(fit)
    if fit.winner.stop in CONVERGED:
        fit = replace(fit, mixing=_non_unique_components(fit, system))
    return fit


def needs_ridge_for_holes(found: list[Support]) -> bool:
    """Whether a component shows a sign of growing in the holes, or the fit is uncertain there."""
    is_uncertain = any(part.uncertainty > tuning().uncertainty_for_ridge for part in found)
    return is_uncertain or bool(grown_in_holes(found, tuning().undetermined_fraction_for_ridge))


def iteration_limits(task: Task) -> tuple[int, Rule]:
    """The maximum number of iterations of the method's own stepper, and their stopping rule."""
    settings = task.settings
    problem = task.problem
    if task.method.rule is not None:
        return settings.max_iter, task.method.rule
    if not settings.is_tol_automatic:
        return settings.max_iter, by_tolerance
    if task.has_bounding_ridge:
        return settings.max_iter, when_slow(tuning().bounded_gain)
    if not task.has_newton_steps:
        is_refit = not isinstance(settings.init, str)
        rule: Rule = partial(by_change, is_refit=is_refit)
        # No Newton step will check a finding of divergence, so that needs a longer window.
        return settings.max_iter, or_diverging(rule, 8 * tuning().window)

    n_sweeps = tuning().sweeps_in_newton_steps * newton_step_cost(problem) / sweep_cost(problem)
    stops_if_oversized = task.may_add_ridge and not has_cheap_newton_steps(problem)
    rule = or_diverging(by_tolerance, tuning().window, stops_if_oversized)
    # Half of `max_iter` is kept for the Newton steps.
    max_sweeps = min(int(n_sweeps), (settings.max_iter + 1) // 2)
    return max_sweeps, rule


def needs_newton_steps(candidate: Candidate) -> bool:
    """Whether a candidate has been iterated, and is neither exact nor stopped by the callback."""
    return bool(candidate.errors) and candidate.stop not in (Stop.EXACT, Stop.CALLBACK)


def finishing_stepper(
    problem: Problem, starts: list[Start], blocks_first: bool = False
) -> DampedNewton:
    """A Newton stepper with minimal damping, for starts that are already near a minimum."""
    models = [start.factors for start in starts]
    return DampedNewton(problem, models, MIN_DAMPING, exact_hessian=True, blocks_first=blocks_first)


def _iterate(task: Task, finalists: Finalists) -> Fit:
    """Race the finalists with the method's own stepper, and return the fit of the winner."""
    problem = task.problem
    max_steps, rule = iteration_limits(task)
    stepper = task.method.stepper(problem, finalists.starts)
    race = Race(problem, stepper, rule, finalists.patience or tuning().patience)
    race.enter(Candidate.at(_within_constraints(problem, start)) for start in finalists.starts)
    # The stepper has its own copies now, and those of a long mode are worth freeing.
    finalists.starts.clear()

    def fit_so_far(candidate: Candidate) -> Fit:
        # A callback must not be told of convergence if Newton steps are still to come, or if only
        # the bounding ridge has made the fit stop.
        will_continue = task.has_newton_steps and needs_newton_steps(candidate)
        if will_continue or task.has_bounding_ridge:
            candidate = replace(candidate, stop=Stop.RUNNING)
        return Fit(task, candidate, finalists.n_tried, finalists.route)

    with watching(race, max_steps, task.settings, task.method.name, fit_so_far) as observe:
        race.run(max_steps, observe)
    winner = race.minima()[0]
    if task.has_bounding_ridge and winner.stop is not Stop.CALLBACK:
        winner.stop = Stop.BOUNDED
    return Fit(task, winner, finalists.n_tried, finalists.route)


def _within_constraints(problem: Problem, start: Start) -> Start:
    """The start projected onto its constraints, since with max_iter=0 it is the result."""
    if problem.constraints.is_simple:
        return start
    steps = problem.data.steps(problem.rank)
    return start._replace(factors=problem.constraints.nearest(steps, start.factors, problem.free))


def _take_newton_steps(fit: Fit) -> tuple[Fit, GaussNewton | None]:
    """Continue a fit with damped Newton steps.

    Returns the new fit, and the Gauss-Newton system of the last step if the fit has settled there.
    """
    task = fit.task
    problem = task.problem
    winner = fit.winner
    n_sweeps = len(winner.errors)
    stepper = finishing_stepper(problem, [winner.as_start()])
    gradient_cost = sweep_cost(problem)
    # Steps on a model that cancels only check whether it is in a swamp, and get a small budget.
    cancels = find_cancelling(winner.iterate.factors) is not None

    def share_spent() -> float:
        cost = stepper.n_gradients * gradient_cost
        if cancels:
            cost += (len(winner.errors) - n_sweeps) * factorisation_cost(problem)
            return cost / search_budget(problem).when_cancelling
        # Steps beyond this budget as a rule only move among ways to fit the noise.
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
    system = stepper.system if winner.stop is Stop.SETTLED else None
    return finished(winner), system


def _non_unique_components(fit: Fit, system: GaussNewton | None) -> tuple[int, ...]:
    """The components that can change together and leave the model's tensor as it is.

    They are found from the Gauss-Newton `system`, and numbered as in the user's result.
    """
    factors = fit.winner.iterate.factors
    if system is None:
        system = system_at_minimum(fit.task.problem, factors)
    flat = system.flat_components()
    user_order = fit.task.scaling.order(factors)
    return tuple(np.flatnonzero(np.isin(user_order, flat)).tolist())
