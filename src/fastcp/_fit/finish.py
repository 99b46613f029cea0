"""The end of a fit of `cp` without a `tol`: Newton's steps, from where the sweeps slow down."""

from __future__ import annotations

from functools import partial

from .._steps.damped_newton import DampedNewton
from .._steps.gauss_newton import LEAST_DAMPING
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .settings import Settings
from .stopping import Rule, StartState, Stop, by_tolerance, until_slow, until_still


def has_newton_steps(problem: Problem, settings: Settings) -> bool:
    return settings.settles and problem.loss.is_least_squares and problem.constraints.is_simple


def first_stage(problem: Problem, settings: Settings) -> tuple[int, Rule]:
    """The most iterations of the method's own stepper, and the rule that ends them."""
    if not has_newton_steps(problem, settings):
        still = partial(until_still, is_refit=not isinstance(settings.init, str))
        return settings.max_iter, still if settings.settles else by_tolerance
    # About what a few of Newton's steps cost: their factorisation grows fast with the rank.
    return min(30 + problem.rank**2 // 2, (settings.max_iter + 1) // 2), until_slow


def is_unfinished(state: StartState) -> bool:
    return bool(state.errors) and state.stop not in (Stop.EXACT, Stop.CALLBACK)


def finishing_stepper(problem: Problem, starts: list[Start], frugal: bool = False) -> DampedNewton:
    """For starts that are near a minimum, where the undamped step is often the only one."""
    return DampedNewton(
        problem, [x.factors for x in starts], LEAST_DAMPING, whole_hessian=True, frugal=frugal
    )
