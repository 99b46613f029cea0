"""The data of a call with their mask and their weights, laid along the same modes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array, Shape
from .._utils.validate import check_shape, format_shape
from .._utils.warnings import DataWarning, warn
from .adapt import adapt
from .align import Placement, ShapeError, Target, align, place
from .coordinates import find, numbers_of
from .foreign_sparse import refuse_other_fill, with_plain_chunks
from .labels import Labels, Operand, shown
from .models import adapt_factors
from .views import take


class Inputs(NamedTuple):
    """The mask and the weights have an axis for each mode, of its size or of size 1."""

    values: Any
    labels: Labels
    mask: Any = None
    weights: Any = None

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape)

    def taken(self, mode: int, indices: Array) -> Inputs:
        """Some of the slices along a mode."""
        mask, weights = (
            x if x is None or x.shape[mode] == 1 else take(x, mode, indices) for x in self[2:]
        )
        values = take(self.values, mode, indices)
        return Inputs(values, self.labels.taken(mode, indices), mask, weights)


def gather(Y: Any, mask: Any = None, weights: Any = None) -> Inputs:
    """In the order of `Y`. No entry is read. What is gathered already passes through."""
    if isinstance(Y, Inputs):
        return Y
    values, labels = adapt("Y", Y)
    shape = check_shape("Y", refuse_other_fill("Y", values).shape)
    if mask is None and weights is None:
        return Inputs(values, labels)
    return Inputs(values, labels, *_companions(mask, weights, Target(labels, shape)))


def gather_for(model: Target, name: str, Y: Any, mask: Any = None, weights: Any = None) -> Inputs:
    """In the order of a model, whose shape they must have."""
    if isinstance(Y, Inputs):
        return Y
    data, placement = placed(model, name, Y)
    axes = placement.axes
    known = (
        model.labels
        if model.samples is None
        else model.labels.with_coordinates(model.samples, None)
    )
    # What has no labels of its own follows the data as they were given.
    labels = data.labels.filled_from(known.of_axes(list(map(axes.index, range(len(data.shape))))))
    mask, weights = (
        None if values is None else placement.of_values(values)
        for values in _companions(mask, weights, Target(labels, data.shape))
    )
    values = placement.of_values(data.values)
    check_shape(name, values.shape)
    return Inputs(values, placement.of_labels(data.labels).filled_from(known), mask, weights)


def gather_with_factors(
    Y: Any, factors: Any, mask: Any = None, weights: Any = None
) -> tuple[Inputs, list[Array]]:
    """The data in the order of the factors, so that results can have the factors' own."""
    matrices, labels, _ = adapt_factors("factors", factors)
    if (
        labels is Labels.blank(len(matrices))
        or labels.is_blank
        or not all(matrix.ndim for matrix in matrices)
    ):
        return gather(Y, mask, weights), matrices
    model = Target(labels, [len(matrix) for matrix in matrices])
    return gather_for(model, "Y", Y, mask, weights), matrices


def placed(model: Target, name: str, Y: Any) -> tuple[Operand, Placement]:
    """Data as they were given, and how they must be rearranged to suit a model."""
    data = adapt(name, Y)
    refuse_other_fill(name, data.values)
    came = ""
    if len(model.shape) - len(data.shape) in (0, model.samples is not None):
        placement = place(data.labels, data.shape, model)
        sizes = placement.of_shape(data.shape)
        if all(own in (None, size) for own, size in zip(model.shape, sizes, strict=True)):
            placement.warn(model.labels, "the model's")
            return data, placement
        if (axes := [axis for axis in placement.axes if axis is not None]) != sorted(axes):
            came = f", whose labels put its axes in the order {axes}"
        if model.cuts_wider:
            came += _lacking_label(name, data, placement, model)
    if None in model.shape:
        wanted = ", ".join("any" if size is None else str(size) for size in model.shape)
        raise ShapeError(f"{name} must have shape ({wanted}), got {data.shape}{came}")
    shapes = f"{'×'.join(map(str, model.shape))}, got {format_shape(data.shape)}"
    raise ShapeError(f"{name} must have the shape of the model, {shapes}{came}")


def _lacking_label(name: str, data: Operand, placement: Placement, model: Target) -> str:
    """The end of a message: the first label of the model that the data lack, and what to do."""
    for mode, axis in enumerate(placement.axes):
        if axis is None or mode == model.samples:
            continue
        given = data.labels.coordinates[axis]
        wanted = model.labels.coordinates[mode]
        if given is None or wanted is None or not (is_lacking := find(wanted, given) < 0).any():
            continue
        own_name = data.labels.names[axis] or "its dimension"
        method = "reindex" if numbers_of(wanted) is None else "interp"
        return (
            f". It lacks {shown(wanted[is_lacking.argmax()])} in {model.labels.describe(mode)}. "
            f"Bring it onto the model's labels, with NaN where nothing was measured, as "
            f"{name}.{method}({{{own_name!r}: model.coords[{model.labels.names[mode]!r}]}}) does "
            "for a DataArray"
        )
    return ""


def _companions(mask: Any, weights: Any, data: Target) -> tuple[Any, Any]:
    return (
        None if mask is None else _mask(adapt("mask", mask), data),
        None if weights is None else _weights(adapt("entry_weights", weights), data),
    )


def _mask(given: Operand, data: Target) -> Any:
    """Only its labels can say that it serves every slice of a mode."""
    mask = _spread("mask", given, data, "the mask's")
    is_whole = mask is not None and tuple(mask.shape) == data.shape
    if mask is None or not (is_whole or (given.labels.dims and len(given.shape) < len(data.shape))):
        raise ValueError(f"mask must have the shape of Y, {data.shape}, got {given.shape}")
    return mask


def _weights(given: Operand, data: Target) -> Any:
    if given.values.dtype.kind == "c":
        raise TypeError("entry_weights must be real, got complex numbers")
    if (weights := _spread("entry_weights", given, data, "the weights'")) is None:
        shape: Any = data.shape
        raise ValueError(
            f"entry_weights must broadcast against the shape of Y, {format_shape(shape)}, got "
            f"{given.shape}; a weight for each index of mode 0 has shape "
            f"{(shape[0], *[1] * (len(shape) - 1))}"
        )
    return weights


def _spread(name: str, given: Operand, data: Target, whose: str) -> Any:
    """With an axis for each mode, or None if it does not broadcast against the data."""
    values, labels = align(given._replace(values=with_plain_chunks(given.values)), data, whose)
    sizes = zip(values.shape, data.shape, strict=False)
    if len(values.shape) != len(data.shape) or any(own not in (1, size) for own, size in sizes):
        return None
    for mode, (own, other) in enumerate(zip(labels.names, data.labels.names, strict=True)):
        is_unsure = labels.coordinates[mode] is None or data.labels.coordinates[mode] is None
        if own and other and own != other and is_unsure and len(given.shape) < len(data.shape):
            warn(f"Y has no mode {own!r}, so that axis of {name} lies along {other!r}", DataWarning)
    return values.filled(0) if type(values) is not np.ndarray and np.ma.isMA(values) else values
