"""Fits that need no iteration: data that are all zero, and models with every factor fixed."""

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


def has_closed_form(problem: Problem) -> bool:
    if problem.entry_data.norm or not problem.free:
        return not problem.free
    return zero_model_fits_zeros(problem.loss.loss)


def closed_form(scaling: Scaling, settings: Settings, **account: Any) -> CPResult:
    """`account` has further fields of the result."""
    problem, data, rank = scaling.problem, scaling.problem.entry_data, scaling.problem.rank
    reason, value, error = "every observed entry is zero", 0.0, 0.0
    rows = [np.zeros((rank, size), data.dtype) for size in data.shape]
    if not problem.free and (data.norm or not problem.loss.is_least_squares):
        reason = "every mode is fixed, so only the weights were fitted"
        weights, value, error = _fit_weights(scaling, settings)
    else:
        weights, account["explained_deviance"] = np.zeros(rank), 1.0
    if not problem.free:
        model = scaling.weights_to_user(weights), list(settings.fixed.values())
    elif problem.constraints.is_simple:
        model = scaling.to_user(rows)
    else:
        some = [settings.rng.random((rank, size)) for size in data.shape]
        model = scaling.to_user(problem.constraints.nearest(data.steps(rank), some, problem.free))
    state = Candidate(Iterate(rows, error, error, value=value), stop=Stop.EXACT)
    return build_result(
        scaling, settings, state, model, stop_reason=reason, route=[reason], **account
    )


def _fit_weights(scaling: Scaling, settings: Settings) -> tuple[Array, float, float]:
    """The weights, their value and their relative error."""
    problem, (first, *others) = scaling.problem, scaling.fixed.values()

    def best_weights(gram: Array, target: Array, precision: float) -> Array:
        """From the normal equations of mode 0."""
        each = gram[0] if gram.ndim == 4 else gram[0, :, :, None]
        gram = np.einsum("ri,rsi,si->rs", first.conj(), each, first)
        target = (first.conj() * target[0]).sum(axis=1, keepdims=True)
        if settings.constraints.nonneg:
            return solve_nonneg_exactly(gram, target)
        return numpy_steps.solve(gram, target, np.zeros_like(target), precision)

    if problem.loss.is_least_squares:
        stacked = [factor[None] for factor in (first, *others)]
        weights = best_weights(
            *problem.normal_equations((0,)).at(0, stacked), problem.data.precision
        )
        value = problem.data.squared_error([first * weights, *others], double=True)
        error = math.sqrt(value)
    else:
        newton = NewtonSteps(
            problem.deviance,
            lambda _, gram, target, __: (
                first * best_weights(gram, target, problem.loss.precision)
            )[None],
            lambda _: 0.0,
            (0,),
        )
        start = [first * problem.loss.loss.nonneg / problem.rank, *others]
        position, _ = newton.minimise(start, 0, 0.0, _MAX_NEWTON_STEPS)
        squares = np.maximum(row_norms(first) ** 2, 1e-300)[:, None]
        weights = (position.factors[0] * first).sum(axis=1, keepdims=True) / squares
        value, error, _ = position.evaluation
    return weights[:, 0], value, error
