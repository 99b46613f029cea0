"""Aligns slices with a finished PARAFAC2 model, and computes their residuals under it."""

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
    model_labels = model._small._labels.coordinates[0]
    order = _order_of("slices", slices.labels.coordinates[0], model_labels, len(profiles))
    for position, k in enumerate(np.argsort(order).tolist()):
        name = slices.describe(position)
        length = slices.length_of(position)
        if length != len(profiles[k]):
            raise ValueError(f"{name} has {length} rows, but {len(profiles[k])} in the model")
        X = slices.read(position)
        stored_values = X if isinstance(X, np.ndarray) else X.data
        if np.isinf(stored_values).any():
            raise ValueError(f"{name} must be finite or NaN, but has an infinite entry")
        row_order = _order_of("rows", slices.rows[position], model._rows[k], length)
        yield k, X[row_order]


def _order_of(name: str, given: Array | None, wanted: Array | None, size: int) -> Array:
    """Return the index of each `wanted` label among the `given` ones, along an axis `name`."""
    given_labels = Labels((name,), (given,))
    wanted_labels = Labels((name,), (wanted,))
    placement = place(given_labels, (size,), Target(wanted_labels, (size,)))
    placement.warn(wanted_labels, "the model's")
    return np.asarray(placement.of_values(np.arange(size)))


def column_squares(X: Any) -> Array:
    """Return the observed sum of squares of each column of a dense or sparse slice."""
    if isinstance(X, np.ndarray):
        return np.asarray(np.nansum(X**2, axis=0))
    return np.asarray(X.multiply(X).sum(axis=0)).ravel()


def squared_residuals(X: Any, left: Array, right: Array) -> Array:
    """Return the `column_squares` of X − left · rightᵀ. A sparse slice X is not made dense."""
    if isinstance(X, np.ndarray):
        return column_squares(X - left @ right.T)
    # For a column x and its model m, ‖x − m‖² = ‖x‖² + ‖m‖² − 2⟨x, m⟩.
    model_terms = ((right @ (left.T @ left) - 2 * (X.T @ left)) * right).sum(axis=1)
    return np.maximum(column_squares(X) + model_terms, 0)


def projected_tensor(model: Parafac2Result, slices: Slices) -> Array:
    """Return the K × R × J tensor of the P_kᵀX_k, with holes imputed from the model."""
    tensor = np.empty(model._small.shape)
    for k, X in paired_with(model, slices):
        if isinstance(X, np.ndarray) and np.isnan(X).any():
            left, right = model._slice_factors(k)
            X = np.where(np.isnan(X), left @ right.T, X)
        tensor[k] = model._basis(k).T @ X
    return tensor
