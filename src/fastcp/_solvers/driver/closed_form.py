"""Fits that need no iteration: data that are all zero, and models with every factor fixed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._kernels.steps import numpy_steps, solve_nonneg_exactly
from .scaling import Scaling
from .settings import Settings


def closed_form(scaling: Scaling, settings: Settings) -> dict[str, Any]:
    """The arguments of the `CPResult`."""
    data, rank = scaling.problem.data, scaling.problem.rank
    if data.norm:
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
    model = {"weights": weights, "factors": factors, "rel_error": 0.0, "objective": 0.0}
    return model | _no_iterations("every observed entry is zero")


def _no_iterations(reason: str) -> dict[str, Any]:
    return {"n_iter": 0, "converged": True, "stop_reason": reason, "history": [], "route": [reason]}


def _fit_weights(scaling: Scaling, settings: Settings) -> dict[str, Any]:
    data, rows = scaling.problem.data, list(scaling.fixed.values())
    first = rows[0]
    gram, target = scaling.problem.normal_equations((0,)).at(0, [factor[None] for factor in rows])
    each = gram[0] if gram.ndim == 4 else gram[0, :, :, None]
    gram = np.einsum("ri,rsi,si->rs", first.conj(), each, first)
    target = (first.conj() * target[0]).sum(axis=1, keepdims=True)
    if settings.constraints.nonneg:
        weights = solve_nonneg_exactly(gram, target)
    else:
        weights = numpy_steps.solve(gram, target, np.zeros_like(target), data.precision)
    rows = [first * weights, *rows[1:]]
    squares = data.squared_error(rows, double=True)
    return {
        "weights": scaling.weights_to_user(weights[:, 0]),
        "factors": list(settings.fixed.values()),
        "rel_error": math.sqrt(squares),
        "objective": scaling.problem.loss.in_units(data, squares),
    }
