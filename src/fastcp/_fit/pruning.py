"""A start from a fit with too many components, of which the least needed are taken away.

A fit to counts or links often ends with two components on one cluster and none on another. With
spare components every cluster is found first, and the choice among them comes afterwards.
"""

from __future__ import annotations

import numpy as np

from .._starts.kinds import loss_start
from .._steps.lbfgs import lbfgs_for_loss
from .._steps.least_squares import Start
from .._steps.problem import Iterate, Problem
from .._utils.types import RowList
from .guesses import ROUGH_TOL
from .iteration import short_fit

_CUTS, _FIRST_STEPS, _LATER_STEPS, _LAST_STEPS = 2, 20, 6, 15
# New components begin with this share of the data's total.
_NEW_SHARE = 0.1
# A component is tried at this share of its size: at zero the loss could be all but infinite.
_REMNANT = 0.02


def spare_components(rank: int) -> int:
    return rank // 2 + 1


def pruned(problem: Problem, start: Start, rounds: int, rng: np.random.Generator) -> Start:
    """From a start of a higher rank. Each further round adds random components and prunes again."""
    problem = problem.relaxed()._replace(tol=ROUGH_TOL)
    best = _pruned_once(problem, start.factors)
    for _ in range(rounds - 1):
        extra = loss_start(problem._replace(rank=spare_components(problem.rank)), rng, {}).factors
        extra[0] *= _NEW_SHARE
        grown = [np.concatenate(pair) for pair in zip(best.factors, extra, strict=True)]
        best = min(best, _pruned_once(problem, grown), key=lambda end: end.objective)
    return Start(best.factors, "given")


def _pruned_once(problem: Problem, factors: RowList) -> Iterate:
    end = improved(problem, Start(factors, "fitted"), _FIRST_STEPS)
    for cuts_left in range(_CUTS, 0, -1):
        count = -(-(len(end.factors[0]) - problem.rank) // cuts_left)
        fewer = _without_least_needed(problem, end.factors, count)
        end = improved(
            problem, Start(fewer, "fitted"), _LATER_STEPS if cuts_left > 1 else _LAST_STEPS
        )
    return end


def improved(problem: Problem, start: Start, steps: int) -> Iterate:
    """After some steps of L-BFGS, at the start's own rank."""
    return short_fit(problem, lbfgs_for_loss, [start], steps)[0].iterate


def _without_least_needed(problem: Problem, factors: RowList, count: int) -> RowList:
    """One at a time, so that two components on one cluster do not both go."""
    for _ in range(count):
        shrunk = np.where(np.eye(len(factors[0])), _REMNANT, 1.0)[:, :, None] * factors[0]
        values = [problem.deviance.evaluate([first, *factors[1:]]).value for first in shrunk]
        factors = [np.delete(factor, np.argmin(values), 0) for factor in factors]
    return factors
