"""The data of a call with their mask and their weights, all aligned to the same modes."""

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
    """Data with their labels, and with a mask and entry weights if there are any.

    The mask and the weights have an axis for each mode, of that mode's size or of size 1.
    """

    values: Any
    labels: Labels
    mask: Any = None
    weights: Any = None

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape)

    def taken(self, mode: int, indices: Array) -> Inputs:
        """Some of the slices along a mode."""

        def taken_unless_broadcast(array: Any) -> Any:
            if array is None or array.shape[mode] == 1:
                return array
            return take(array, mode, indices)

        mask = taken_unless_broadcast(self.mask)
        weights = taken_unless_broadcast(self.weights)
        values = take(self.values, mode, indices)
        return Inputs(values, self.labels.taken(mode, indices), mask, weights)


def gather(Y: Any, mask: Any = None, weights: Any = None) -> Inputs:
    """Adapt the data, and align the mask and the weights to them. `Inputs` are returned as is."""
    if isinstance(Y, Inputs):
        return Y
    values, labels = adapt("Y", Y)
    shape = check_shape("Y", refuse_other_fill("Y", values).shape)
    if mask is None and weights is None:
        return Inputs(values, labels)
    return Inputs(values, labels, *_aligned_mask_and_weights(mask, weights, Target(labels, shape)))


def gather_for(model: Target, name: str, Y: Any, mask: Any = None, weights: Any = None) -> Inputs:
    """`gather`, with everything rearranged to match a model, whose shape the data must have."""
    if isinstance(Y, Inputs):
        return Y
    data, placement = placed(model, name, Y)
    known = model.labels
    if model.samples is not None:
        known = known.with_coordinates(model.samples, None)

    # A mask or weights without labels have the layout in which the data were given. So both are
    # first aligned to that layout, and then rearranged along with the data.
    modes_of_axes = [placement.axes.index(axis) for axis in range(len(data.shape))]
    labels = data.labels.filled_from(known.of_axes(modes_of_axes))
    mask, weights = _aligned_mask_and_weights(mask, weights, Target(labels, data.shape))
    if mask is not None:
        mask = placement.of_values(mask)
    if weights is not None:
        weights = placement.of_values(weights)
    values = placement.of_values(data.values)
    check_shape(name, values.shape)
    return Inputs(values, placement.of_labels(data.labels).filled_from(known), mask, weights)


def gather_with_factors(
    Y: Any, factors: Any, mask: Any = None, weights: Any = None
) -> tuple[Inputs, list[Array]]:
    """The data aligned to the factors, and the factors as arrays.

    The data are the ones to be rearranged, so that gradients have the layout of the factors.
    """
    matrices, labels, _ = adapt_factors("factors", factors)
    # The test of identity is a shortcut for plain arrays, whose blank labels are cached.
    is_unlabelled = labels is Labels.blank(len(matrices)) or labels.is_blank
    if is_unlabelled or not all(matrix.ndim for matrix in matrices):
        return gather(Y, mask, weights), matrices
    model = Target(labels, [len(matrix) for matrix in matrices])
    return gather_for(model, "Y", Y, mask, weights), matrices


def placed(model: Target, name: str, Y: Any) -> tuple[Operand, Placement]:
    """The adapted data, not yet rearranged, and the placement that aligns them to a model.

    Raises `ShapeError` if no placement gives them the model's shape.
    """
    data = adapt(name, Y)
    refuse_other_fill(name, data.values)
    explanation = ""
    n_lacking = len(model.shape) - len(data.shape)
    is_single_sample = n_lacking == 1 and model.samples is not None
    if n_lacking == 0 or is_single_sample:
        placement = place(data.labels, data.shape, model)
        sizes = placement.of_shape(data.shape)
        if all(wanted in (None, size) for wanted, size in zip(model.shape, sizes, strict=True)):
            placement.warn(model.labels, "the model's")
            return data, placement
        axes = [axis for axis in placement.axes if axis is not None]
        if axes != sorted(axes):
            explanation = f", whose labels put its axes in the order {axes}"
        if model.cuts_wider:
            explanation += _lacking_label(name, data, placement, model)
    if None in model.shape:
        wanted = ", ".join("any" if size is None else str(size) for size in model.shape)
        raise ShapeError(f"{name} must have shape ({wanted}), got {data.shape}{explanation}")
    shapes = f"{'×'.join(map(str, model.shape))}, got {format_shape(data.shape)}"
    raise ShapeError(f"{name} must have the shape of the model, {shapes}{explanation}")


def _lacking_label(name: str, data: Operand, placement: Placement, model: Target) -> str:
    """The end of a message: the first label of the model that the data lack, and what to do."""
    for mode, axis in enumerate(placement.axes):
        if axis is None or mode == model.samples:
            continue
        given = data.labels.coordinates[axis]
        wanted = model.labels.coordinates[mode]
        if given is None or wanted is None:
            continue
        is_lacking = find(wanted, given) < 0
        if not is_lacking.any():
            continue
        axis_name = data.labels.names[axis] or "its dimension"
        method = "reindex" if numbers_of(wanted) is None else "interp"
        return (
            f". It lacks {shown(wanted[is_lacking.argmax()])} in {model.labels.describe(mode)}. "
            f"Bring it onto the model's labels, with NaN where nothing was measured, as "
            f"{name}.{method}({{{axis_name!r}: model.coords[{model.labels.names[mode]!r}]}}) does "
            "for a DataArray"
        )
    return ""


def _aligned_mask_and_weights(mask: Any, weights: Any, data: Target) -> tuple[Any, Any]:
    if mask is not None:
        mask = _aligned_mask(adapt("mask", mask), data)
    if weights is not None:
        weights = _aligned_weights(adapt("entry_weights", weights), data)
    return mask, weights


def _aligned_mask(given: Operand, data: Target) -> Any:
    """The mask aligned to the data, whose shape it must have. A labelled mask may lack modes."""
    mask = _broadcastable("mask", given, data, "the mask's")
    is_whole = mask is not None and tuple(mask.shape) == data.shape
    is_labelled_part = given.labels.dims and len(given.shape) < len(data.shape)
    if mask is None or not (is_whole or is_labelled_part):
        raise ValueError(f"mask must have the shape of Y, {data.shape}, got {given.shape}")
    return mask


def _aligned_weights(given: Operand, data: Target) -> Any:
    """The entry weights aligned to the data, against which they must broadcast."""
    if given.values.dtype.kind == "c":
        raise TypeError("entry_weights must be real, got complex numbers")
    weights = _broadcastable("entry_weights", given, data, "the weights'")
    if weights is None:
        shape: Any = data.shape
        raise ValueError(
            f"entry_weights must broadcast against the shape of Y, {format_shape(shape)}, got "
            f"{given.shape}; a weight for each index of mode 0 has shape "
            f"{(shape[0], *[1] * (len(shape) - 1))}"
        )
    return weights


def _broadcastable(name: str, given: Operand, data: Target, whose: str) -> Any:
    """A mask or weights with an axis for each mode, or None if they cannot be broadcast."""
    plain = given._replace(values=with_plain_chunks(given.values))
    values, labels = align(plain, data, whose)
    if len(values.shape) != len(data.shape):
        return None
    if any(size not in (1, wanted) for size, wanted in zip(values.shape, data.shape, strict=True)):
        return None

    # If modes are lacking, an axis that neither its name nor its coordinates place is only a guess.
    lacks_modes = len(given.shape) < len(data.shape)
    for mode, (axis_name, dim) in enumerate(zip(labels.names, data.labels.names, strict=True)):
        names_differ = axis_name and dim and axis_name != dim
        is_unlabelled = labels.coordinates[mode] is None or data.labels.coordinates[mode] is None
        if lacks_modes and names_differ and is_unlabelled:
            message = f"Y has no mode {axis_name!r}, so that axis of {name} lies along {dim!r}"
            warn(message, DataWarning)
    if type(values) is not np.ndarray and np.ma.isMA(values):
        return values.filled(0)
    return values
