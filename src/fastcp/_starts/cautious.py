"""Sweeps that keep a start from growing in the missing entries."""

from __future__ import annotations

import numpy as np

from .._steps.problem import Problem
from .._utils.algebra import add_to_diagonal, hadamard, row_norms
from .._utils.types import RowList

_DAMPED_SWEEPS = 12
_DAMPING_DECAY = 0.65


def damped_sweeps(
    problem: Problem, starts: list[RowList], sweeps: int = _DAMPED_SWEEPS
) -> list[tuple[float, RowList]]:
    """The squared error and the factors of each start after a few cautious sweeps.

    Each update is penalised by a share of the squared norms of the components, holes included,
    and the share fades. Unlike a ridge, that cannot shrink a weak component to zero.
    """
    data, steps = problem.data, problem.data.steps(problem.rank)
    equations = problem.normal_equations(problem.free)
    factors = [np.stack(parts) for parts in zip(*starts, strict=True)]
    for sweep in range(sweeps):
        share = min(data.observed_share, 1 - data.observed_share) * _DAMPING_DECAY**sweep
        for mode in problem.free:
            matrix, target = equations.at(mode, factors)
            extra = share * hadamard([row_norms(factor) ** 2 for factor in factors], (mode,))
            damped = add_to_diagonal(matrix, extra)
            if mode in problem.constraints.nonneg:
                factors[mode] = steps.solve_nonneg(damped, target, factors[mode])
            else:
                factors[mode] = steps.solve(damped, target, factors[mode], data.precision)
    errors = steps.changes(matrix, target, None, factors[mode])
    models = map(list, zip(*problem.balanced(factors), strict=True))
    return [(1 + change, model) for change, model in zip(errors, models, strict=True)]
