"""How strong a ridge should be: from the share by which it shrinks a component, or the noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._holes.support import noise_variance
from .._utils.algebra import row_norms
from .._utils.types import Rows
from .hidden_entries import best_for_hidden
from .scaling import RidgeSource, Scaling
from .settings import Settings
from .terms import FittedTensor, JointProblem


def ridge_for_shrinkage(scaling: Scaling, shrinkage: float, explained: float = 1.0) -> float:
    """The ridge that shrinks a typical component by this share, in each of its free modes.

    A typical component is one of R equal ones that together have the `explained` share of the
    data's mean square.
    """
    problem = scaling.problem
    fixed = math.prod(float(np.mean(row_norms(x) ** 2)) or 1.0 for x in scaling.fixed.values())
    # The squared norm of such a component in each free mode.
    squared_weight = explained / (problem.rank * problem.data.observed_share * fixed)
    squared_norm = squared_weight ** (1 / len(problem.free))
    return shrinkage * explained / (problem.rank * squared_norm)


def ridge_for_noise(scaling: Scaling, value: float, factors: Rows) -> float:
    """The ridge for the noise that a fit with this loss and these factors has left.

    See docs/method.md.
    """
    problem = scaling.problem
    lengths = [problem.data.shape[mode] for mode in problem.free]
    variance = problem.loss.noise(problem.rank, value)
    ridge = ridge_for_shrinkage(scaling, _shrinkage_for_noise(variance, problem.rank, lengths))
    if not isinstance(problem, JointProblem):
        return ridge
    # The noise of the whole may come from other tensors than those whose holes need the ridge.
    with_holes = [tensor for tensor in problem.fitted_tensors(factors) if tensor.data.masked]
    return min([ridge, *(_ridge_for_tensor(tensor, problem.rank) for tensor in with_holes)])


def _ridge_for_tensor(tensor: FittedTensor, rank: int) -> float:
    """The ridge that one tensor of a joint problem would get alone, at its norm there."""
    data, norm, error = tensor
    shrinkage = _shrinkage_for_noise(noise_variance(data, rank, error), rank, data.shape)
    squared_term = norm**2 / rank
    return shrinkage * squared_term / (squared_term / data.observed_share) ** (1 / len(data.shape))


def _shrinkage_for_noise(variance: float, rank: int, lengths: Sequence[int]) -> float:
    # The shrinkage under a Gaussian prior on the factors, which is often too weak for holes.
    prior = variance * rank * math.prod(lengths) ** (1 / len(lengths))
    # At this shrinkage, the squared bias is a tenth of the squared error that the noise causes.
    harmless = math.sqrt(0.1 * variance * rank * sum(lengths))
    shrinkage = min(max(harmless, prior), 10 * prior)
    # Even exact data need a trace, to settle the loadings that no entry determines.
    return max(shrinkage, 1e-8)


def with_noise_ridge(scaling: Scaling, settings: Settings, value: float, factors: Rows) -> Scaling:
    """The scaling with the ridge of "auto", for the loss and the factors of a fit without one."""
    ridge = ridge_for_noise(scaling, value, factors)
    if _is_formula_in_doubt(scaling, value) and (best := best_for_hidden(scaling, settings, ridge)):
        return scaling.with_ridge(best, RidgeSource.HIDDEN_ENTRIES)
    return scaling.with_ridge(ridge, RidgeSource.NOISE)


def _is_formula_in_doubt(scaling: Scaling, value: float) -> bool:
    """The formula takes the model's size from that of the data, which must be mostly signal."""
    problem = scaling.problem
    n_loadings = problem.rank * sum(problem.data.shape[mode] for mode in problem.free)
    noise_fitted = n_loadings * problem.loss.noise(problem.rank, value)
    return not problem.loss.loss.has_data_units or noise_fitted > 0.05
