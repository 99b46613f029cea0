"""Scores of new samples under a fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._algebra import float_type, to_rows, unit_rows
from .._gradients.data import Data
from .._gradients.normal_equations import NormalEquations
from .._least_squares import solve, solve_nonneg_exactly
from .._storage.opening import open_tensor
from .._types import Array, Shape
from .._validate import check_flag, check_mode
from .labels import in_order_of


def project_samples(
    factors: list[Array], dims: Sequence[str] | None, Y: Any, mode: int, mask: Any, nonneg: bool
) -> Array:
    """See `CPModel.project`."""
    mode, nonneg = check_mode("mode", mode, len(factors)), check_flag("nonneg", nonneg)
    data = _open_samples(factors, in_order_of(dims, Y), mode, in_order_of(dims, mask))
    if nonneg and data.dtype.kind == "c":
        raise ValueError("nonneg has no meaning for complex scores")
    data.warn_of_empty_slices("its scores are zero", (mode,))
    scores = np.zeros((1, factors[0].shape[1], data.shape[mode]), data.dtype)
    if data.norm:
        units, norms = zip(*map(unit_rows, to_rows(factors, data.dtype)), strict=True)
        rows = [scores if other == mode else unit[None] for other, unit in enumerate(units)]
        gram, target = NormalEquations(data, (mode,)).at(mode, rows)
        if nonneg:
            scores = solve_nonneg_exactly(gram[0], target[0])[None]
        else:
            # The second solve removes the bias that keeps a singular system stable.
            scores = solve(
                gram, target, solve(gram, target, scores, data.precision), data.precision
            )
        scale = np.prod(norms[:mode] + norms[mode + 1 :], axis=0)
        scores = data.in_units(scores) / np.where(scale > 0, scale, 1)[:, None]
    return np.array(scores[0].T, data.tensor.dtype, order="C")


def _open_samples(factors: list[Array], Y: Any, mode: int, mask: Any) -> Data:
    shape: Shape = tuple(len(factor) for factor in factors)
    others = shape[:mode] + shape[mode + 1 :]
    if np.shape(Y) == others:
        Y = np.expand_dims(np.asanyarray(Y), mode)
        mask = np.expand_dims(np.asarray(mask), mode) if np.shape(mask) == others else mask
    tensor = open_tensor(Y, mask)
    if len(tensor.shape) != len(shape) or tensor.shape[:mode] + tensor.shape[mode + 1 :] != others:
        wanted = ", ".join("any" if n == mode else str(size) for n, size in enumerate(shape))
        raise ValueError(f"Y_new must have shape ({wanted}), got {tensor.shape}")
    dtype = np.result_type(tensor.dtype, *(float_type(factor.dtype) for factor in factors))
    return Data(tensor.read_as(dtype=dtype))
