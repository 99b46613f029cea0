"""The strength of a ridge, from a wanted shrinkage or from the noise. See docs/method.md.

The *shrinkage* is the fraction by which a ridge shrinks a component. All ridges here are in the
solvers' units.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._holes.support import noise_variance
from .._utils.algebra import row_norms
from .._utils.types import Rows
from .hidden_entries import ridge_by_holdout
from .scaling import RidgeSource, Scaling
from .settings import Settings
from .terms import FittedTensor, JointProblem


def ridge_for_shrinkage(scaling: Scaling, shrinkage: float, explained: float = 1.0) -> float:
    """The ridge that shrinks a typical component by the fraction `shrinkage`, in each free mode.

    A typical component is one of R equal ones that together have the fraction `explained` of the
    data's mean square.
    """
    problem = scaling.problem
    fixed_squares = 1.0
    for factor in scaling.fixed.values():
        fixed_squares *= float(np.mean(row_norms(factor) ** 2)) or 1.0
    # The squared weight of a typical component, and its squared norm in each free mode.
    squared_weight = explained / (problem.rank * problem.data.observed_share * fixed_squares)
    squared_norm = squared_weight ** (1 / len(problem.free))
    return shrinkage * explained / (problem.rank * squared_norm)


def ridge_for_noise(scaling: Scaling, value: float, factors: Rows) -> float:
    """The ridge for the noise in the residual of a fit with this `value` and these `factors`."""
    problem = scaling.problem
    lengths = [problem.data.shape[mode] for mode in problem.free]
    variance = problem.loss.noise(problem.rank, value)
    shrinkage = _shrinkage_for_noise(variance, problem.rank, lengths)
    ridge = ridge_for_shrinkage(scaling, shrinkage)
    if not isinstance(problem, JointProblem):
        return ridge
    # A noisy complete tensor must not set the ridge for a clean one that has the holes.
    for tensor in problem.fitted_tensors(factors):
        if tensor.data.masked:
            ridge = min(ridge, _ridge_for_tensor(tensor, problem.rank))
    return ridge


def _ridge_for_tensor(tensor: FittedTensor, rank: int) -> float:
    """The ridge that one tensor of a joint problem would get alone, in that problem's units."""
    data, norm, error = tensor
    shrinkage = _shrinkage_for_noise(noise_variance(data, rank, error), rank, data.shape)
    squared_term = norm**2 / rank
    squared_norm = (squared_term / data.observed_share) ** (1 / len(data.shape))
    return shrinkage * squared_term / squared_norm


def _shrinkage_for_noise(variance: float, rank: int, lengths: Sequence[int]) -> float:
    """The shrinkage for noise of this `variance`, where the free modes have these `lengths`."""
    # The shrinkage under a Gaussian prior on the factors, which is often too weak for holes.
    prior = variance * rank * math.prod(lengths) ** (1 / len(lengths))
    # At this shrinkage, the squared bias is a tenth of the squared error that the noise causes.
    harmless = math.sqrt(0.1 * variance * rank * sum(lengths))
    shrinkage = min(max(harmless, prior), 10 * prior)
    # Even exact data need a tiny ridge, to fix the loadings that no entry determines.
    return max(shrinkage, 1e-8)


def with_noise_ridge(scaling: Scaling, settings: Settings, value: float, factors: Rows) -> Scaling:
    """The scaling with the ridge of "auto", given the `value` and `factors` of a fit without it."""
    ridge = ridge_for_noise(scaling, value, factors)
    if _is_formula_unreliable(scaling, value):
        validated = ridge_by_holdout(scaling, settings, ridge)
        if validated:
            return scaling.with_ridge(validated, RidgeSource.HIDDEN_ENTRIES)
    return scaling.with_ridge(ridge, RidgeSource.NOISE)


def _is_formula_unreliable(scaling: Scaling, value: float) -> bool:
    """Whether `ridge_for_noise` is wrong to estimate the model's norm by that of the data.

    That estimate needs a model in the units of the data, and data that are mostly signal.
    """
    problem = scaling.problem
    n_loadings = problem.rank * sum(problem.data.shape[mode] for mode in problem.free)
    noise_fitted = n_loadings * problem.loss.noise(problem.rank, value)
    return not problem.loss.loss.has_data_units or noise_fitted > 0.05
