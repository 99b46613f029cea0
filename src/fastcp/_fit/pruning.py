"""A start from a fit with too many components, of which the least needed are removed.

A fit to counts or links often ends with two components on one cluster and none on another. With
spare components every cluster is found first, and the choice among them comes afterwards.
"""

from __future__ import annotations

import math

import numpy as np

from .._starts.kinds import loss_start
from .._steps.lbfgs import lbfgs_for_loss
from .._steps.least_squares import Start
from .._steps.problem import Iterate, Problem
from .._utils.types import RowList
from .race import short_fit
from .tuning import tuning


def spare_components(rank: int) -> int:
    """The number of components that are fitted beyond the rank, and then pruned."""
    return rank // 2 + 1


def pruned(problem: Problem, start: Start, rounds: int, rng: np.random.Generator) -> Start:
    """Prune a start of a higher rank to the problem's rank.

    Each round after the first adds random components to the best model so far, and prunes again.
    """
    problem = problem.relaxed()._replace(tol=tuning().rough_tol)
    best = _pruned_once(problem, start.factors)
    for _ in range(rounds - 1):
        spare = loss_start(problem._replace(rank=spare_components(problem.rank)), rng, {}).factors
        # The spare components begin with a tenth of the data's total.
        spare[0] *= 0.1
        grown = [np.concatenate(pair) for pair in zip(best.factors, spare, strict=True)]
        best = min(best, _pruned_once(problem, grown), key=lambda end: end.objective)
    return Start(best.factors, "given")


def _pruned_once(problem: Problem, factors: RowList) -> Iterate:
    """Fit all the components, and remove the spare ones in two halves with a short fit between."""
    n_spare = len(factors[0]) - problem.rank
    factors = _improved(problem, factors, steps=20).factors
    factors = without_least_needed(problem, factors, math.ceil(n_spare / 2))
    factors = _improved(problem, factors, steps=6).factors
    factors = without_least_needed(problem, factors, n_spare // 2)
    return _improved(problem, factors, steps=15)


def _improved(problem: Problem, factors: RowList, steps: int) -> Iterate:
    """The iterate after a few steps of L-BFGS from these factors."""
    return short_fit(problem, lbfgs_for_loss, [Start(factors, "fitted")], steps)[0].iterate


def without_least_needed(problem: Problem, factors: RowList, count: int) -> RowList:
    """Remove the `count` components whose removal raises the loss least.

    They are removed one at a time, so that two on the same cluster do not both go.
    """
    for _ in range(count):
        first, *others = factors
        losses = []
        for r in range(len(first)):
            # A component is only shrunk for the trial: without it, the loss could be infinite.
            shrunk = first.copy()
            shrunk[r] *= 0.02
            losses.append(problem.loss.value([shrunk, *others]))
        factors = [np.delete(factor, np.argmin(losses), 0) for factor in factors]
    return factors
