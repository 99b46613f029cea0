"""Lists and dicts of arrays, and the refusal of everything that is neither those nor an array."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, MutableSequence, Sequence, Set, ValuesView
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array
from .._utils.validate import as_numbers, describe
from .coordinates import as_coordinates, objects
from .labels import shown
from .packages import packages_of

# The types that count as lists. They include the deque.
LISTS = MutableSequence | tuple
# NumPy's own limit on the number of dimensions.
_MAX_DEPTH = 64


class Items(NamedTuple):
    """The arrays in a container, with the keys of a dict."""

    values: Sequence[Any]
    keys: Sequence[Any] | None = None

    @property
    def coordinates(self) -> Array | None:
        """The keys as labels. Keys of mixed types stay objects, and are not turned into text."""
        if self.keys is None:
            return None
        is_uniform = len(set(map(type, self.keys))) == 1
        return as_coordinates(self.keys) if is_uniform else objects(self.keys)

    def name_of(self, container: str, position: int) -> str:
        """An item as the user would index it, such as Y[3] or Y['river']."""
        if self.keys is None:
            return f"{container}[{position}]"
        return f"{container}[{shown(self.keys[position])}]"


def items_of(value: Any) -> Items | None:
    """The items of a list, a dict of matrices, or a cell array from MATLAB. Otherwise None."""
    if isinstance(value, LISTS):
        return Items(value)
    if isinstance(value, ValuesView):
        return Items(list(value))
    if is_dict(value) and value and all(map(_is_matrix, value.values())):
        return Items(list(value.values()), list(value))
    if _is_cell_array(value):
        return Items(list(value.ravel()))
    return None


def is_dict(value: Any) -> bool:
    """Whether this is a dict, other than SciPy's DOK matrix, which derives from dict."""
    return isinstance(value, dict) and not hasattr(value, "shape")


def _is_matrix(value: Any) -> bool:
    return len(getattr(value, "shape", ())) == 2


def _is_cell_array(value: Any) -> bool:
    """Whether this is a vector of objects that are all sequences, as MATLAB's cells are loaded."""
    if not isinstance(value, np.ndarray) or value.dtype != object or value.squeeze().ndim != 1:
        return False
    return value.size > 0 and all(
        hasattr(item, "__len__") and not np.isscalar(item) for item in value.flat
    )


def refuse_non_array(name: str, value: Any) -> None:
    """Refuse a path, or a collection that is no stack of arrays, and say what to pass instead."""
    if is_dict(value) and value and not all(map(_is_matrix, value.values())):
        raise TypeError(_describe_unstackable_dict(name, value))
    if isinstance(value, str | os.PathLike):
        advice = "read the file with load_tensor, or a table with pandas.read_csv"
    elif isinstance(value, Iterator | Set):
        advice = f"pass a list, in the order that you mean, as in list({name})"
    elif "polars" in packages_of(value) and hasattr(value, "collect"):
        advice = f"pass {name}.collect()"
    elif hasattr(value, "keys") and not hasattr(value, "shape"):
        advice = _advice_on_collection(name, value)
    else:
        return
    raise TypeError(f"{name} must be an array, got {describe(value)}: {advice}")


def _advice_on_collection(name: str, value: Any) -> str:
    if "xarray" in packages_of(value):
        return f"pick one variable, or stack them all with {name}.to_dataarray()"
    return "pick one array from the collection, or read a file with load_tensor"


def _describe_unstackable_dict(name: str, items: dict[Any, Any]) -> str:
    """The message for a dict with a value that is not a matrix. It names the first such value."""
    key = next(key for key, item in items.items() if not _is_matrix(item))
    item = items[key]
    shape = tuple(getattr(item, "shape", ()))
    fault = f"has the shape {shape}" if shape else f"is of type {type(item).__name__}"
    advice = f"pick one array from it, or stack arrays of one shape as list({name}.values())"
    if len(shape) > 2:
        advice += ". Blocks that share a mode are fitted by cp_coupled, and preprocessed one by one"
    else:
        advice += ". The columns of a long table go to from_table"
    return (
        f"{name} must be an array or a dict of matrices, but {name}[{shown(key)}] {fault}: {advice}"
    )


def as_array(name: str, value: Any) -> Array:
    """Nested sequences of numbers, or whatever else NumPy converts, as an array."""
    _refuse_unknown_items(name, value)
    try:
        return as_numbers(name, value)
    except ValueError:
        if not _has_factors(value):
            raise
    raise TypeError(
        f"{name} must be data, but is a model with factors: pass its entries, as from "
        f"fastcp.CPModel({name}).to_tensor() or tensorly.tucker_to_tensor({name})"
    )


def _has_factors(value: Any) -> bool:
    """Whether this is a pair of weights or a core, and a list of matrices."""
    if not isinstance(value, tuple) or len(value) != 2 or not isinstance(value[1], LISTS):
        return False
    return len(value[1]) > 1 and all(map(_is_matrix, value[1]))


def _refuse_unknown_items(name: str, value: Any) -> None:
    """Refuse nested sequences whose first entry is no number, before NumPy goes through them all.

    Some containers give another of their kind for any index, and NumPy would take minutes to
    find that out.
    """
    item = value
    for depth in range(_MAX_DEPTH):
        if item is None or isinstance(item, Number | np.generic) or hasattr(item, "__array__"):
            return
        if isinstance(item, str | os.PathLike) and os.path.isfile(item):
            raise TypeError(
                f"{name} must hold arrays, but {name}{'[0]' * depth} is the name of a file: read "
                "each file first, with load_tensor or pandas.read_csv"
            )
        if isinstance(item, str | bytes | memoryview) or not hasattr(item, "__getitem__"):
            # NumPy stops at these at once, and the check of its result names the type.
            return
        try:
            if isinstance(item, Mapping):
                break
            item = item[0]
        except IndexError:
            return
        except (KeyError, TypeError, ValueError, NotImplementedError):
            break
    is_list = isinstance(value, LISTS)
    received = f"a list of {type(value[0]).__name__}" if is_list else type(value).__name__
    raise TypeError(
        f"{name} must be an array, a table, or a list or dict of those, got {received}: pass the "
        "numbers that it holds, as a NumPy array or a SciPy sparse matrix"
    )
