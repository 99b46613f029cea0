"""The Tensor Toolbox's text formats (tensor, matrix, sptensor and ktensor), and FROSTT's."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from .._utils.types import Array, Shape
from .._utils.validate import format_shape
from .._utils.warnings import DataWarning, warn
from .entry_list import CooTensor, checked_coo
from .text_reader import TextReader, open_text

_KINDS = ("tensor", "matrix", "sptensor", "ktensor")
_READ_AS_TABLE = (
    "read it with pandas.read_csv, and see docs/tables.md for a long table and for one matrix per "
    "sample"
)
_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}


def _read_kind(reader: TextReader) -> tuple[str, list[str]]:
    """The first word of the header, which is one of `_KINDS`, and the flags that follow it."""
    kind, *rest = (word.lower() for word in reader.words("the kind of tensor"))
    if kind == "facmatrix":
        # GenTen's name for a matrix.
        kind = "matrix"
    if kind not in _KINDS:
        is_text = kind.isprintable() and "\ufffd" not in kind
        found = "binary data"
        if is_text:
            found = f"{kind[:20]!r}. If it is a table: {_READ_AS_TABLE}"
        raise ValueError(
            "its format is none of .npy, .npz, MATLAB, HDF5, NetCDF, FROSTT, OpenFluor and Tensor "
            "Toolbox text, which begins with 'tensor', 'sptensor', 'ktensor' or 'matrix', not with "
            + found
        )
    return kind, rest


def read_tensor(
    path: str, index_base: int | None, sparse: bool, matrix_order: str | None
) -> Array | CooTensor:
    """Read a text file in the format that its first line shows. See `load_tensor` for options."""
    with open_text(path) as reader:
        first_line = " ".join(reader.peek()).lower()
        name = path.lower().removesuffix(".gz")
        _refuse_csv(first_line, name)
        begins_with_number = first_line.lstrip("+-.")[:1].isdecimal()
        if begins_with_number:
            # Any table of whole numbers could pass for FROSTT's format, so it must be asked for.
            if not (sparse or name.endswith(".tns")):
                raise ValueError(
                    "it is text that begins with numbers, not with a header. Pass sparse=True if "
                    "each line has an entry's indices and its value. For plain numbers use "
                    f"numpy.loadtxt. If it is a table with labels: {_READ_AS_TABLE}"
                )
            # An entry has at least three numbers, so a shorter line gives the order.
            if len(first_line.split()) < 3 and first_line.replace(" ", "").isdecimal():
                return _read_frostt_with_sizes(reader, index_base)
            return _read_frostt(reader, index_base)
        kind, flags = _read_kind(reader)
        if kind == "ktensor":
            raise ValueError("it holds a model (ktensor): use load_model")
        if kind == "matrix":
            return _read_matrix(reader, matrix_order)
        if kind == "tensor":
            return _read_dense(reader, "F")
        # What remains is an sptensor: its shape, its number of entries, and a line for each.
        shape = reader.shape()
        (count,) = reader.integers("the number of entries", 1)
        columns = len(shape) + 1
        numbers = reader.numbers(count * columns, f"a list of {count} entries", columns)
    rows = numbers.reshape(-1, columns)
    if index_base is None:
        stated = [_BASES[flag] for flag in flags if flag in _BASES]
        index_base = stated[0] if stated else _infer_base(shape, rows[:, :-1])
    return checked_coo(shape, rows[:, :-1], rows[:, -1], index_base)


def _refuse_csv(first_line: str, file_name: str) -> None:
    """Raise an error that points to pandas if the file looks like a table."""
    has_separators = first_line.isprintable() and ("," in first_line or ";" in first_line)
    looks_like_csv = has_separators or file_name.endswith((".csv", ".tsv"))
    if looks_like_csv and not file_name.endswith(".tns") and first_line.split()[0] not in _KINDS:
        raise ValueError(
            f"it is a table (CSV), which can hold a tensor in many ways: {_READ_AS_TABLE}"
        )


def _read_frostt(reader: TextReader, index_base: int | None) -> CooTensor:
    """FROSTT's format: on each line the indices and the value of one entry, with no header."""
    rows = reader.table()
    if rows.shape[1] < 3:
        raise ValueError(
            f"its lines have {rows.shape[1]} number(s), not 2 or more indices and a value"
        )
    subscripts = rows[:, :-1]
    base = _frostt_base(subscripts, index_base)
    # Each mode ends at its largest index. `checked_coo` will refuse NaN and huge indices.
    largest = np.where(subscripts < 2**53, subscripts, 0).max(axis=0)
    shape = tuple(max(int(index) + 1 - base, 1) for index in largest)
    return checked_coo(shape, subscripts, rows[:, -1], base)


def _frostt_base(subscripts: Array, index_base: int | None) -> int:
    """What the indices count from. FROSTT counts from 1, but some files count from 0."""
    if index_base is not None:
        return index_base
    return 0 if (subscripts == 0).any() else 1


def _read_frostt_with_sizes(reader: TextReader, index_base: int | None) -> CooTensor:
    """FROSTT's format after two lines: the order, perhaps with the count of entries, and sizes."""
    header = [int(word) for word in reader.words("the order")]
    order = header[0]
    n_entries = header[1] if len(header) > 1 else None
    if order < 2 or len(reader.peek()) != order:
        raise ValueError(
            f"its first line has {len(header)} number(s), which are not 2 or more indices "
            "and a value, nor the order of a tensor with the sizes on the next line"
        )
    shape = reader.integers("the sizes", order)
    rows = np.empty((0, order + 1))
    if n_entries != 0:
        reader.peek()
        rows = reader.table(order + 1)
    if n_entries is not None and n_entries != len(rows):
        raise ValueError(f"its header announces {n_entries} entries, but it has {len(rows)}")
    base = _frostt_base(rows[:, :-1], index_base)
    return checked_coo(shape, rows[:, :-1], rows[:, -1], base)


def _read_dense(reader: TextReader, order: Literal["C", "F"]) -> Array:
    shape = reader.shape()
    numbers = reader.numbers(math.prod(shape), f"a {format_shape(shape)} array")
    return numbers.reshape(shape, order=order)


def _read_matrix(reader: TextReader, order: str | None) -> Array:
    """A `matrix` file, which MATLAB lists by columns, and pyttb and GenTen by rows.

    With one number on each line, the only hint of the order is MATLAB's space after the sizes.
    """
    shape = reader.shape()
    like_matlab = reader.last_line.rstrip("\n").endswith(" ")
    is_vector = sum(size > 1 for size in shape) <= 1
    is_ambiguous = order is None and not is_vector and len(reader.peek()) == 1
    numbers = reader.numbers(math.prod(shape), f"a {format_shape(shape)} array")
    if is_ambiguous:
        order = "columns" if like_matlab else "rows"
        writer = "MATLAB" if like_matlab else "pyttb"
        warn(
            "the file does not tell whether its matrix is listed by columns, as MATLAB writes it, "
            f"or by rows, as pyttb and GenTen do. Its spacing is that of {writer}, so it is read "
            f"by {order}: pass matrix_order='rows' or 'columns' to say which is right",
            DataWarning,
        )
    return numbers.reshape(shape, order="F" if order == "columns" else "C")


def _infer_base(shape: Shape, subscripts: Array) -> int:
    """What an `sptensor` counts from: 0 if an index is 0, and otherwise 1.

    A warning is given unless an index equals its mode's size, which proves that it counts from 1.
    """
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
    """The weights and the factors in a `ktensor` file."""
    with open_text(path) as reader:
        kind, _ = _read_kind(reader)
        if kind != "ktensor":
            raise ValueError(f"it holds data ({kind}), not a model: use load_tensor")
        shape = reader.shape()
        (rank,) = reader.integers("the rank", 1)
        weights = reader.numbers(rank, "the weights")
        factors = [_read_factor(reader, mode, (size, rank)) for mode, size in enumerate(shape)]
    return weights, factors


def _read_factor(reader: TextReader, mode: int, shape: Shape) -> Array:
    if reader.words("a factor")[0].lower() not in ("matrix", "facmatrix"):
        raise ValueError(f"factor {mode} does not begin with 'matrix'")
    factor = _read_dense(reader, "C")
    if factor.shape != shape:
        raise ValueError(f"factor {mode} is not {format_shape(shape)}, as the header says")
    return factor
