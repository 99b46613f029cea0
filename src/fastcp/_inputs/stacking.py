"""The arrays of a list or a dict as one tensor, along a new first mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._utils.sizes import check_memory
from .._utils.validate import format_first, format_shape, other_model_hint
from .._utils.warnings import DataWarning, warn
from .align import Target, place
from .containers import Items
from .coordinates import find
from .labels import Labels, Operand, has_default_names, shown
from .sparse_tensor import SparseTensor
from .views import read_whole


def stacked(name: str, items: Items, parts: Sequence[Operand]) -> Operand:
    """Stack the adapted `parts` of the `items`, each aligned to the first that has labels."""
    if not parts:
        raise ValueError(f"{name} must hold at least one array, but is empty")
    first = next((n for n, part in enumerate(parts) if part.labels.dims), 0)
    to = Target(parts[first].labels, parts[first].shape)
    first_name = items.name_of(name, first)
    arrays = []
    differing: dict[int, list[str]] = {}
    for n, part in enumerate(parts):
        values, labels = part
        if len(part.shape) == len(to.shape):
            placement = place(labels, part.shape, to)
            values = placement.of_values(values)
            labels = placement.of_labels(labels)
            for axis in placement.differing:
                item = items.name_of(name, n) + describe_difference(labels, to.labels, axis)
                differing.setdefault(axis, []).append(item)
        if tuple(values.shape) != to.shape:
            raise ValueError(
                f"{name} must be a rectangular array of numbers, but {items.name_of(name, n)} is "
                f"{format_shape(values.shape)} where another is {format_shape(parts[first].shape)}"
                + _advice_on_labels(Operand(values, labels), to, first_name)
                + other_model_hint(part.values for part in parts)
            )
        arrays.append(values)
    labels = to.labels.of_axes([None, *range(len(to.shape))])
    if has_default_names(to.labels):
        labels = labels._replace(names=(None,) * len(labels.names))
    for axis, names in sorted(differing.items()):
        warn(
            f"the coordinates of {labels.describe(axis + 1)} differ from one item of {name} to "
            f"another, and are matched by position: {first_name} differs from "
            + format_first(names, 3),
            DataWarning,
        )
    return Operand(_stacked_values(name, arrays), labels.with_coordinates(0, items.coordinates))


def describe_difference(labels: Labels, other: Labels, axis: int) -> str:
    """Text such as " (it has 300 and lacks 305)", on how `labels` differ from `other` on an axis.

    The text is empty if the two have the same set of labels, or if either has none.
    """
    given = labels.coordinates[axis]
    wanted = other.coordinates[axis]
    if given is None or wanted is None or labels.is_numbered(axis) or other.is_numbered(axis):
        return ""
    findings = []
    for verb, sought, among in (("has", given, wanted), ("lacks", wanted, given)):
        is_unmatched = find(sought, among) < 0
        if is_unmatched.any():
            findings.append(f"{verb} {shown(sought[is_unmatched.argmax()])}")
    return f" (it {' and '.join(findings)})" if findings else ""


def _advice_on_labels(item: Operand, to: Target, other_name: str) -> str:
    """The end of the message about an item of another shape, if its labels tell what differs."""
    if len(item.shape) != len(to.shape):
        return ""
    for axis, size in enumerate(item.shape):
        difference = describe_difference(item.labels, to.labels, axis)
        if size != to.shape[axis] and difference:
            dim = to.labels.names[axis]
            where = repr(dim) if dim else f"its axis {axis}"
            return (
                f". It differs from {other_name} in {where}{difference}. To make the entries that "
                "an item lacks missing, join the items with xarray.concat(join='outer')"
            )
    return ""


def _stacked_values(name: str, arrays: Sequence[Any]) -> Any:
    """A `SparseTensor` if the sparse items agree on what is unlisted, and else a dense array."""
    shape = (len(arrays), *arrays[0].shape)
    meanings = {values.unlisted for values in arrays if isinstance(values, SparseTensor)}
    if len(meanings) == 1:
        return _stacked_sparse(arrays, shape, meanings.pop())
    item_size = max(values.dtype.itemsize for values in arrays)
    check_memory(f"stacking {name} to {format_shape(shape)}", item_size * math.prod(shape))
    dense = [read_whole(values) for values in arrays]
    if any(map(np.ma.is_masked, dense)):
        return np.ma.stack(dense)
    return np.stack(dense)


def _stacked_sparse(arrays: Sequence[Any], shape: Sequence[int], unlisted: Any) -> SparseTensor:
    """Stack sparse and dense arrays as one `SparseTensor`, whose other entries are `unlisted`."""
    all_indices = []
    all_values = []
    for n, array in enumerate(arrays):
        if isinstance(array, SparseTensor):
            indices = array.indices
            values = array.values
        else:
            dense = read_whole(array)
            # The product converts integers to floats, which can be NaN where they are masked.
            dense = np.ma.filled(dense * 1.0, np.nan)
            is_listed = dense != 0 if unlisted == "zero" else ~np.isnan(dense)
            indices = np.argwhere(is_listed)
            values = dense[is_listed]
        all_indices.append(np.column_stack([np.full(len(values), n, indices.dtype), indices]))
        all_values.append(values)
    return SparseTensor(
        np.concatenate(all_indices), np.concatenate(all_values), shape, unlisted=unlisted
    )
