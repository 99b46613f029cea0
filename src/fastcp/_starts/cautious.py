"""Damped sweeps of ALS, which keep a start from growing large where the data are missing."""

from __future__ import annotations

from .._steps.problem import Problem, stack_models, unstack_models
from .._utils.algebra import add_to_diagonal, hadamard, row_norms
from .._utils.types import RowList

_DAMPED_SWEEPS = 12
# The damping is multiplied by this after each sweep.
_DAMPING_DECAY = 0.65


def damped_sweeps(
    problem: Problem, starts: list[RowList], sweeps: int = _DAMPED_SWEEPS
) -> list[tuple[float, RowList]]:
    """The squared error and the factors of each start, after sweeps under a fading penalty.

    The penalty is a multiple of the components' squared norms as tensors, which include the missing
    entries. Unlike a ridge on the factors, it cannot shrink a weak component to zero.

    The error is over the observed entries of the data scaled to norm 1, and excludes the penalty.
    """
    data = problem.data
    steps = data.steps(problem.rank)
    equations = problem.normal_equations(problem.free)
    factors = stack_models(starts)
    initial_damping = min(data.observed_share, 1 - data.observed_share)
    for sweep in range(sweeps):
        damping = initial_damping * _DAMPING_DECAY**sweep
        for mode in problem.free:
            gram, rhs = equations.at(mode, factors)
            squared_norms = [row_norms(factor) ** 2 for factor in factors]
            damped = add_to_diagonal(gram, damping * hadamard(squared_norms, (mode,)))
            if mode in problem.constraints.nonneg:
                factors[mode] = steps.solve_nonneg(damped, rhs, factors[mode])
            else:
                factors[mode] = steps.solve(damped, rhs, factors[mode], data.precision)
    # The last mode's undamped equations give ‖Ŷ‖² − 2⟨Y, Ŷ⟩, and ‖Y‖² is 1.
    quadratics = steps.changes(gram, rhs, None, factors[mode])
    models = unstack_models(problem.balanced(factors))
    return [(1 + quadratic, model) for quadratic, model in zip(quadratics, models, strict=True)]
