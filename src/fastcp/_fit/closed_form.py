"""Fits that bypass the pipeline: data that are all zero, and models with every factor fixed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._kernels.updates import numpy_steps, solve_nonneg_exactly
from .._model.result import CPResult
from .._steps.problem import Iterate, Problem
from .._utils.algebra import row_norms
from .._utils.types import Array
from ..losses._criteria import zero_model_fits_zeros
from ..losses._newton import NewtonSteps
from .candidate import Candidate, Stop
from .results import build_result
from .scaling import Scaling
from .settings import Settings

_MAX_NEWTON_STEPS = 200
_ZERO_DATA_REASON = "every observed entry is zero"


def has_closed_form(problem: Problem) -> bool:
    """Whether every factor is fixed, or the data are zero and the zero model is their best fit."""
    if not problem.free:
        return True
    if problem.entry_data.norm:
        return False
    return zero_model_fits_zeros(problem.loss.loss)


def closed_form(scaling: Scaling, settings: Settings, **fields: Any) -> CPResult:
    """The result for a problem that `has_closed_form`. `fields` are further fields of it."""
    problem = scaling.problem
    data = problem.entry_data
    zero_rows = [np.zeros((problem.rank, size), data.dtype) for size in data.shape]
    if not problem.free and (data.norm or not problem.loss.is_least_squares):
        reason = "every mode is fixed, so only the weights were fitted"
        weights, value, error = _fit_weights(scaling, settings)
    else:
        reason = _ZERO_DATA_REASON
        weights = np.zeros(problem.rank)
        value = 0.0
        error = 0.0
        fields["explained_deviance"] = 1.0

    if not problem.free:
        model = scaling.weights_to_user(weights), list(settings.fixed.values())
    elif problem.constraints.is_simple:
        model = scaling.to_user(zero_rows)
    else:
        # The factors must satisfy their constraints, so random ones are projected onto those.
        random_rows = [settings.rng.random((problem.rank, size)) for size in data.shape]
        steps = data.steps(problem.rank)
        model = scaling.to_user(problem.constraints.nearest(steps, random_rows, problem.free))

    candidate = Candidate(Iterate(zero_rows, error, error, value=value), stop=Stop.EXACT)
    return build_result(
        scaling, settings, candidate, model, stop_reason=reason, route=[reason], **fields
    )


def record_of_zero_fit(solver: str) -> dict[str, Any]:
    """The keywords of `CPResult` for all-zero data, which the zero model fits without iterating.

    PARAFAC2 and coupled models divide their data by the norm, so they cannot use `closed_form`.
    """
    return {
        "rel_error": 0.0,
        "n_iter": 0,
        "converged": True,
        "stop_reason": _ZERO_DATA_REASON,
        "history": [],
        "solver": solver,
        "route": [_ZERO_DATA_REASON],
        "ridge": 0.0,
        "objective": 0.0,
        "objective_history": [],
        "explained_deviance": 1.0,
        "fixed_modes": (),
    }


def _fit_weights(scaling: Scaling, settings: Settings) -> tuple[Array, float, float]:
    """Fit the R weights of a model whose factors are all fixed.

    Returns the scaled weights, the value of the loss and the relative error. The fit is an update
    of the first factor that may only rescale its rows.
    """
    problem = scaling.problem
    first, *others = scaling.fixed.values()

    def solve_for_weights(gram: Array, rhs: Array, precision: float) -> Array:
        """Reduce the normal equations of mode 0 to R equations for the weights, and solve them.

        `gram` is 1 × R × R, or 1 × R × R × I with a matrix for each index. `rhs` is 1 × R × I.
        """
        gram_by_index = gram[0] if gram.ndim == 4 else gram[0, :, :, None]
        reduced_gram = np.einsum("ri,rsi,si->rs", first.conj(), gram_by_index, first)
        reduced_rhs = (first.conj() * rhs[0]).sum(axis=1, keepdims=True)
        if settings.constraints.nonneg:
            return solve_nonneg_exactly(reduced_gram, reduced_rhs)
        return numpy_steps.solve(reduced_gram, reduced_rhs, np.zeros_like(reduced_rhs), precision)

    if problem.loss.is_least_squares:
        stacked = [factor[None] for factor in (first, *others)]
        gram, rhs = problem.normal_equations((0,)).at(0, stacked)
        weights = solve_for_weights(gram, rhs, problem.data.precision)
        value = problem.data.squared_error([first * weights, *others], double=True)
        return weights[:, 0], value, math.sqrt(value)

    def update_first(_mode: int, gram: Array, rhs: Array, _factors: Any) -> Array:
        weights = solve_for_weights(gram, rhs, problem.loss.precision)
        return (first * weights)[None]

    def no_penalty(_factors: Any) -> float:
        return 0.0

    # The weights start at 1/R under a loss that needs a non-negative model, and otherwise at 0.
    initial_total = 1 if problem.loss.loss.nonneg else 0
    start = [first * initial_total / problem.rank, *others]
    newton = NewtonSteps(problem.deviance, update_first, no_penalty, (0,))
    position, _ = newton.minimise(start, 0, 0.0, _MAX_NEWTON_STEPS)

    # Each row of the fitted factor is a weight times that row of `first`.
    squared_norms = np.maximum(row_norms(first) ** 2, 1e-300)[:, None]
    weights = (position.factors[0] * first).sum(axis=1, keepdims=True) / squared_norms
    value, error, _ = position.evaluation
    return weights[:, 0], value, error
