"""MATLAB files of version 7.3, which are HDF5, and plain HDF5 files. Read by h5py."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from .._inputs.encoding import encoding_of_hdf5
from .._utils.sizes import check_memory
from .._utils.types import Array, Shape
from .._utils.validate import NUMERIC_KINDS, format_shape
from .axes import as_text, kept_attributes
from .catalogue import Axis, StoredArray
from .entry_list import CooTensor, checked_coo
from .formats import hdf5_superblock_offset
from .matlab_tree import Cells, Node, Numeric, Record, Text, Unreadable, classdef_object

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
# The nesting that is followed is limited, since links and references can form cycles.
_MAX_DEPTH = 16
# The value of the attribute MATLAB_object_decode for an object of a classdef class.
_CLASSDEF_CODE = 3
# The first 12 bytes of a superblock: after the signature its version, and last its consistency
# flags. In version 3, bit 0 of the flags is set while the file is open for writing.
_SUPERBLOCK_START = struct.Struct("8xB2xB")
_OPEN_FOR_WRITING = 0b1


@contextmanager
def opened(path: str) -> Iterator[Any]:
    """Yield the file as an `h5py.File`. One that is in use is not reported as damaged."""
    try:
        import h5py
    except ImportError as error:
        message = f"{path} is HDF5 (MATLAB v7.3), which needs h5py: pip install h5py"
        raise ImportError(message) from error
    try:
        file = h5py.File(path, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError) or _is_marked_as_open(path):
            raise ValueError(f"it is locked, as by a process that writes it ({error})") from error
        # HDF5's own complaints about the content of a file have no errno.
        if error.errno is not None:
            raise ValueError(f"the system cannot lock or read it ({error})") from error
        raise
    with file:
        yield file


def _is_marked_as_open(path: str) -> bool:
    """Whether the file's superblock says that it is open for writing.

    This mark is the only sign of a writer that holds no lock, as in HDF5's single-writer,
    multiple-reader mode, or that has crashed. h5py then raises an OSError without an errno.
    """
    offset = hdf5_superblock_offset(path)
    if offset is None:
        return False
    with open(path, "rb") as file:
        file.seek(offset)
        start = file.read(_SUPERBLOCK_START.size)
    if len(start) < _SUPERBLOCK_START.size:
        return False
    version, flags = _SUPERBLOCK_START.unpack(start)
    return bool(version == 3 and flags & _OPEN_FOR_WRITING)


def plain_arrays(file: Any, name: str | None) -> list[StoredArray]:
    """The dataset called `name`, if there is one, and otherwise all numeric datasets.

    The name is looked up directly, which finds links and absolute paths that a visit would miss.
    """
    found = []

    def visit(name: str, item: Any) -> None:
        # h5py has no dtype for some of HDF5's types.
        with suppress(TypeError, ValueError):
            if getattr(item, "shape", None) is not None and item.dtype.kind in NUMERIC_KINDS:
                read = partial(_read_plain, item)
                found.append(StoredArray(name, item.shape, read, axes=partial(_axes, item)))

    if name:
        visit(name, file.get(name))
    if not found:
        file.visititems(visit)
    return found


def _read_plain(dataset: Any) -> Array:
    """A dataset's values, with NaN for missing ones, and with any scale and offset applied."""
    values = _read_whole(dataset)
    encoding = encoding_of_hdf5(dataset)
    if encoding is None:
        return values
    check_memory(f"decoding {dataset.name}", values.size * (values.itemsize + 10))
    return encoding.decode(values, keep_integers=True)


def _axes(dataset: Any) -> list[Axis]:
    axes = []
    for dimension, size in zip(dataset.dims, dataset.shape, strict=True):
        axis = _axis(dimension)
        if axis.scale is not None:
            # Along an unlimited dimension a variable may end before its scale does.
            axis = axis._replace(scale=axis.scale[:size])
        axes.append(axis)
    return axes


def _axis(dimension: Any) -> Axis:
    """The name and the coordinates of an HDF5 dimension, from its first scale."""
    if not len(dimension):
        return Axis(dimension.label or None)
    scale = dimension[0]
    own_name = as_text(scale.attrs.get("NAME", ""))
    # NetCDF-4 gives a dimension without coordinates a dummy scale, which it marks in this way.
    is_dummy = own_name.startswith("This is a netCDF dimension")
    if is_dummy:
        own_name = ""
    dataset_name = scale.name.rpartition("/")[2]
    name = dimension.label or own_name or dataset_name
    if is_dummy or not scale.id.get_storage_size():
        return Axis(name)
    if scale.dtype.kind in NUMERIC_KINDS:
        return Axis(name, _read_plain(scale), kept_attributes(scale.attrs))
    texts: Any = _read_whole(scale)
    if texts.ndim > 1:
        # The labels are the rows of a character matrix, padded with zeros.
        texts = [row.tobytes().rstrip(b"\0") for row in texts]
    return Axis(name, np.array(list(map(as_text, texts))))


def matlab_variables(group: Any, depth: int = 0) -> dict[str, Node]:
    """The variables in a file, or the fields of a struct. Names with "#" are MATLAB's own."""
    import h5py

    variables = {}
    for name in group:
        is_hard_link = isinstance(group.get(name, getlink=True), h5py.HardLink)
        if is_hard_link and not name.startswith("#"):
            variables[name] = _node_or_unreadable(group, name, depth + 1)
    return variables


def _node_or_unreadable(group: Any, key: Any, depth: int) -> Node:
    """The node of a member, which `key` gives by name or by reference. Damage raises no error."""
    try:
        return _node(group[key], depth)
    except (OSError, KeyError, TypeError, ValueError) as error:
        return Unreadable(f"is damaged, or of a kind that h5py cannot read ({error})")


def _struct(class_name: str, group: Any, depth: int) -> Node:
    """A group as one struct, or as an array of structs.

    In an array of structs, every field is an array of references without a class of its own.
    """
    fields = matlab_variables(group, depth)
    columns = [
        node
        for name, node in fields.items()
        if isinstance(node, Cells) and "MATLAB_class" not in group[name].attrs
    ]
    if not columns or len(columns) < len(fields):
        return Record(class_name, fields)
    rows = zip(*(column.items for column in columns), strict=True)
    records: list[Node] = [Record(class_name, dict(zip(fields, row, strict=True))) for row in rows]
    return records[0] if len(records) == 1 else Cells(columns[0].shape, records, "()")


def _read_sparse(group: Any, shape: Shape, class_name: str) -> CooTensor:
    """A matrix in compressed sparse columns: their starts "jc", the rows "ir", and "data".

    A matrix of zeros has only "jc".
    """
    starts: Any = _read_whole(group["jc"]).astype(np.int64)
    columns = np.repeat(np.arange(shape[1]), starts[1:] - starts[:-1])
    if not len(columns):
        return CooTensor(shape, np.empty((0, 2), int), np.empty(0))
    rows = _read_whole(group["ir"]).astype(np.int64)
    values = _read_matlab(group["data"], class_name)
    count = len(columns)
    return checked_coo(shape, np.stack([rows[:count], columns], axis=1), values[:count], base=0)


def _node(item: Any, depth: int) -> Node:
    """The MATLAB value that an HDF5 dataset or group stands for. No numeric array is read yet."""
    name = item.attrs.get("MATLAB_class", "")
    class_name = name.decode() if isinstance(name, bytes) else str(name)
    if depth > _MAX_DEPTH:
        return None
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        return Numeric(shape, partial(_read_sparse, item, shape, class_name), is_sparse=True)
    if item.attrs.get("MATLAB_object_decode") == _CLASSDEF_CODE:
        return classdef_object(class_name)
    is_group = not hasattr(item, "dtype")
    if is_group:
        return _struct(class_name, item, depth)
    is_numeric = class_name in _NUMERIC_CLASSES
    if item.attrs.get("MATLAB_empty"):
        return Numeric((0, 0), partial(np.empty, (0, 0))) if is_numeric else None
    if item.dtype.kind == "O":
        # A cell array is stored as references to its items.
        items = [_node_or_unreadable(item.file, link, depth + 1) for link in _read_whole(item).flat]
        return Cells(item.shape[::-1], items)
    if is_numeric or (not class_name and item.dtype.kind in NUMERIC_KINDS):
        return Numeric(item.shape[::-1], partial(_read_matlab, item, class_name))
    return Text(partial(_read_text, item)) if class_name == "char" else None


def _read_text(dataset: Any) -> list[str]:
    """The rows of a character array, which MATLAB stores as UTF-16 code units."""
    rows = np.atleast_2d(_read_whole(dataset).T).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace") for row in rows]


def _read_matlab(dataset: Any, class_name: str) -> Array:
    """A numeric or logical array, with the type and the axes that it has in MATLAB."""
    values = _read_whole(dataset)
    if values.dtype.names == ("real", "imag"):
        parts = values
        values = parts["real"].astype(np.result_type(parts["real"], np.complex64))
        values.imag = parts["imag"]
    # MATLAB writes in Fortran order, so HDF5 sees the axes reversed.
    return (values.astype(bool) if class_name == "logical" else values).T


def _read_whole(dataset: Any) -> Array:
    """A dataset's stored values, after checks that it has any and that they fit in memory."""
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    shape = format_shape(dataset.shape)
    if size and not dataset.is_virtual and not dataset.id.get_storage_size():
        raise ValueError(f"it claims that {dataset.name} is {shape}, but stores no data for it")
    check_memory(f"reading {dataset.name} ({shape}) whole, not passing the h5py dataset,", size)
    try:
        return np.asarray(dataset[()])
    except OSError as error:
        if missing := _missing_filters(dataset):
            raise ValueError(
                f"{dataset.name} needs a plugin for HDF5 filter {missing[0]}: "
                "import hdf5plugin first, or set HDF5_PLUGIN_PATH"
            ) from error
        raise


def _missing_filters(dataset: Any) -> list[int]:
    """The codes of the dataset's compression filters that this installation of HDF5 lacks."""
    from h5py import h5z

    properties = dataset.id.get_create_plist()
    codes = (properties.get_filter(place)[0] for place in range(properties.get_nfilters()))
    return [code for code in codes if not h5z.filter_avail(code)]
