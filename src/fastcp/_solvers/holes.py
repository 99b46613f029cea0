"""Starts and ridges that keep a fit from growing in the missing entries."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from .._algebra import hadamard, row_norms
from .._gradients.support import noise_variance
from .._types import Array, RowList
from .problem import Problem

_DAMPED_SWEEPS = 12
_DAMPING_DECAY = 0.65
# The automatic ridge is up to this many times the one that a Gaussian prior on the factors gives,
_MOST_PRIORS = 10
# while the error of its shrinking stays below this share of the error that the noise causes.
_MOST_BIAS = 0.1


def damped_sweeps(
    problem: Problem, starts: list[RowList], sweeps: int = _DAMPED_SWEEPS
) -> list[tuple[float, RowList]]:
    """The squared error and the factors of each start after a few cautious sweeps.

    Each update is penalised by a share of the squared norms of the components, holes included,
    and the share fades. Unlike a ridge, that cannot shrink a weak component to zero.
    """
    data, steps = problem.data, problem.data.steps(problem.rank)
    equations, diagonal = data.normal_equations(problem.free, problem.rank), np.arange(problem.rank)
    factors = [np.stack(parts) for parts in zip(*starts, strict=True)]
    for sweep in range(sweeps):
        share = min(data.observed_share, 1 - data.observed_share) * _DAMPING_DECAY**sweep
        for mode in problem.free:
            matrix, target = equations.at(mode, factors)
            extra = share * hadamard([row_norms(factor) ** 2 for factor in factors], (mode,))
            damped = matrix.copy()
            damped[:, diagonal, diagonal] += extra if matrix.ndim == 3 else extra[..., None]
            if mode in problem.nonneg:
                factors[mode] = steps.solve_nonneg(damped, target, factors[mode])
            else:
                factors[mode] = steps.solve(damped, target, factors[mode], data.precision)
    errors = steps.changes(matrix, target, None, factors[mode])
    models = map(list, zip(*problem.balanced(factors), strict=True))
    return [(1 + change, model) for change, model in zip(errors, models, strict=True)]


def automatic_ridge(problem: Problem, error: float, fixed: Iterable[Array]) -> float:
    """The ridge for the noise that a fit with this relative error has left. See docs/method.md."""
    data, rank, sizes = problem.data, problem.rank, [problem.data.shape[m] for m in problem.free]
    variance = noise_variance(data, rank, error)
    # The squared norm in each free mode of R equal components that have the data's mean square.
    others = math.prod(float(np.mean(row_norms(factor) ** 2)) or 1.0 for factor in fixed)
    squares = (rank * data.observed_share * others) ** (-1 / len(sizes))
    # The ridge shrinks such a component by the share rank · ridge · squares.
    prior = variance * rank * math.prod(sizes) ** (1 / len(sizes))
    harmless = (_MOST_BIAS * variance * rank * sum(sizes)) ** 0.5
    return min(max(harmless, prior), _MOST_PRIORS * prior) / (rank * squares)
