"""The ridge stage: fit again with a ridge where the problem as posed has no sound minimum.

A component can grow without bound in two ways: in the holes, where the loss does not see it, or
against another component that cancels it. A ridge charges for size in both. The two cases differ
only in how its strength is chosen, and `_refit` serves both.
"""

from __future__ import annotations

from .._holes.support import doubtful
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
    return task._replace(
        scaling=with_noise_ridge(task.scaling, task.settings, value, pilot.factors)
    )


def settle_ridge(space: Space, fit: Fit) -> Fit:
    """The fit itself if its ridge, or its lack of one, is sound. Otherwise a fit with another."""
    task = fit.task
    with kept_if_interrupted(fit):
        if task.settings.ridge == "auto":
            return _with_ridge_revised(fit)
        if task.may_add_ridge and fit.may_be_refitted and needs_ridge_for_holes(fit.all_supports):
            fit = _kept_out_of_holes(space, fit)
        if task.may_add_ridge and _needs_bounding(fit):
            fit = _bounded(space, fit)
        return fit


def _refit(space: Space, task: Task, before: Fit, start: RowList) -> Fit:
    """Fit a task that has a larger ridge than the fit `before`, from a start near that one.

    If the error hardly rises, no other minimum can do much better. Otherwise the earlier model owed
    its low error to what the ridge forbids, and the search is repeated.
    """
    warm = before.winner.as_start()._replace(factors=start)
    fit = finish(task, before.resumption()._replace(starts=[warm]))
    if not (fit.may_be_refitted and tuning().repeats_search):
        return fit
    if is_affordable(fit.value, before.value):
        return fit
    warm = fit.winner.as_start()._replace(n_agreeing=0)
    searched = finish(task, space.search(task.scaling, task.settings, [warm]))
    has_outgrown = is_oversized(searched.rows) and not is_oversized(fit.rows)
    return fit if has_outgrown and searched.may_be_refitted else searched


def _with_ridge_revised(fit: Fit) -> Fit:
    """Lower a ridge that was set by the noise, if that was overrated or a component is lost."""
    scaling = fit.task.scaling
    for _ in range(3):
        ridge = ridge_for_noise(scaling, fit.value, fit.winner.iterate.factors)
        is_overrated = ridge < fit.task.problem.ridge / 2
        if not (fit.may_be_refitted and is_overrated and scaling.ridge_source is RidgeSource.NOISE):
            break
        fit = finish(_with_ridge(fit.task, ridge), fit.resumption())

    n_removed = len(removed_by_ridge(fit))
    if not (n_removed and fit.may_be_refitted):
        return fit
    # A component that has been removed cannot grow back, so each new fit starts from a plain one.
    plain = fit.task.method.pilot(scaling.with_ridge(0.0), fit.task.settings)
    best = lower = fit
    for _ in range(8):
        finalists = fit.resumption()._replace(starts=[Start(plain.factors, "given")])
        lower = finish(_with_ridge(fit.task, lower.task.problem.ridge / 2), finalists)
        if len(removed_by_ridge(lower)) < n_removed or not lower.may_be_refitted:
            best = lower
            n_removed = len(removed_by_ridge(best))
        if not (n_removed and lower.may_be_refitted):
            break
    return best


def _with_ridge(task: Task, ridge: float) -> Task:
    return task._replace(scaling=task.scaling.with_ridge(ridge, task.scaling.ridge_source))


def _kept_out_of_holes(space: Space, plain: Fit) -> Fit:
    """The fit under the ridge of "auto", or a stronger one if that cures it at little cost."""
    factors = plain.winner.iterate.factors
    task = plain.task._replace(
        scaling=with_noise_ridge(plain.task.scaling, plain.task.settings, plain.value, factors),
        reasons=(f"without a ridge, {describe_fault_in_holes(plain.all_supports)}",),
    )
    first = _with_ridge_revised(_refit(space, task, plain, factors))
    fit = first
    for _ in range(2):
        if not (fit.may_be_refitted and doubtful(fit.all_supports)):
            break
        stronger = _with_ridge(task, 5 * fit.task.problem.ridge)
        fit = _refit(space, stronger, fit, fit.winner.iterate.factors)
    is_cured = not doubtful(fit.all_supports) and fit.value <= 1.05**2 * first.value
    return fit if is_cured or not fit.may_be_refitted else first


def _needs_bounding(fit: Fit) -> bool:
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


def _bounded(space: Space, plain: Fit) -> Fit:
    """The fit under a small ridge, for a `plain` fit whose components cancel."""
    annealed = anneal(space, plain)
    reasons = (*plain.task.reasons, "without a ridge, some components cancel")
    task = plain.task._replace(scaling=annealed.scaling, reasons=reasons, is_bounding=True)
    fit = _refit(space, task, plain, annealed.factors)

    # The model can grow again on the full tensor.
    for _ in range(3):
        if not (fit.may_be_refitted and is_oversized(fit.rows) and annealed.has_usable_size):
            break
        fit = finish(_with_ridge(task, 2 * fit.task.problem.ridge), fit.resumption())

    # If the ridge has led to a lower error at a stable size, the plain fit may only have been in
    # a swamp. Then there is a sound minimum nearby, which needs no ridge.
    if fit.may_be_refitted and annealed.has_stable_size and fit.value < plain.value:
        without_ridge = finish(plain.task, fit.resumption())
        is_sound = without_ridge.winner.stop in CONVERGED and not without_ridge.cancelling
        if is_sound or not without_ridge.may_be_refitted:
            return without_ridge
    return fit
