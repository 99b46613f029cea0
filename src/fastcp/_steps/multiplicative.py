"""Multiplicative updates for the β-divergence (Févotte and Idier, arXiv:1010.1763).

Each loading (entry of a factor) is multiplied by a power of the ratio of the negative to the
positive part of its gradient. With the exponent that those authors derive, the loss cannot rise.
Under the Poisson loss this is expectation-maximisation, and a sweep needs only passes over the
non-zero counts.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._kernels.formulas import Formula, beta_data_side, beta_model_side
from .._utils.types import Array, RowList
from .problem import Iterate, Problem

# The smallest loading, since one of zero could never grow again. The problem is scaled, so the
# floor does not depend on the units of the data.
MIN_LOADING = 1e-12
# An extrapolation leaves at least this share of each loading.
_MIN_KEPT_SHARE = 0.25


def beta_sweeps(problem: Problem, factors: RowList, accelerate: bool = False) -> Iterator[Iterate]:
    """Yield the iterate after each sweep of multiplicative updates from one start, without end.

    With `accelerate`, each factor is extrapolated by Nesterov's rule. A sweep that then raises the
    objective is undone, and the extrapolation restarts.
    """
    deviance = problem.deviance
    steps = problem.data.steps(problem.rank)
    # Loadings that are exactly zero in the start stay zero.
    floors = [MIN_LOADING if factor.all() else MIN_LOADING * (factor > 0) for factor in factors]
    best = Iterate(factors, np.inf, np.inf)
    # The factors from which the next update starts.
    extrapolated = list(factors)
    n_successes = 0
    while True:
        momentum = n_successes / (n_successes + 3) if accelerate else 0.0
        factors = list(best.factors)
        for mode in problem.free:
            new = _update(problem, extrapolated, mode, floors[mode])
            extrapolated[mode] = new
            if momentum:
                (ahead,) = steps.extrapolate(factors[mode][None], new[None], np.array([momentum]))
                extrapolated[mode] = np.maximum(ahead, _MIN_KEPT_SHARE * new, out=ahead)
            factors[mode] = new
        if problem.ridge:
            factors = problem.balanced(factors)
            extrapolated = problem.balanced(extrapolated)

        value, error, _ = deviance.evaluate(factors)
        objective = deviance.progress(value + problem.penalty(factors))
        if momentum and not objective <= best.objective:
            n_successes = 0
            extrapolated = list(best.factors)
            # An undone sweep gains nothing, which the stopping rule must not take for convergence.
            yield best._replace(expected_gain=np.inf)
        else:
            n_successes += 1
            best = Iterate(factors, error, objective, value=value)
            yield best


def _update(problem: Problem, factors: RowList, mode: int, floor: Array | float) -> Array:
    """The multiplicative update of one factor, clipped from below at `floor`."""
    deviance = problem.deviance
    beta = problem.loss.loss.beta
    current = factors[mode]
    numerator = deviance.products(Formula(beta_data_side, beta), factors, mode)
    denominator = deviance.products(Formula(beta_model_side, beta), factors, mode)
    if problem.ridge:
        denominator = denominator + problem.ridge / deviance.gradient_scale * current

    # The arithmetic is in place, since for a long mode it takes longer than the two passes.
    if denominator.min() > 0:
        new = np.divide(numerator, denominator, out=numerator)
    else:
        new = np.divide(numerator, denominator, out=np.ones_like(numerator), where=denominator > 0)
    # The exponent is 1 over the spread of the powers of a loading in the function that majorises
    # the objective. A ridge contributes the power 2.
    highest_power = max(beta, 2 if problem.ridge else 1)
    lowest_power = min(beta - 1, 0)
    exponent = 1 / (highest_power - lowest_power)
    if exponent != 1:
        new = np.maximum(new, 0, out=new) ** exponent
    new *= current
    return np.maximum(new, floor, out=new)
