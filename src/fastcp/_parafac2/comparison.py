"""Aligning slices with a finished PARAFAC2 model, and their residuals under it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._inputs.align import Target, place
from .._inputs.labels import Labels
from .._inputs.slices import Slices
from .._utils.types import Array
from .result import Parafac2Result


def paired_with(model: Parafac2Result, slices: Slices) -> Iterator[tuple[int, Any]]:
    """Yield each slice's index in the model, and the slice with its rows in the model's order.

    The slices come in the order in which they are stored, which is the quickest to read.
    """
    profiles = model.factors[1]
    if len(slices.parts) != len(profiles):
        raise ValueError(f"Y has {len(slices.parts)} slices, but the model has {len(profiles)}")
    names = model._small._labels.coordinates[0]
    order = _order_of("slices", slices.labels.coordinates[0], names, len(profiles))
    for given, k in enumerate(np.argsort(order).tolist()):
        name = slices.describe(given)
        length = slices.length_of(given)
        if length != len(profiles[k]):
            raise ValueError(f"{name} has {length} rows, but {len(profiles[k])} in the model")
        part = slices.read(given)
        if np.isinf(part if isinstance(part, np.ndarray) else part.data).any():
            raise ValueError(f"{name} must be finite or NaN, but has an infinite entry")
        yield k, part[_order_of("rows", slices.rows[given], model._rows[k], length)]


def _order_of(name: str, given: Array | None, wanted: Array | None, size: int) -> Array:
    """For each of the `wanted` labels, its place among the `given` ones."""
    to = Labels((name,), (wanted,))
    placement = place(Labels((name,), (given,)), (size,), Target(to, (size,)))
    placement.warn(to, "the model's")
    return np.asarray(placement.of_values(np.arange(size)))


def column_squares(part: Any) -> Array:
    """The sum of squares of the observed entries in each column of a dense or sparse slice."""
    if isinstance(part, np.ndarray):
        return np.asarray(np.nansum(part**2, axis=0))
    return np.asarray(part.multiply(part).sum(axis=0)).ravel()


def squared_residuals(part: Any, left: Array, right: Array) -> Array:
    """`column_squares` of a slice less left · rightᵀ. A sparse slice is not made dense."""
    if isinstance(part, np.ndarray):
        return column_squares(part - left @ right.T)
    fitted = ((right @ (left.T @ left) - 2 * (part.T @ left)) * right).sum(axis=1)
    return np.maximum(column_squares(part) + fitted, 0)


def projected_tensor(model: Parafac2Result, slices: Slices) -> Array:
    """The tensor of the P_kᵀX_k, which A, H and C model. Holes take the model's values."""
    tensor = np.empty(model._small.shape)
    for k, part in paired_with(model, slices):
        if isinstance(part, np.ndarray) and np.isnan(part).any():
            left, right = model._slice_factors(k)
            part = np.where(np.isnan(part), left @ right.T, part)
        tensor[k] = model._basis(k).T @ part
    return tensor
