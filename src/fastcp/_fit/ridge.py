"""The ridge stage: refit with a ridge if the problem as posed gives a degenerate model.

A component can grow without bound in two ways: in the missing entries, where the loss does not see
it, or against another component that cancels it. A ridge penalises its norm in both cases. They
differ only in how the strength is chosen, and `_refit` serves both. A *plain* fit is the one before
that ridge is added.
"""

from __future__ import annotations

from .._holes.support import grown_in_holes
from .._steps.least_squares import Start
from .._utils.types import RowList
from .annealing import anneal, is_affordable
from .cancelling import is_oversized
from .candidate import CONVERGED, Stop
from .diagnose import removed_by_ridge
from .finish import finish, needs_ridge_for_holes
from .fit import Fit
from .ridge_strength import ridge_for_noise, with_noise_ridge
from .scaling import RidgeSource
from .space import Space
from .stopping import is_nearly_exact
from .task import Task
from .tuning import tuning
from .warnings import describe_fault_in_holes
from .watching import kept_if_interrupted


def with_requested_ridge(task: Task) -> Task:
    """For ridge="auto", the task with a first estimate of that ridge, from a short plain fit."""
    if task.settings.ridge != "auto":
        return task
    pilot = task.method.pilot(task.scaling, task.settings)
    value = pilot.error**2 if pilot.value is None else pilot.value
    scaling = with_noise_ridge(task.scaling, task.settings, value, pilot.factors)
    return task._replace(scaling=scaling)


def settle_ridge(space: Space, fit: Fit) -> Fit:
    """The final fit: `fit` itself, or a refit if a ridge has to be added or revised."""
    task = fit.task
    with kept_if_interrupted(fit):
        if task.settings.ridge == "auto":
            return _with_ridge_revised(fit)
        if task.may_add_ridge and fit.may_be_refitted and needs_ridge_for_holes(fit.all_supports):
            fit = _refit_for_holes(space, fit)
        if task.may_add_ridge and _needs_ridge_for_cancelling(fit):
            fit = _refit_for_cancelling(space, fit)
        return fit


def _refit(space: Space, task: Task, before: Fit, start: RowList) -> Fit:
    """Fit a task that has a larger ridge than the fit `before`, from a `start` near that fit.

    If the error hardly rises, no other minimum can do much better. Otherwise the earlier model owed
    its low error to components that the ridge forbids, and the search is repeated.
    """
    warm = before.winner.as_start()._replace(factors=start)
    fit = finish(task, before.as_finalists()._replace(starts=[warm]))
    if not (fit.may_be_refitted and tuning().repeats_search):
        return fit
    if is_affordable(fit.value, before.value):
        return fit

    # The refitted model competes in the new search, but is not an independent start of it.
    warm = fit.winner.as_start()._replace(n_agreeing=0)
    finalists = space.search(task.scaling, task.settings, [warm])
    searched = finish(task, finalists)
    has_become_oversized = is_oversized(searched.rows) and not is_oversized(fit.rows)
    if has_become_oversized and searched.may_be_refitted:
        return fit
    return searched


def _with_ridge_revised(fit: Fit) -> Fit:
    """Lower the ridge of "auto" if the noise was overestimated, or if it has removed components."""
    fit = _with_noise_reestimated(fit)
    return _with_components_restored(fit)


def _with_noise_reestimated(fit: Fit) -> Fit:
    """Refit, up to three times, while the residual calls for less than half of the ridge."""
    scaling = fit.task.scaling
    for _ in range(3):
        ridge = ridge_for_noise(scaling, fit.value, fit.winner.iterate.factors)
        is_too_high = ridge < fit.task.problem.ridge / 2
        if not (fit.may_be_refitted and is_too_high and scaling.ridge_source is RidgeSource.NOISE):
            break
        fit = finish(_with_ridge(fit.task, ridge), fit.as_finalists())
    return fit


def _with_components_restored(fit: Fit) -> Fit:
    """Halve the ridge, up to eight times, until it shrinks no component to zero.

    Returns the first of these fits that has the fewest such components, or one that the user has
    stopped.
    """
    n_removed = len(removed_by_ridge(fit))
    if n_removed == 0 or not fit.may_be_refitted:
        return fit
    # A removed component cannot grow back, so each new fit starts from a fit without a ridge.
    plain = fit.task.method.pilot(fit.task.scaling.with_ridge(0.0), fit.task.settings)
    best = fit
    ridge = fit.task.problem.ridge
    for _ in range(8):
        ridge /= 2
        finalists = fit.as_finalists()._replace(starts=[Start(plain.factors, "given")])
        trial = finish(_with_ridge(fit.task, ridge), finalists)
        if not trial.may_be_refitted:
            return trial
        n_removed_in_trial = len(removed_by_ridge(trial))
        if n_removed_in_trial < n_removed:
            best = trial
            n_removed = n_removed_in_trial
        if n_removed == 0:
            break
    return best


def _with_ridge(task: Task, ridge: float) -> Task:
    """The task with another ridge, which is in the solvers' units."""
    return task._replace(scaling=task.scaling.with_ridge(ridge, task.scaling.ridge_source))


def _refit_for_holes(space: Space, plain: Fit) -> Fit:
    """Refit under the ridge of "auto", for a `plain` fit that has grown in the missing entries.

    If components still grow there, 5 and 25 times that ridge are tried. A stronger ridge is kept
    only if it stops the growth and raises the error by at most 5%.
    """
    factors = plain.winner.iterate.factors
    scaling = with_noise_ridge(plain.task.scaling, plain.task.settings, plain.value, factors)
    reason = f"without a ridge, {describe_fault_in_holes(plain.all_supports)}"
    task = plain.task._replace(scaling=scaling, reasons=(reason,))
    first = _refit(space, task, plain, factors)
    first = _with_ridge_revised(first)

    fit = first
    for _ in range(2):
        if not (fit.may_be_refitted and grown_in_holes(fit.all_supports)):
            break
        stronger = _with_ridge(task, 5 * fit.task.problem.ridge)
        fit = _refit(space, stronger, fit, fit.winner.iterate.factors)
    is_cured = not grown_in_holes(fit.all_supports) and fit.value <= 1.05**2 * first.value
    if is_cured or not fit.may_be_refitted:
        return fit
    return first


def _needs_ridge_for_cancelling(fit: Fit) -> bool:
    """Whether components cancel, and a ridge can help."""
    problem = fit.task.problem
    if not (fit.may_be_refitted and fit.cancelling):
        return False
    # With one free mode the problem is convex, and what cancels are the user's own fixed factors.
    if len(problem.free) == 1:
        return False
    # Many fits pass through models that cancel, so a very short one proves nothing.
    if fit.winner.stop is Stop.MAX_ITER and len(fit.winner.errors) < tuning().min_sweeps:
        return False
    return not is_nearly_exact(problem, fit.winner.iterate)


def _refit_for_cancelling(space: Space, plain: Fit) -> Fit:
    """Refit under a small ridge, for a `plain` fit whose components cancel."""
    annealed = anneal(space, plain)
    reasons = (*plain.task.reasons, "without a ridge, some components cancel")
    task = plain.task._replace(scaling=annealed.scaling, reasons=reasons, has_bounding_ridge=True)
    fit = _refit(space, task, plain, annealed.factors)

    # Annealing may have run on a core. If the model grows oversized again on the full tensor, the
    # ridge is doubled.
    for _ in range(3):
        if not (fit.may_be_refitted and is_oversized(fit.rows) and annealed.has_usable_size):
            break
        fit = finish(_with_ridge(task, 2 * fit.task.problem.ridge), fit.as_finalists())

    # If the ridge has led to a lower error at a stable size, the plain fit may only have been in
    # a swamp. Then a non-degenerate minimum is nearby, which needs no ridge.
    if fit.may_be_refitted and annealed.has_stable_size and fit.value < plain.value:
        without_ridge = finish(plain.task, fit.as_finalists())
        is_proper_minimum = without_ridge.winner.stop in CONVERGED and not without_ridge.cancelling
        if is_proper_minimum or not without_ridge.may_be_refitted:
            return without_ridge
    return fit
