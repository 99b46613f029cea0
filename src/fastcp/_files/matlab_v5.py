"""MATLAB files of versions 5 to 7, read by SciPy."""

from __future__ import annotations

import math
import os
import struct
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from .._utils.types import Array, Shape
from .._utils.validate import NUMERIC_KINDS, format_shape
from .matlab_tree import Cells, Node, Numeric, Record
from .text_reader import MOST_COMPRESSION

_HEADER_BYTES = 128


def read_fields(path: str, names: list[str] | None = None) -> dict[str, Any]:
    """The variables as SciPy gives them."""
    _check_sizes(path)
    with open(path, "rb") as file, warnings.catch_warnings():
        # SciPy announces a coming change in the class of sparse matrices, which we skip.
        warnings.simplefilter("ignore", DeprecationWarning)
        variables = loadmat(file, variable_names=names)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def read_variables(path: str) -> dict[str, Node]:
    return {
        name: _node(value, cache(partial(_with_matlab_types, path, name)))
        for name, value in read_fields(path).items()
    }


def _with_matlab_types(path: str, name: str) -> Any:
    # This option drops imaginary parts, with a warning, so it serves for integers only.
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return loadmat(file, variable_names=[name], mat_dtype=True)[name]


def _node(value: Any, typed: Callable[[], Any]) -> Node:
    """`typed` gives the same value in MATLAB's own type: it stores whole doubles as integers."""
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabOpaque | MatlabFunction):
        return None
    if value.dtype.kind in NUMERIC_KINDS:
        return Numeric(value.shape, typed if value.dtype.kind in "iu" else lambda: value)
    if value.dtype.kind != "O" and not value.dtype.names:
        return None

    def item(*keys: Any) -> Node:
        return _node(_descend(value, keys), lambda: _descend(typed(), keys))

    places = [place[::-1] for place in np.ndindex(value.shape[::-1])]
    if not value.dtype.names:
        return Cells(value.shape, [item(place) for place in places])
    class_name = getattr(value, "classname", "struct")
    records: list[Node] = [
        Record(class_name, {field: item(field, place) for field in value.dtype.names})
        for place in places
    ]
    return records[0] if len(records) == 1 else Cells(value.shape, records, "()")


def _descend(value: Any, keys: tuple[Any, ...]) -> Array:
    for key in keys:
        value = value[key]
    return value


def _check_sizes(path: str) -> None:
    """Refuse a false size before it is allocated."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        if _end_of_variables(file, size) != size:
            cause = f"its last variable does not end at byte {size}"
            raise ValueError(f"it is truncated or damaged: {cause}")
        listed = _listed_variables(file)
    for name, shape, kind in listed:
        if kind != "sparse" and not 0 <= math.prod(shape) <= size * MOST_COMPRESSION:
            claim = f"{name} is {format_shape(shape)}"
            raise ValueError(f"it claims that {claim}, impossible in {size} bytes")


def _end_of_variables(file: IO[bytes], size: int) -> int:
    """Where the variables end, by the lengths in their tags."""
    order = "<" if file.read(_HEADER_BYTES)[-2:] == b"IM" else ">"
    position = _HEADER_BYTES
    while position + 8 <= size:
        file.seek(position)
        position += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    return position


def _listed_variables(file: IO[bytes]) -> list[tuple[str, Shape, str]]:
    file.seek(0)
    try:
        return whosmat(file)
    except TypeError:
        # SciPy cannot list a file with objects of MATLAB's newer classes, yet reads the rest.
        return []
