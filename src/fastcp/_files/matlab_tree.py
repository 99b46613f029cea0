"""A tree of MATLAB values that is the same for all file formats, and the tensors and models in it.

`matlab_v5.py` and `hdf5.py` build the tree from the classes of `Node`. `arrays_in` finds the arrays
in it for `load_tensor`, and `models` the CP models for `load_model`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._inputs.coordinates import is_sorted
from .._utils.types import Array, Shape
from .._utils.validate import format_shape
from .._utils.warnings import DataWarning, warn
from .catalogue import Axis, StoredArray, unreadable
from .entry_list import CooTensor, as_dense, checked_coo


class Numeric(NamedTuple):
    """An array, with its axes as MATLAB shows them."""

    shape: Shape
    read: Callable[[], Any]
    # If the array is sparse, `read` gives a `CooTensor`.
    is_sparse: bool = False


class Record(NamedTuple):
    """A struct, or an object of a class."""

    class_name: str
    fields: Mapping[str, Node]


class Cells(NamedTuple):
    """A cell array, or with brackets "()" an array of structs. Items are in MATLAB's order."""

    shape: Shape
    items: list[Node]
    brackets: str = "{}"


class Text(NamedTuple):
    """An array of characters, which is read as its rows."""

    read: Callable[[], list[str]]


class Unreadable(NamedTuple):
    """A value that may hold numbers but cannot be read. `problem` ends a sentence on why."""

    problem: str
    shape: Shape = ()


# A MATLAB value. None stands for one that holds no numbers, such as a function handle.
Node: TypeAlias = Numeric | Record | Cells | Text | Unreadable | None


def classdef_object(class_name: str) -> Unreadable:
    kind = f"the classdef class {class_name}" if class_name else "a classdef class"
    return Unreadable(
        f"is an object of {kind}, which only MATLAB can read: save its data as a plain array"
    )


def arrays_in(name: str, node: Node) -> Iterator[StoredArray]:
    """Every numeric array in a variable, named as in MATLAB."""
    if isinstance(node, Numeric):
        yield StoredArray(name, node.shape, node.read, is_secondary=node.is_sparse)
    elif isinstance(node, Unreadable):
        yield unreadable(name, *node)
    elif isinstance(node, Record | Cells):
        if isinstance(node, Cells):
            yield from _whole_cell(name, node)
        else:
            tensor = _tensor_object_or_unreadable(name, node)
            if tensor is not None:
                # The fields of a tensor object are not offered as arrays of their own.
                yield tensor
                return
        for child_name, child in _children(name, node):
            yield from arrays_in(child_name, child)


def _children(name: str, node: Record | Cells) -> Iterator[tuple[str, Node]]:
    """The fields of a struct or the items of a cell, each with its name in MATLAB's syntax."""
    if isinstance(node, Record):
        return ((f"{name}.{field}", value) for field, value in node.fields.items())
    left, right = tuple(node.brackets)
    return ((f"{name}{left}{place}{right}", item) for place, item in enumerate(node.items, 1))


def _item_shapes(cells: Cells) -> list[Shape]:
    """The shapes of a cell's items, if it is a row or column of two or more dense arrays."""
    arrays = [item for item in cells.items if isinstance(item, Numeric) and not item.is_sparse]
    is_list = 1 < len(arrays) == len(cells.items) == max(cells.shape)
    return [item.shape for item in arrays] if is_list else []


def _whole_cell(name: str, cells: Cells) -> Iterator[StoredArray]:
    """A cell as one array: equal items stacked along a new first axis, or a list of matrices.

    Nothing is yielded for a cell of vectors or scalars, or of anything but dense arrays.
    """
    shapes = _item_shapes(cells)
    if not shapes or sum(size > 1 for size in shapes[0]) < 2:
        return

    def read_items() -> list[Array]:
        return [numbers(item) for item in cells.items]

    other = next((place for place, shape in enumerate(shapes) if shape != shapes[0]), None)
    if other is None:
        shape = (len(shapes), *shapes[0])
        yield StoredArray(name, shape, lambda: np.stack(read_items()), is_secondary=True)
    elif all(len(shape) == 2 for shape in shapes):
        shape = (len(shapes), *map(max, zip(*shapes, strict=True)))
        yield StoredArray(name, shape, read_items, is_secondary=True, is_ragged=True)
    else:
        first = format_shape(shapes[0])
        sizes = f"item 1 is {first} and item {other + 1} is {format_shape(shapes[other])}"
        yield unreadable(name, f"cannot be stacked, since {sizes}")


def _tensor_object_or_unreadable(name: str, record: Record) -> StoredArray | None:
    try:
        return _tensor_object(name, record)
    except (KeyError, ValueError):
        return unreadable(name, f"is a {record.class_name} without the fields that it should have")


def _tensor_object(name: str, record: Record) -> StoredArray | None:
    """The array of a PLS_Toolbox DataSet or a Tensor Toolbox tensor. None for any other record."""
    data = record.fields.get("data")
    if record.class_name == "dataset" and isinstance(data, Numeric):
        read = partial(_read_dataset, name, data, record)
        return StoredArray(name, data.shape, read, axes=partial(_axes, data.shape, record))
    if record.class_name not in ("tensor", "sptensor"):
        return None
    shape = tuple(int(size) for size in numbers(record.fields["size"]).ravel())
    if record.class_name == "tensor":
        # MATLAB drops trailing axes of length 1 from the data.
        return StoredArray(name, shape, lambda: numbers(data).reshape(shape, order="F"))
    return StoredArray(name, shape, partial(_read_sparse, shape, record))


def _read_sparse(shape: Shape, record: Record) -> CooTensor:
    """A Tensor Toolbox sptensor, whose subscripts count from 1."""
    subscripts = numbers(record.fields["subs"]).reshape(-1, len(shape)).astype(float)
    return checked_coo(shape, subscripts, numbers(record.fields["vals"]).ravel(), base=1)


def _read_dataset(name: str, data: Numeric, record: Record) -> Array:
    """All data of a DataSet, with a warning if it marks some slices as excluded."""
    # Some versions of the DataSet call the field "includ".
    included = record.fields.get("include") or record.fields.get("includ")
    excluded = _exclusions(data.shape, included) if isinstance(included, Cells) else []
    if excluded:
        warn(
            f"the DataSet {name} marks rows as excluded, and they are loaded all the same: "
            + "; ".join(excluded),
            DataWarning,
        )
    return numbers(data)


def _axes(shape: Shape, record: Record) -> list[Axis]:
    """The axes of a DataSet.

    Its fields "label", "axisscale" and "title" are cells with a row for each mode. The first two
    have the values in column 0, and their name in column 1.
    """

    def item(field: str, mode: int, column: int = 0) -> Node:
        cells = record.fields.get(field)
        if not isinstance(cells, Cells) or not cells.shape or mode >= cells.shape[0]:
            return None
        position = mode + column * cells.shape[0]
        return cells.items[position] if position < len(cells.items) else None

    def texts(node: Node) -> list[str]:
        return [row.strip() for row in node.read()] if isinstance(node, Text) else []

    axes = []
    for mode, size in enumerate(shape):
        labels = texts(item("label", mode))
        scale = item("axisscale", mode)
        has_scale = isinstance(scale, Numeric) and math.prod(scale.shape) == size
        values = np.ravel(numbers(scale)) if has_scale else None
        # A scale that neither rises nor falls only numbers the slices, so text labels win.
        is_scale = values is not None and is_sorted(values.astype(float)) and np.ptp(values) > 0
        field = "axisscale"
        if len(labels) == size and not is_scale:
            field = "label"
            values = np.array(labels)
        names = [*texts(item("title", mode)), *texts(item(field, mode, column=1))]
        first_name = next((name for name in names if name), None)
        axes.append(Axis(first_name, values))
    return axes


def _exclusions(shape: Shape, included: Cells) -> list[str]:
    """For each mode in which a DataSet excludes some slices, a phrase that says which."""
    # The first column of the cell has, for each mode, the indices of the included slices.
    by_mode = included.items[: included.shape[0]]
    phrases = []
    for mode, (size, indices) in enumerate(zip(shape, by_mode, strict=False)):
        n_included = math.prod(indices.shape) if isinstance(indices, Numeric) else 0
        if 0 < n_included < size:
            ranges = _excluded_ranges(size, indices)
            phrases.append(f"{size - n_included} of {size} in mode {mode} (indices {ranges})")
    return phrases


def _excluded_ranges(size: int, included: Node) -> str:
    """The 0-based indices that are left out, such as "1, 4-7"."""
    indices = np.setdiff1d(np.arange(size), numbers(included).astype(int) - 1)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


class Model(NamedTuple):
    """A Tensor Toolbox ktensor or, without weights, the N-way Toolbox's cell of factors."""

    name: str
    weights: Node
    factors: Cells

    def read(self) -> tuple[Array | None, list[Array]]:
        weights = None if self.weights is None else numbers(self.weights).ravel()
        return weights, [numbers(item) for item in self.factors.items]


def models(name: str, node: Node) -> Iterator[Model]:
    """Every CP model in a variable, at any depth of cells and structs."""
    if isinstance(node, Record) and node.class_name == "ktensor":
        factors = node.fields.get("u")
        if isinstance(factors, Cells):
            yield Model(name, node.fields.get("lambda"), factors)
    elif isinstance(node, Cells) and _holds_factors(node):
        yield Model(name, None, node)
    elif isinstance(node, Cells) or (isinstance(node, Record) and node.class_name == "struct"):
        for child_name, child in _children(name, node):
            yield from models(child_name, child)


def _holds_factors(cells: Cells) -> bool:
    """Whether a cell is a list of non-empty matrices that have one number of columns."""
    shapes = _item_shapes(cells)
    return bool(shapes) and all(shape[1:] == shapes[0][1:2] and 0 not in shape for shape in shapes)


def numbers(node: Node) -> Array:
    """The dense array of a numeric node."""
    if not isinstance(node, Numeric):
        raise ValueError("an object in it has something else where numbers belong")
    return as_dense(node.read())
