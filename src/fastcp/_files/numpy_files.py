""".npy and .npz files. Each header is checked against the bytes that follow it."""

from __future__ import annotations

import math
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from .._inputs.foreign_sparse import as_sparse
from .._utils.sizes import check_memory, format_bytes
from .._utils.types import Array, Shape
from .._utils.validate import NUMERIC_KINDS, format_shape
from .catalogue import StoredArray, unreadable
from .entry_list import CooTensor, checked_coo

# The record that ends a zip archive: its signature, and the number of members.
_END_RECORD = struct.Struct("<4s6xH10x")
_END_SIGNATURE = b"PK\5\6"
_MAX_COUNTED_MEMBERS = 0xFFFF


def read_npy(path: str, mmap: bool) -> Array:
    with open(path, "rb") as file:
        shape, dtype = _header(file)
        _check_size(shape, dtype, os.path.getsize(path) - file.tell())
    if dtype.kind not in NUMERIC_KINDS:
        raise ValueError(f"it holds {dtype}, not numbers")
    if not mmap:
        check_memory("reading it whole, not with mmap=True,", math.prod(shape) * dtype.itemsize)
    return np.load(path, mmap_mode="r" if mmap else None, allow_pickle=False)


@contextmanager
def npz_arrays(path: str, kinds: str = NUMERIC_KINDS) -> Iterator[list[StoredArray]]:
    """Yield the arrays whose `dtype.kind` is among `kinds`, and those that cannot be read."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        arrays = [_array_of(archive, member, kinds) for member in members]
        yield [array for array in arrays if array is not None]


def _array_of(archive: zipfile.ZipFile, member: zipfile.ZipInfo, kinds: str) -> StoredArray | None:
    """A member of the archive, described by its header. None if its dtype is of another kind."""
    name = member.filename.removesuffix(".npy")
    try:
        with archive.open(member) as file:
            shape, dtype = _header(file)
    except (ValueError, zipfile.BadZipFile, zlib.error) as error:
        return unreadable(name, f"is truncated or damaged ({error})")
    if dtype.kind in kinds:
        return StoredArray(name, shape, partial(_read_member, archive, member))
    if dtype.hasobject and kinds == NUMERIC_KINDS:
        return unreadable(name, "holds pickled objects, which are never loaded")
    return None


def has_member(path: str, name: str) -> bool:
    with zipfile.ZipFile(path) as archive:
        return f"{name}.npy" in archive.namelist()


def verify_archive(path: str) -> None:
    """Raise an error unless the directory lists every member, and each has its checksum."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        for member in members:
            # zipfile compares the two copies of the name on opening, and the checksum at the end.
            with archive.open(member) as file:
                while file.read(2**20):
                    pass
    with open(path, "rb") as raw:
        raw.seek(-_END_RECORD.size, os.SEEK_END)
        signature, n_members = _END_RECORD.unpack(raw.read())
    # zipfile does not notice if a damaged length in the directory hides the members after it.
    if signature == _END_SIGNATURE and n_members != min(len(members), _MAX_COUNTED_MEMBERS):
        raise ValueError(f"it is damaged: it lists {len(members)} of its {n_members} members")


def sparse_content(path: str, arrays: list[StoredArray]) -> CooTensor | None:
    """The sparse tensor that an archive holds, or None if it is an ordinary archive of arrays.

    The layouts are those of pydata's `save_npz`, of SciPy's, and the three arrays `indices`,
    `values` and `shape`.
    """
    read: dict[str, Any] = {array.name: array.read for array in arrays}
    names = set(read)
    has_data_and_shape = {"data", "shape"} <= names
    if has_data_and_shape and "fill_value" in names and names & {"coords", "indptr"}:
        # This is pydata's layout, whose fill value SciPy would take for zero.
        if "coords" not in read or read["fill_value"]() != 0:
            raise ValueError(
                "it is a pydata array other than COO with a fill_value of 0: use sparse.load_npz"
            )
        shape = tuple(read["shape"]().tolist())
        return checked_coo(shape, read["coords"]().T, read["data"](), base=0)
    if has_data_and_shape and names & {"indptr", "row", "coords", "offsets"}:
        from scipy.sparse import load_npz

        tensor = as_sparse("it", load_npz(path))
        return CooTensor(tensor.shape, tensor.indices, tensor.values)
    has_dense_tensor = any(len(array.shape) > 2 for array in arrays)
    if has_dense_tensor or not {"indices", "values", "shape"} <= names:
        return None
    shape = tuple(read["shape"]().tolist())
    indices = read["indices"]()
    values = read["values"]()
    if indices.shape != (values.size, len(shape)):
        raise ValueError(
            f"its indices must be {values.size}×{len(shape)}, but are {format_shape(indices.shape)}"
        )
    return checked_coo(shape, indices, values.ravel(), base=0)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as file:
        _check_size(*_header(file), member.file_size - file.tell())
        check_memory(f"reading {member.filename}", member.file_size)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype[Any]]:
    version = npy.read_magic(file)
    read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _check_size(shape: Shape, dtype: np.dtype[Any], available: int) -> None:
    """Refuse pickled objects, and a header that claims more than the `available` bytes."""
    if dtype.hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize > available:
        raise ValueError(
            f"it is truncated, or its header is wrong: the header claims {format_shape(shape)} "
            f"of {dtype}, but only {format_bytes(available)} follow"
        )
