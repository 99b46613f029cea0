"""Conversion of any CP model that a user passes to weights, factors and labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array
from .._utils.validate import NUMERIC_KINDS, check_factor, check_finite
from .adapt import in_memory, labels_of_dims_and_coords
from .align import Placement, ShapeError, Target, place
from .coordinates import reordering
from .labels import Labels, Operand, unique_or_none


class Model(NamedTuple):
    """A checked CP model: R weights, an I × R factor for each mode, and the modes' labels."""

    weights: Array
    factors: list[Array]
    labels: Labels


def check_model(name: str, model: Any, rank: int | None = None, to: Target | None = None) -> Model:
    """Convert and validate a list of factors, a pair, or a TensorLy or pyttb model.

    If `to` is given, the model is aligned to that target and must have its shape. Absent weights
    become ones.
    """
    _refuse_other_objects(name, model, has_target=to is not None)
    weights = None
    factors = model
    if hasattr(model, "factor_matrices"):
        weights = model.weights
        factors = model.factor_matrices
    elif _is_pair(model):
        weights = model[0]
        factors = model[1]
    factors, labels, components = adapt_factors(name, factors)
    model_labels = labels_of_dims_and_coords(model, len(factors))
    if model_labels.dims:
        labels = model_labels
    if to is not None:
        factors, labels = align_factors(factors, labels, to, f"those of {name}")
    factors = check_factors(name, factors, None if to is None else to.shape, rank)
    rank = factors[0].shape[1]
    if weights is None:
        real_type = np.result_type(*factors, np.float32).type(0).real.dtype
        return Model(np.ones(rank, real_type), factors, labels)
    what = f"the weights of {name}"
    weights = _in_component_order(in_memory(what, weights), 0, components)
    weights = check_finite(what, weights)
    if weights.shape != (rank,):
        raise ValueError(f"{what} must have shape ({rank},), got {weights.shape}")
    return Model(weights, factors, labels)


def is_model_like(value: Any) -> bool:
    """Whether `check_model` might accept this value: it has a length, or is a model of pyttb."""
    return hasattr(value, "__len__") or hasattr(value, "factor_matrices")


def adapt_factors(name: str, factors: Any) -> tuple[list[Array], Labels, list[Array]]:
    """Convert a list of matrices, or a dict of tables, to arrays with their columns in one order.

    Returns the arrays, the labels of their rows as those of the modes, and the labels of the
    columns of each factor that has any.
    """
    if type(factors) is list and set(map(type, factors)) <= {np.ndarray}:
        return factors, Labels.blank(len(factors)), []
    keys: list[Any] = []
    if isinstance(factors, Mapping) and all(hasattr(x, "axes") for x in factors.values()):
        # Keys that are the numbers of the modes give their order. Other keys keep the dict's order.
        keys = list(factors)
        if set(keys) == set(range(len(keys))):
            keys.sort()
        factors = [factors[key] for key in keys]
    if _is_pair(factors) or isinstance(factors, str | Mapping) or not hasattr(factors, "__len__"):
        hint = "; pass the model's .factors" if _is_pair(factors) else ""
        given = type(factors).__name__
        raise TypeError(f"{name} must be a list of matrices, one for each mode, got {given}{hint}")
    parts = [in_memory(f"{name}[{n}]", factor) for n, factor in enumerate(factors)]
    parts = _with_components_last(parts)
    columns = (part.labels.coordinates[1] for part in parts if len(part.shape) == 2)
    components = [values for values in columns if values is not None]

    row_labels = [part.labels.of_axes([0 if part.shape else None]) for part in parts]
    dims = [rows.names[0] for rows in row_labels]
    if keys and all(isinstance(key, str) for key in keys):
        dims = [dim or key for dim, key in zip(dims, keys, strict=True)]
    coordinates = tuple(rows.coordinates[0] for rows in row_labels)
    labels = Labels(unique_or_none(dims), coordinates)
    matrices = [_in_component_order(part, 1, components) for part in parts]
    return matrices, labels, components


def _with_components_last(parts: list[Operand]) -> list[Operand]:
    """Transpose the labelled factors that are R × I.

    If exactly one dimension name occurs in every factor, it is that of the components.
    """
    if not parts:
        return parts
    shared = set.intersection(*(set(part.labels.names) for part in parts))
    if len(shared) != 1 or None in shared or any(len(part.shape) != 2 for part in parts):
        return parts
    return [_transposed(part) if part.labels.names[0] in shared else part for part in parts]


def _transposed(matrix: Operand) -> Operand:
    return Operand(matrix.values.T, matrix.labels.of_axes([1, 0]))


def _in_component_order(part: Operand, axis: int, components: list[Array]) -> Array:
    """The values, with `axis` in the order of the first of `components` that has its labels."""
    if axis >= len(part.shape):
        return part.values
    given = part.labels.coordinates[axis]
    for wanted in components:
        if given is None or given.shape != wanted.shape:
            continue
        picks = reordering(given, wanted)
        if picks is not None:
            return part.values.take(picks, axis)
    return part.values


def align_factors(
    factors: list[Array], labels: Labels, to: Target, whose: str
) -> tuple[list[Array], Labels]:
    """The factors and their labels, with the modes and the rows in the order of a target.

    A wrong number of factors is returned unchanged, for `check_factors` to refuse.
    """
    if labels.is_blank or len(factors) != len(to.shape) or not all(x.ndim for x in factors):
        return factors, labels
    placement = place(labels, [len(factor) for factor in factors], to)
    placement.warn(to.labels, whose)
    return placed_factors(factors, labels, placement)


def placed_factors(
    factors: list[Array], labels: Labels, placement: Placement
) -> tuple[list[Array], Labels]:
    """The factors and their labels, with the modes and the rows in the order of a placement."""
    factors = list(factors)
    for axis, indices in placement.picks.items():
        factors[axis] = factors[axis][indices]
    in_mode_order = [factors[axis or 0] for axis in placement.axes]
    return in_mode_order, placement.of_labels(labels)


def check_factors(
    name: str,
    factors: list[Array],
    shape: Sequence[int | None] | None = None,
    rank: int | None = None,
) -> list[Array]:
    """Validate the result of `adapt_factors`: a matrix for each mode, all of one rank."""
    if shape is None:
        count = "at least 2"
        has_wrong_count = len(factors) < 2
    else:
        count = str(len(shape))
        has_wrong_count = len(factors) != len(shape)
    if has_wrong_count:
        raise ValueError(f"{name} must hold {count} factors, one for each mode, got {len(factors)}")
    checked: list[Array] = []
    for mode, factor in enumerate(factors):
        size = shape[mode] if shape else None
        if size is not None and np.shape(factor)[:1] != (size,):
            raise ShapeError(
                f"{name}[{mode}] must have shape ({size}, {rank or 'rank'}), got shape "
                f"{np.shape(factor)}"
            )
        checked.append(check_factor(f"{name}[{mode}]", factor, size, rank))
        rank = checked[0].shape[1]
    return checked


def _refuse_other_objects(name: str, model: Any, has_target: bool) -> None:
    """Refuse a Tucker, PARAFAC2 or coupled model, and without a target a plain array of data."""
    valid = f"{name} must be a CP model, (weights, factors) or a list of factors"
    if hasattr(model, "core"):
        raise TypeError(f"{valid}, got a Tucker model ({type(model).__name__})")
    if hasattr(model, "to_slices"):
        raise TypeError(f"{valid}, got a PARAFAC2 model, whose profiles differ between slices")
    if hasattr(model, "rel_errors"):
        raise TypeError(f"{valid}, got a coupled model: pass one of its .models")
    # Without a shape to check it against, any data would pass for a stack of factors.
    if not has_target and getattr(getattr(model, "dtype", None), "kind", "O") in NUMERIC_KINDS:
        raise TypeError(
            f"{valid}, got one array of shape {model.shape}: "
            "fit data first, and pass stacked factors as list(array)"
        )


def _is_pair(model: Any) -> bool:
    """Whether a model is `(weights, factors)`, and not a list of two factor matrices."""
    if hasattr(model, "weights") and hasattr(model, "factors"):
        return True
    if not isinstance(model, tuple | list) or len(model) != 2:
        return False
    weights, factors = model
    if not isinstance(factors, tuple | list) or not factors or np.isscalar(factors[0]):
        return False
    if weights is None or getattr(weights, "ndim", None) == 1:
        return True
    return np.iterable(weights) and all(np.isscalar(weight) for weight in weights)
