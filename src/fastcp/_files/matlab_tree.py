"""MATLAB variables, whichever file format they came from, and the tensors among them."""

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
from .catalogue import Axis, Entry, unreadable
from .entry_list import Listed, as_dense, listed


class Numeric(NamedTuple):
    """An array, with its axes as MATLAB shows them."""

    shape: Shape
    read: Callable[[], Any]
    # If the array is sparse, `read` gives a `Listed`.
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


def entries(name: str, node: Node) -> Iterator[Entry]:
    """Every numeric array in a variable, named as in MATLAB."""
    if isinstance(node, Numeric):
        yield Entry(name, node.shape, node.read, is_secondary=node.is_sparse)
    elif isinstance(node, Unreadable):
        yield unreadable(name, *node)
    elif isinstance(node, Record) and (entry := _checked_object(name, node)) is not None:
        yield entry
    elif isinstance(node, Record | Cells):
        if isinstance(node, Cells):
            yield from _stack(name, node)
        for part in _children(name, node):
            yield from entries(*part)


def _children(name: str, node: Record | Cells) -> Iterator[tuple[str, Node]]:
    """The fields of a struct or the items of a cell, each with its name in MATLAB's syntax."""
    if isinstance(node, Record):
        return ((f"{name}.{field}", value) for field, value in node.fields.items())
    left, right = node.brackets[0], node.brackets[1]
    return ((f"{name}{left}{place}{right}", item) for place, item in enumerate(node.items, 1))


def _item_shapes(cells: Cells) -> list[Shape]:
    """The shapes of a cell's items, if it is a row or column of two or more dense arrays."""
    arrays = [item for item in cells.items if isinstance(item, Numeric) and not item.is_sparse]
    is_list = 1 < len(arrays) == len(cells.items) == max(cells.shape)
    return [item.shape for item in arrays] if is_list else []


def _stack(name: str, cells: Cells) -> Iterator[Entry]:
    """The entry for a whole cell: equal arrays stacked along a new first axis, or a ragged list."""
    shapes = _item_shapes(cells)
    if not shapes or sum(size > 1 for size in shapes[0]) < 2:
        return

    def read_items() -> list[Array]:
        return [numbers(item) for item in cells.items]

    other = next((place for place, shape in enumerate(shapes) if shape != shapes[0]), None)
    if other is None:
        shape = (len(shapes), *shapes[0])
        yield Entry(name, shape, lambda: np.stack(read_items()), is_secondary=True)
    elif all(len(shape) == 2 for shape in shapes):
        shape = (len(shapes), *map(max, zip(*shapes, strict=True)))
        yield Entry(name, shape, read_items, is_secondary=True, is_ragged=True)
    else:
        first = format_shape(shapes[0])
        sizes = f"item 1 is {first} and item {other + 1} is {format_shape(shapes[other])}"
        yield unreadable(name, f"cannot be stacked, since {sizes}")


def _checked_object(name: str, record: Record) -> Entry | None:
    try:
        return _tensor_object(name, record)
    except (KeyError, ValueError):
        return unreadable(name, f"is a {record.class_name} without the fields that it should have")


def _tensor_object(name: str, record: Record) -> Entry | None:
    """The entry for a PLS_Toolbox DataSet or a Tensor Toolbox tensor, and otherwise None."""
    data = record.fields.get("data")
    if record.class_name == "dataset" and isinstance(data, Numeric):
        read = partial(_read_dataset, name, data, record)
        return Entry(name, data.shape, read, axes=partial(_axes, data.shape, record))
    if record.class_name not in ("tensor", "sptensor"):
        return None
    shape = tuple(int(size) for size in numbers(record.fields["size"]).ravel())
    if record.class_name == "tensor":
        # MATLAB drops trailing axes of length 1 from the data.
        return Entry(name, shape, lambda: numbers(data).reshape(shape, order="F"))
    return Entry(name, shape, partial(_read_sparse, shape, record))


def _read_sparse(shape: Shape, record: Record) -> Listed:
    subscripts = numbers(record.fields["subs"]).reshape(-1, len(shape)).astype(float)
    return listed(shape, subscripts, numbers(record.fields["vals"]).ravel(), base=1)


def _read_dataset(name: str, data: Numeric, record: Record) -> Array:
    included = record.fields.get("include") or record.fields.get("includ")
    if isinstance(included, Cells) and (excluded := _exclusions(data.shape, included)):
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
        return next(iter(cells.items[mode + column * cells.shape[0] :]), None)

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
        field = "label" if len(labels) == size and not is_scale else "axisscale"
        names = [*texts(item("title", mode)), *texts(item(field, mode, 1))]
        name = next(filter(None, names), None)
        axes.append(Axis(name, np.array(labels) if field == "label" else values))
    return axes


def _exclusions(shape: Shape, included: Cells) -> list[str]:
    """For each mode in which a DataSet excludes some slices, a phrase that says which."""
    lists = included.items[: included.shape[0]]
    counts = [math.prod(item.shape) if isinstance(item, Numeric) else 0 for item in lists]
    return [
        f"{size - count} of {size} in mode {mode} (indices {_excluded_ranges(size, item)})"
        for mode, (size, count, item) in enumerate(zip(shape, counts, lists, strict=False))
        if 0 < count < size
    ]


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
        if isinstance(cells := node.fields.get("u"), Cells):
            yield Model(name, node.fields.get("lambda"), cells)
    elif isinstance(node, Cells) and _holds_factors(node):
        yield Model(name, None, node)
    elif isinstance(node, Cells) or (isinstance(node, Record) and node.class_name == "struct"):
        for part in _children(name, node):
            yield from models(*part)


def _holds_factors(cells: Cells) -> bool:
    """Whether a cell is a list of non-empty matrices that have one number of columns."""
    shapes = _item_shapes(cells)
    return bool(shapes) and all(shape[1:] == shapes[0][1:2] and 0 not in shape for shape in shapes)


def numbers(node: Node) -> Array:
    """The dense array of a numeric node."""
    if not isinstance(node, Numeric):
        raise ValueError("an object in it has something else where numbers belong")
    return as_dense(node.read())
