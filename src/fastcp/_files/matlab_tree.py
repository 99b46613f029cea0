"""MATLAB variables, whichever file format they came from, and the tensors among them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .._utils.types import Array, Shape
from .._utils.warnings import DataWarning, warn
from .catalogue import Entry
from .sparse import Listed, listed


class Numeric(NamedTuple):
    """An array, with its axes as MATLAB shows them."""

    shape: Shape
    read: Callable[[], Array]


class Record(NamedTuple):
    """A struct, or an object of a class."""

    class_name: str
    fields: Mapping[str, Node]


class Cells(NamedTuple):
    """A cell array, or with brackets "()" an array of structs. Items are in MATLAB's order."""

    shape: Shape
    items: list[Node]
    brackets: str = "{}"


# None stands for anything else, such as text.
Node: TypeAlias = Numeric | Record | Cells | None


def entries(name: str, node: Node) -> Iterator[Entry]:
    """Every numeric array in a variable, named as in MATLAB."""
    if isinstance(node, Numeric):
        yield Entry(name, *node)
    elif isinstance(node, Cells):
        for place, item in enumerate(node.items, 1):
            yield from entries(f"{name}{node.brackets[0]}{place}{node.brackets[1]}", item)
    elif isinstance(node, Record):
        if (entry := _tensor_object(name, node)) is not None:
            yield entry
        else:
            for field, value in node.fields.items():
                yield from entries(f"{name}.{field}", value)


def _tensor_object(name: str, record: Record) -> Entry | None:
    data = record.fields.get("data")
    if record.class_name == "dataset" and isinstance(data, Numeric):
        return Entry(name, data.shape, partial(_read_dataset, name, data, record))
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
    return data.read()


def _exclusions(shape: Shape, included: Cells) -> list[str]:
    """What is left out, for each mode that has lost some of its rows."""
    lists = included.items[: included.shape[0]]
    counts = [math.prod(item.shape) if isinstance(item, Numeric) else 0 for item in lists]
    return [
        f"{size - count} of {size} in mode {mode} (indices {_runs(size, item)})"
        for mode, (size, count, item) in enumerate(zip(shape, counts, lists, strict=False))
        if 0 < count < size
    ]


def _runs(size: int, included: Node) -> str:
    """The 0-based indices that are left out, such as "1, 4-7"."""
    indices = np.setdiff1d(np.arange(size), numbers(included).astype(int) - 1)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def kruskal_models(variables: Mapping[str, Node]) -> dict[str, tuple[Array, list[Array]]]:
    """The weights and factors of each Tensor Toolbox ktensor, by name."""
    return {
        name: (numbers(node.fields["lambda"]).ravel(), [numbers(item) for item in cells.items])
        for name, node in variables.items()
        if isinstance(node, Record) and node.class_name == "ktensor"
        if isinstance(cells := node.fields["u"], Cells)
    }


def numbers(node: Node) -> Array:
    if not isinstance(node, Numeric):
        raise ValueError("an object in it has something else where numbers belong")
    return node.read()
