"""MATLAB files of versions 4 to 7, read by SciPy.

Versions 5 to 7 share one format, so `file_format` is "v4" or "v5". Variables are returned as the
`Node`s of `matlab_tree.py`, where None stands for a value without numbers.
"""

from __future__ import annotations

import io
import math
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import IO, Any

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabOpaque

from .._utils.types import Array, Shape
from .._utils.validate import NUMERIC_KINDS, format_shape
from .entry_list import CooTensor
from .matlab_check import check_structure
from .matlab_split import HEADER_BYTES, single_variables, variable_spans
from .matlab_tree import Cells, Node, Numeric, Record, Text, Unreadable, classdef_object
from .text_reader import MAX_COMPRESSION_RATIO

Source = str | io.BytesIO


def _load(source: Source, names: list[str] | None, **options: Any) -> dict[str, Any]:
    """SciPy's `loadmat` for the named variables, or for all, after a check of their structure."""
    with open(source, "rb") if isinstance(source, str) else nullcontext(source) as file:
        file.seek(0)
        # SciPy takes a file with a zero among its first bytes for version 4, which it reads safely.
        if 0 not in file.read(4):
            check_structure(file, names)
    # SciPy warns of variables that may be of no concern here. In place of a variable that it cannot
    # read it returns the error as a string, which `_node` reports.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = loadmat(source, appendmat=False, variable_names=names, **options)
    return {name: value for name, value in variables.items() if name and not name.startswith("__")}


def verify_variables(path: str, names: list[str] | None) -> None:
    """Raise ValueError if a variable of a v5 file is malformed, or fails its checksum."""
    _check_sizes(path, "v5")
    with open(path, "rb") as file:
        check_structure(file, names, verify_checksums=True)


def read_fields(path: str, names: list[str] | None = None) -> dict[str, Any]:
    """The variables of a v5 file as SciPy gives them."""
    _check_sizes(path, "v5")
    return _load(path, names)


def read_variables(path: str, file_format: str, wanted: str | None) -> dict[str, Node]:
    """The variable called `wanted` if there is one, and otherwise all variables.

    If SciPy fails on a v5 file, its variables are read one at a time, so that one that is damaged
    does not hide the others. A file that is truncated, or claims an impossible size, is refused as
    a whole.
    """
    _check_sizes(path, file_format)
    try:
        variables = _variables(path, [wanted]) if wanted else {}
        return variables or _variables(path, None)
    except MemoryError:
        raise
    except Exception:
        if file_format == "v4":
            raise
    with open(path, "rb") as file:
        variables = {}
        for source in single_variables(file, os.path.getsize(path)):
            variables |= _single_variable(source)
        return variables


def _variables(source: Source, names: list[str] | None) -> dict[str, Node]:
    variables = {}
    for name, value in _load(source, names).items():
        # SciPy does not list an opaque object under its name, which is in one of its fields.
        true_name = _opaque_field(value, "s0") or name
        load_typed = cache(partial(_load_in_matlab_types, source, name))
        variables[true_name] = _node(value, load_typed)
    return variables


def _single_variable(source: io.BytesIO) -> dict[str, Node]:
    """The node of a file's only variable by its name. It is `Unreadable` if SciPy fails on it."""
    try:
        return _variables(source, None)
    except Exception as error:
        problem = f"is truncated or damaged ({type(error).__name__}: {error})"
        described = _listed_variables(source) or [("a variable", (), "")]
        return {name: Unreadable(problem, shape) for name, shape, _ in described}


def _load_in_matlab_types(source: Source, name: str) -> Any:
    # `mat_dtype` drops imaginary parts, so this result is used only for what loads as integers.
    return _load(source, [name], mat_dtype=True)[name]


def _opaque_field(value: Any, *fields: str) -> str:
    """The text in the first of `fields` that an opaque object has, or "".

    SciPy's releases differ in what they call the fields for an object's name and class.
    """
    if not isinstance(value, MatlabOpaque):
        return ""
    for field in fields:
        if field in (value.dtype.names or ()) and value.size:
            text = value[field].flat[0]
            return text.decode() if isinstance(text, bytes) else str(text)
    return ""


def _as_coo(matrix: Any) -> CooTensor:
    if matrix.format == "csc":
        # SciPy's compiled conversion trusts the indices, and damaged ones could crash it.
        matrix.check_format(full_check=True)
    entries = matrix.tocoo()
    return CooTensor(matrix.shape, np.stack([entries.row, entries.col], axis=1), entries.data)


def _node(value: Any, load_typed: Callable[[], Any]) -> Node:
    """The node for a value that SciPy has loaded.

    MATLAB stores doubles that are whole numbers as integers, and SciPy returns them so.
    `load_typed` loads the same value again in the type that it has in MATLAB.
    """
    if isinstance(value, str):
        return Unreadable(f"is damaged ({value})")
    if isinstance(value, MatlabOpaque):
        return classdef_object(_opaque_field(value, "s2", "_Class"))
    if hasattr(value, "tocoo"):
        return Numeric(value.shape, partial(_as_coo, value), is_sparse=True)
    if not isinstance(value, np.ndarray) or isinstance(value, MatlabFunction):
        return None
    if value.dtype.kind in "iu":
        return Numeric(value.shape, load_typed)
    if value.dtype.kind in NUMERIC_KINDS:
        return Numeric(value.shape, lambda: value)
    if value.dtype.kind == "U":
        return Text(lambda: value.ravel().tolist())
    if value.dtype.kind != "O" and not value.dtype.names:
        return None

    def item(*keys: Any) -> Node:
        return _node(_descend(value, keys), lambda: _descend(load_typed(), keys))

    # MATLAB numbers the items of an array in Fortran order.
    places = [place[::-1] for place in np.ndindex(value.shape[::-1])]
    if not value.dtype.names:
        return Cells(value.shape, [item(place) for place in places])
    class_name = getattr(value, "classname", "struct")
    records: list[Node] = [
        Record(class_name, {field: item(field, place) for field in value.dtype.names})
        for place in places
    ]
    # An array of structs is held like a cell array, but MATLAB indexes it with round brackets.
    return records[0] if len(records) == 1 else Cells(value.shape, records, "()")


def _descend(value: Any, keys: tuple[Any, ...]) -> Array:
    """The part of a nested value at ``value[keys[0]][keys[1]]…``."""
    for key in keys:
        value = value[key]
    return value


def _check_sizes(path: str, file_format: str) -> None:
    """Refuse a file whose variables claim more bytes than it has, before any are allocated."""
    size = os.path.getsize(path)
    with open(path, "rb") as file:
        if file_format == "v5":
            ends = [HEADER_BYTES, *(stop for _, stop in variable_spans(file, size))]
            if ends[-1] != size:
                cause = f"its last variable does not end at byte {size}"
                raise ValueError(f"it is truncated or damaged: {cause}")
        described = _listed_variables(file)
    for name, shape, class_name in described:
        # The shape of a sparse matrix says nothing of its bytes. SciPy lists one of Booleans as
        # "logical", like a dense one.
        may_be_sparse = class_name in ("sparse", "logical")
        if not may_be_sparse and not 0 <= math.prod(shape) <= size * MAX_COMPRESSION_RATIO:
            claim = f"{name} is {format_shape(shape)}"
            raise ValueError(f"it claims that {claim}, impossible in {size} bytes")


def _listed_variables(file: IO[bytes]) -> list[tuple[str, Shape, str]]:
    """The name, shape and class of each variable, or nothing if SciPy cannot list them."""
    file.seek(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return list(whosmat(file))
    except Exception:
        # SciPy cannot list a file with objects of MATLAB's newer classes, yet reads the rest.
        return []
