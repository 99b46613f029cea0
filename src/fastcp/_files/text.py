"""The Tensor Toolbox's text formats (tensor, matrix, sptensor and ktensor), and FROSTT's."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from .._utils.types import Array, Shape
from .._utils.validate import format_shape
from .._utils.warnings import DataWarning, warn
from .entry_list import Listed, listed
from .text_reader import TextReader, open_text

_KINDS = ("tensor", "matrix", "sptensor", "ktensor")
_READ_AS_TABLE = (
    "read it with pandas.read_csv, and see docs/tables.md for a long table and for one matrix per "
    "sample"
)
_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}


def _kind(reader: TextReader) -> tuple[str, list[str]]:
    kind, *rest = (word.lower() for word in reader.words("the kind of tensor"))
    kind = "matrix" if kind == "facmatrix" else kind
    if kind not in _KINDS:
        is_text = kind.isprintable() and "\ufffd" not in kind
        came = repr(kind[:20]) if is_text else "binary data"
        raise ValueError(
            "its format is none of .npy, .npz, MATLAB, HDF5, NetCDF, FROSTT, OpenFluor and Tensor "
            "Toolbox text, which begins with 'tensor', 'sptensor', 'ktensor' or 'matrix', not with "
            + (f"{came}. If it is a table: {_READ_AS_TABLE}" if is_text else came)
        )
    return kind, rest


def read_tensor(
    path: str, index_base: int | None, sparse: bool, matrix_order: str | None
) -> Array | Listed:
    with open_text(path) as reader:
        first, name = " ".join(reader.peek()).lower(), path.lower().removesuffix(".gz")
        separated = (first.isprintable() and ("," in first or ";" in first)) or name.endswith(
            (".csv", ".tsv")
        )
        if separated and not name.endswith(".tns") and first.split()[0] not in _KINDS:
            raise ValueError(
                f"it is a table (CSV), which can hold a tensor in many ways: {_READ_AS_TABLE}"
            )
        if first.lstrip("+-.")[:1].isdecimal():
            # Any table of whole numbers could pass for such a list.
            if not (sparse or name.endswith(".tns")):
                raise ValueError(
                    "it is text that begins with numbers, not with a header. Pass sparse=True if "
                    "each line has an entry's indices and its value. For plain numbers use "
                    f"numpy.loadtxt. If it is a table with labels: {_READ_AS_TABLE}"
                )
            is_sized = len(first.split()) < 3 and first.replace(" ", "").isdecimal()
            return (_with_sizes if is_sized else _headerless)(reader, index_base)
        kind, flags = _kind(reader)
        if kind == "ktensor":
            raise ValueError("it holds a model (ktensor): use load_model")
        if kind != "sptensor":
            return _lone_matrix(reader, matrix_order) if kind == "matrix" else _dense(reader, "F")
        shape = reader.shape()
        (count,), columns = reader.integers("the number of entries", 1), len(shape) + 1
        numbers = reader.numbers(count * columns, f"a list of {count} entries", columns)
    rows = numbers.reshape(-1, columns)
    if index_base is None:
        stated = [_BASES[flag] for flag in flags if flag in _BASES]
        index_base = stated[0] if stated else _infer_base(shape, rows[:, :-1])
    return listed(shape, rows[:, :-1], rows[:, -1], index_base)


def _headerless(reader: TextReader, index_base: int | None) -> Listed:
    """FROSTT's format. It counts from 1, but files that count from 0 are about too."""
    rows = reader.table()
    if rows.shape[1] < 3:
        raise ValueError(
            f"its lines have {rows.shape[1]} number(s), not 2 or more indices and a value"
        )
    subscripts = rows[:, :-1]
    base = int(not (subscripts == 0).any()) if index_base is None else index_base
    largest = np.where(subscripts < 2**53, subscripts, 0).max(axis=0)
    return listed(tuple(max(int(n) + 1 - base, 1) for n in largest), subscripts, rows[:, -1], base)


def _with_sizes(reader: TextReader, index_base: int | None) -> Listed:
    """FROSTT's format after two lines: the order, perhaps with the count of entries, and sizes."""
    order, *count = map(int, reader.words("the order"))
    if order < 2 or len(reader.peek()) != order:
        raise ValueError(
            f"its first line has {1 + len(count)} number(s), which are not 2 or more indices "
            "and a value, nor the order of a tensor with the sizes on the next line"
        )
    shape, rows = reader.integers("the sizes", order), np.empty((0, order + 1))
    if count != [0]:
        reader.peek()
        rows = reader.table(order + 1)
    if count and count != [len(rows)]:
        raise ValueError(f"its header announces {count[0]} entries, but it has {len(rows)}")
    base = int(not (rows[:, :-1] == 0).any()) if index_base is None else index_base
    return listed(shape, rows[:, :-1], rows[:, -1], base)


def _dense(reader: TextReader, order: Literal["C", "F"]) -> Array:
    shape = reader.shape()
    numbers = reader.numbers(math.prod(shape), f"a {format_shape(shape)} array")
    return numbers.reshape(shape, order=order)


def _lone_matrix(reader: TextReader, order: str | None) -> Array:
    """With one number on each line, only MATLAB's space after the sizes hints at the order."""
    shape = reader.shape()
    like_matlab = reader.last_line.rstrip("\n").endswith(" ")
    is_open = order is None and sum(size > 1 for size in shape) > 1 and len(reader.peek()) == 1
    numbers = reader.numbers(math.prod(shape), f"a {format_shape(shape)} array")
    if is_open:
        order, writer = ("columns", "MATLAB") if like_matlab else ("rows", "pyttb")
        warn(
            "the file does not tell whether its matrix is listed by columns, as MATLAB writes it, "
            f"or by rows, as pyttb and GenTen do. Its spacing is that of {writer}, so it is read "
            f"by {order}: pass matrix_order='rows' or 'columns' to say which is right",
            DataWarning,
        )
    return numbers.reshape(shape, order="F" if order == "columns" else "C")


def _infer_base(shape: Shape, subscripts: Array) -> int:
    if (subscripts == 0).any():
        return 0
    if subscripts.size and not (subscripts == shape).any():
        warn(
            "the indices fit counting from 1, as the Tensor Toolbox does, and from 0, as GenTen "
            "does. They are counted from 1: pass index_base to say which is right",
            DataWarning,
        )
    return 1


def read_model(path: str) -> tuple[Array, list[Array]]:
    with open_text(path) as reader:
        if (kind := _kind(reader)[0]) != "ktensor":
            raise ValueError(f"it holds data ({kind}), not a model: use load_tensor")
        shape = reader.shape()
        weights = reader.numbers(reader.integers("the rank", 1)[0], "the weights")
        factors = [_factor(reader, mode, (size, len(weights))) for mode, size in enumerate(shape)]
    return weights, factors


def _factor(reader: TextReader, mode: int, shape: Shape) -> Array:
    if reader.words("a factor")[0].lower() not in ("matrix", "facmatrix"):
        raise ValueError(f"factor {mode} does not begin with 'matrix'")
    factor = _dense(reader, "C")
    if factor.shape != shape:
        raise ValueError(f"factor {mode} is not {format_shape(shape)}, as the header says")
    return factor
