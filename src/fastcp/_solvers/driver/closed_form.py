"""Fits that need no iteration: data that are all zero, and models with every factor fixed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._kernels.steps import numpy_steps, solve_nonneg_exactly
from ..._utils.algebra import row_norms
from ..._utils.types import Array
from ...losses._criteria import zero_suits_zeros
from ...losses._newton import NewtonSteps
from ..problem import Problem
from .scaling import Scaling
from .settings import Settings

_MOST_NEWTON_STEPS = 200


def has_closed_form(problem: Problem) -> bool:
    if problem.data.norm or not problem.free:
        return not problem.free
    return zero_suits_zeros(problem.loss.loss)


def closed_form(scaling: Scaling, settings: Settings) -> dict[str, Any]:
    """The arguments of the `CPResult`."""
    data, rank = scaling.problem.data, scaling.problem.rank
    if not scaling.problem.free and (data.norm or not scaling.problem.loss.is_least_squares):
        reason = "every mode is fixed, so only the weights were fitted"
        return _fit_weights(scaling, settings) | _no_iterations(reason)
    if scaling.problem.free:
        rows = [np.zeros((rank, size), data.dtype) for size in data.shape]
        if not (constraints := scaling.problem.constraints).is_simple:
            rows = [settings.rng.random((rank, size)) for size in data.shape]
            rows = constraints.nearest(data.steps(rank), rows, scaling.problem.free)
        weights, factors = scaling.to_user(rows)
    else:
        weights, factors = scaling.weights_to_user(np.zeros(rank)), list(settings.fixed.values())
    model = {"weights": weights, "factors": factors, "rel_error": 0.0, "explained_deviance": 1.0}
    model["objective"] = scaling.problem.loss.in_units(np.zeros(1))[0]
    return model | _no_iterations("every observed entry is zero")


def _no_iterations(reason: str) -> dict[str, Any]:
    return {
        "n_iter": 0,
        "converged": True,
        "stop_reason": reason,
        "route": [reason],
        "history": [],
        "objective_history": [],
    }


def _fit_weights(scaling: Scaling, settings: Settings) -> dict[str, Any]:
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
        position = newton.at([first * problem.loss.loss.nonneg / problem.rank, *others], 0)
        for _ in range(_MOST_NEWTON_STEPS):
            before, position = position, newton.step(position, 0, 0)
            if not position.total < before.total:
                break
        squares = np.maximum(row_norms(first) ** 2, 1e-300)[:, None]
        weights = (position.factors[0] * first).sum(axis=1, keepdims=True) / squares
        value, error, _ = position.evaluation
    return {
        "weights": scaling.weights_to_user(weights[:, 0]),
        "factors": list(settings.fixed.values()),
        "rel_error": error,
        "objective": problem.loss.in_units(np.array([value]))[0],
        "explained_deviance": problem.loss.explained(value),
    }
