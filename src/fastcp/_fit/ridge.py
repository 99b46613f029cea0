"""The ridge stage: fit again with a ridge where the problem as posed has no sound minimum.

A component can grow without bound in two ways: in the holes, where the loss does not see it, or
against another component that cancels it. A ridge charges for size in both. The two cases differ
only in how its strength is chosen, and `_refit` serves both.
"""

from __future__ import annotations

import math

from .._holes.support import doubtful
from .._steps.least_squares import Start
from .._utils.types import RowList
from .cancelling import model_size
from .candidate import CONVERGED, Stop
from .diagnose import removed_by_ridge
from .finish import finish, needs_ridge_for_holes
from .first_starts import pilot_fit
from .fit import Fit
from .ridge_strength import ridge_for_noise, ridge_for_shrinkage, with_noise_ridge
from .scaling import RidgeSource, Scaling
from .space import Space
from .stopping import is_nearly_exact
from .task import Task
from .tuning import tuning
from .warnings import describe_fault_in_holes


def with_requested_ridge(task: Task) -> Task:
    """For ridge="auto", the task with a first estimate of that ridge, from a short plain fit."""
    if task.settings.ridge != "auto":
        return task
    pilot = pilot_fit(task.scaling, task.settings, iterations=50)
    value = pilot.error**2 if pilot.value is None else pilot.value
    return task._replace(scaling=with_noise_ridge(task.scaling, task.settings, value))


def settle_ridge(space: Space, fit: Fit) -> Fit:
    """The fit itself if its ridge, or its lack of one, is sound. Otherwise a fit with another."""
    if fit.task.settings.ridge == "auto":
        return _with_ridge_revised(fit)
    if not fit.task.may_add_ridge:
        return fit
    if fit.may_be_refitted and needs_ridge_for_holes(fit.supports):
        fit = _kept_out_of_holes(space, fit)
    is_exact = is_nearly_exact(fit.task.problem, fit.winner.iterate)
    if fit.may_be_refitted and fit.cancelling and not is_exact:
        fit = _bounded(space, fit)
    return fit


def _refit(space: Space, task: Task, before: Fit, start: RowList) -> Fit:
    """Fit a task that has a larger ridge than the fit `before`, from a start near that one.

    If the error hardly rises, no other minimum can do much better. Otherwise the earlier model owed
    its low error to what the ridge forbids, and the search is repeated.
    """
    warm = before.winner.as_start()._replace(factors=start)
    fit = finish(task, before.resumption()._replace(starts=[warm]))
    if _is_affordable(fit.value, before.value) or not fit.may_be_refitted:
        return fit
    warm = fit.winner.as_start()._replace(n_agreeing=0)
    return finish(task, space.search(task.scaling, task.settings, [warm]))


def _is_affordable(value: float, value_before: float) -> bool:
    """Whether the error has hardly risen. The values are its squares."""
    return value - value_before < 2 * tuning().affordable_error * abs(value_before)


def _with_ridge_revised(fit: Fit) -> Fit:
    """Lower a ridge that was set by the noise, if that was overrated or a component is lost."""
    scaling = fit.task.scaling
    for _ in range(3):
        ridge = ridge_for_noise(scaling, fit.value)
        is_overrated = ridge < fit.task.problem.ridge / 2
        if not (fit.may_be_refitted and is_overrated and scaling.ridge_source is RidgeSource.NOISE):
            break
        fit = finish(_with_ridge(fit.task, ridge), fit.resumption())

    n_removed = len(removed_by_ridge(fit))
    if not (n_removed and fit.may_be_refitted):
        return fit
    # A component that has been removed cannot grow back, so each new fit starts from a plain one.
    plain = pilot_fit(scaling.with_ridge(0.0), fit.task.settings, iterations=50)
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
    task = plain.task._replace(
        scaling=with_noise_ridge(plain.task.scaling, plain.task.settings, plain.value),
        reasons=(f"without a ridge, {describe_fault_in_holes(plain.supports)}",),
    )
    first = _with_ridge_revised(_refit(space, task, plain, plain.winner.iterate.factors))
    fit = first
    for _ in range(2):
        if not (fit.may_be_refitted and doubtful(fit.supports)):
            break
        stronger = _with_ridge(task, 5 * fit.task.problem.ridge)
        fit = _refit(space, stronger, fit, fit.winner.iterate.factors)
    is_cured = not doubtful(fit.supports) and fit.value <= 1.05**2 * first.value
    return fit if is_cured or not fit.may_be_refitted else first


def _bounded(space: Space, plain: Fit) -> Fit:
    """The fit under a small ridge, for a `plain` fit whose components cancel."""
    scaling, annealed, sizes = _anneal(space, plain)
    reasons = (*plain.task.reasons, "without a ridge, some components cancel")
    task = plain.task._replace(scaling=scaling, reasons=reasons, bounds=plain.cancelling)
    fit = _refit(space, task, plain, annealed)
    # The model can grow again on the full tensor.
    for _ in range(3):
        if not fit.may_be_refitted or model_size(fit.rows) <= _max_size(plain):
            break
        fit = finish(_with_ridge(task, 2 * fit.task.problem.ridge), fit.resumption())

    # A better model that did not grow as the ridge fell suggests that the plain fit was in a swamp.
    has_stopped_growing = len(sizes) > 1 and sizes[-1] < 1.1 * sizes[-2]
    if fit.may_be_refitted and has_stopped_growing and fit.value < plain.value:
        released = finish(plain.task, fit.resumption())
        is_sound = released.winner.stop in CONVERGED and not released.cancelling
        if is_sound or not released.may_be_refitted:
            return released
    return fit


def _max_size(plain: Fit) -> float:
    """A model without a minimum must come down to a usable size, whatever error that costs. At a
    true minimum the cancelling may be real, and a strong ridge would destroy a good fit."""
    return math.inf if plain.winner.stop is Stop.SETTLED else tuning().max_size


def _anneal(space: Space, plain: Fit) -> tuple[Scaling, RowList, list[float]]:
    """Lower a ridge in stages. Returns the last one, its model, and the size after each stage.

    A small ridge would take thousands of sweeps to undo the cancelling. A strong one does so at
    once, and at a high rank it also leads to a lower minimum.
    """
    task = plain.task
    constants = tuning()
    # The loss of a fit stands for the noise, beside which a component must not shrink much.
    noise = min(abs(plain.value), 1.0)
    max_size = _max_size(plain)
    sizes: list[float] = []

    def stage(shrinkage: float, factors: RowList) -> tuple[Scaling, RowList]:
        ridge = max(ridge_for_shrinkage(task.scaling, shrinkage), task.problem.ridge)
        scaling = task.scaling.with_ridge(ridge, RidgeSource.CANCELLING)
        iterations = constants.stage_iterations
        factors = space.improve(scaling.problem, task.method.stepper, factors, iterations)
        sizes.append(model_size(factors))
        return scaling, factors

    def is_large_enough(factors: RowList) -> bool:
        if sizes[-1] < constants.max_size / 2:
            return False
        return sizes[-1] > max_size or _is_affordable(task.problem.loss.value(factors), plain.value)

    shrinkage = min(constants.first_shrinkage * noise, constants.max_shrinkage)
    scaling, factors = stage(shrinkage, plain.winner.iterate.factors)
    # Data that are almost exact may need a stronger ridge than their noise suggests.
    while sizes[-1] > max_size and shrinkage < constants.max_shrinkage:
        shrinkage = min(shrinkage * constants.shrinkage_factor, constants.max_shrinkage)
        scaling, factors = stage(shrinkage, factors)

    last = constants.last_shrinkage * noise
    while shrinkage > 1.01 * last and not is_large_enough(factors):
        shrinkage = max(shrinkage / constants.shrinkage_factor, last)
        scaling, factors = stage(shrinkage, factors)
    return scaling, factors, sizes
