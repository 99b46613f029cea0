"""Févotte and Idier's update for the β-divergence, with the power that never raises it.

Under the Poisson loss it is expectation-maximisation, whose sweep needs nothing but passes over
the counts that are not zero.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._kernels.formulas import Formula, beta_data_side, beta_model_side
from .._utils.types import Array, RowList
from .problem import Iterate, Problem

# An entry of zero could never grow again. Factors are scaled to have entries near 1.
FLOOR = 1e-12
# A push leaves at least this share of a loading.
_KEPT_SHARE = 0.25


def beta_sweeps(problem: Problem, factors: RowList, accelerate: bool = False) -> Iterator[Iterate]:
    """With Nesterov's push if asked for. A sweep that then raises the loss is undone."""
    deviance, steps, streak = problem.deviance, problem.data.steps(problem.rank), 0
    floors = [FLOOR if factor.all() else FLOOR * (factor > 0) for factor in factors]
    best, ahead = Iterate(factors, np.inf, np.inf), list(factors)
    while True:
        push, factors = np.array([accelerate * streak / (streak + 3)]), list(best.factors)
        for mode in problem.free:
            new = ahead[mode] = _update(problem, ahead, mode, floors[mode])
            if push[0]:
                (pushed,) = steps.extrapolate(factors[mode][None], new[None], push)
                ahead[mode] = np.maximum(pushed, _KEPT_SHARE * new, out=pushed)
            factors[mode] = new
        if problem.ridge:
            factors, ahead = problem.balanced(factors), problem.balanced(ahead)
        value, error, _ = deviance.evaluate(factors)
        objective = deviance.progress(value + problem.penalty(factors))
        if push[0] and not objective <= best.objective:
            streak, ahead = 0, list(best.factors)
            yield best._replace(expected_gain=np.inf)
        else:
            streak, best = streak + 1, Iterate(factors, error, objective, value=value)
            yield best


def _update(problem: Problem, factors: RowList, mode: int, floor: Array | float) -> Array:
    deviance, beta, current = problem.deviance, problem.loss.loss.beta, factors[mode]
    # A ridge grows as the square of a loading, so it acts like β = 2.
    power = 1 / (max(beta, 2 if problem.ridge else 1) - min(beta - 1, 0))
    sides = Formula(beta_data_side, beta), Formula(beta_model_side, beta)
    new, down = (deviance.products(side, factors, mode) for side in sides)
    if problem.ridge:
        down = down + problem.ridge / deviance.gradient_scale * current
    # In place, since for a long mode this takes longer than the passes.
    if down.min() > 0:
        new /= down
    else:
        new = np.divide(new, down, out=np.ones_like(new), where=down > 0)
    if power != 1:
        new = np.maximum(new, 0, out=new) ** power
    new *= current
    return np.maximum(new, floor, out=new)
