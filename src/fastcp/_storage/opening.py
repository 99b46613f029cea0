"""From what the user passed as `Y` and `mask` to the storage that serves it."""

from __future__ import annotations

import math
import os
import sys
from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import (
    as_numbers,
    axes_in_order,
    check_numeric,
    check_shape,
    describe,
    dims_of,
    is_masked,
    warn_of_other_coordinates,
)
from .dense_blocks import DenseBlocks, check_dense_size
from .memory import MemoryTensor
from .reading import as_boolean
from .sources import check_still_mapped, file_mapping
from .sparse import SparseTensor, as_sparse, is_sparse, rearranged
from .tensor import Tensor
from .workspace import workspace_bytes


def checked_sources(Y: Any, mask: Any) -> tuple[Any, Any]:
    """The data and the mask as ndarrays, or as arrays that are read by slices."""
    source = unwrap("Y", Y)
    if sparse_source(Y) is not None:
        check_dense_size(source.shape, "a mask or entry_weights")
    shape = check_shape("Y", source.shape)
    if mask is not None:
        mask = unwrap_mask(mask, Y)
        if tuple(mask.shape) != shape:
            raise ValueError(f"mask must have the shape of Y, {shape}, got {tuple(mask.shape)}")
        if isinstance(mask, np.ma.MaskedArray):
            mask = mask.filled(0)
    return source, mask


def open_tensor(Y: Any, mask: Any = None, weighted: bool = False) -> Tensor:
    """Check shapes and types, and wrap the data. No entry of `Y` is read or copied.

    If `weighted`, the mask holds weights. See `weights.py`.
    """
    source, mask = checked_sources(Y, mask)
    if isinstance(source, np.ndarray):
        return _open_array(source, mask, weighted)
    if package_of(source) == "dask":
        from .cluster import open_dask

        if mask is not None and package_of(mask) != "dask" and _holds_h5py_lock():
            # Dask's threads would wait for the lock for ever.
            mask = np.asanyarray(mask)
        return open_dask(source, mask)
    from .disk import DiskTensor

    return DiskTensor(source, mask)


def _holds_h5py_lock() -> bool:
    """Whether this thread has h5py's global lock, as it does in a loop over a group's items."""
    lock = getattr(sys.modules.get("h5py._objects"), "phil", None)
    return getattr(lock, "_is_owned", lambda: False)()


def _open_array(source: Array, mask: Any, weighted: bool) -> Tensor:
    if is_masked(source):
        present = ~np.ma.getmaskarray(source)
        mask = present if mask is None else present & as_boolean(np.asarray(mask))
    values = np.asarray(source)
    mapped = file_mapping(values) is not None
    if mapped and not _fits_workspace(values, mask):
        from .disk import MappedTensor

        return MappedTensor(values, mask)
    observed = mask if mask is None or weighted else as_boolean(np.asarray(mask))
    if mapped or (observed is not None and file_mapping(observed) is not None):
        from .disk import MappedMemoryTensor

        return MappedMemoryTensor(values, observed)
    return MemoryTensor(values, observed)


def _fits_workspace(values: Array, mask: Any) -> bool:
    """Whether a map can count as memory, as those that joblib makes of its arguments should."""
    if mask is not None and not isinstance(mask, np.ndarray):
        return False
    return values.nbytes + (0 if mask is None else mask.size) <= workspace_bytes.get()


def package_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _is_labelled(value: object) -> bool:
    return package_of(value) == "xarray" and hasattr(value, "dtype")


def transposed(name: str, value: Any, axes: list[int]) -> Any:
    """An array with its axes in this order. One of another order is left to the check of shapes."""
    if value is None or axes == sorted(axes):
        return value
    if isinstance(value, SparseTensor) and value.ndim == len(axes):
        return rearranged(value, value.indices[:, axes], ..., [value.shape[axis] for axis in axes])
    array = value if _is_labelled(value) else unwrap(name, value)
    if len(array.shape) != len(axes):
        return array
    if _is_labelled(array):
        return array.transpose(*(array.dims[axis] for axis in axes))
    return np.transpose(array, axes)


def in_order_of(Y: Any, mask: Any) -> Any:
    """A labelled mask with its dimensions in the order of a labelled tensor's."""
    if dims_of(Y) and _is_labelled(mask) and Y.ndim == mask.ndim:
        return transposed("mask", mask, axes_in_order(mask.dims, Y.dims))
    return mask


def unwrap_mask(mask: Any, Y: Any, name: str = "mask") -> Any:
    """`unwrap` for a mask, whose labels are first held against those of `Y`."""
    if dims_of(Y) and _is_labelled(mask):
        warn_of_other_coordinates(
            _coordinates(Y), _coordinates(mask), "the mask's" if name == "mask" else "the weights'"
        )
    return with_plain_chunks(unwrap(name, in_order_of(Y, mask)))


def with_plain_chunks(mask: Any) -> Any:
    """NumPy refuses a Dask array of sparse chunks, and drops the masks of masked ones."""
    chunk = mask._meta if package_of(mask) == "dask" else None
    if not (is_sparse(chunk) or isinstance(chunk, np.ma.MaskedArray)):
        return mask
    return mask.map_blocks(_plain_chunk, meta=np.empty((0,) * mask.ndim, mask.dtype))


def _plain_chunk(chunk: Any) -> Array:
    if is_sparse(chunk):
        return chunk.toarray() if package_of(chunk) == "scipy" else chunk.todense()
    return np.ma.filled(chunk, 0)


def _coordinates(array: Any) -> dict[Any, Any]:
    return {name: array.coords[name] for name in array.dims if name in getattr(array, "coords", ())}


def _is_on_disk(variable: Any) -> bool:
    """Asking for the data of a lazily opened file would load it whole."""
    lazy = not getattr(variable, "_in_memory", True) and variable.chunks is None
    return lazy and not is_sparse(getattr(variable, "_data", None))


def sparse_source(value: Any) -> Any:
    """The sparse array in `value`, or the Dask array of sparse chunks, or None."""
    if type(value) is np.ndarray:
        return None
    if _is_labelled(value) and not _is_on_disk(variable := getattr(value, "variable", value)):
        value = variable.data
    lazy = package_of(value) == "dask" and is_sparse(getattr(value, "_meta", None))
    return value if lazy or is_sparse(value) else None


def unwrap(name: str, value: Any) -> Any:
    """An ndarray, or an array that is read by slices."""
    if type(value) is np.ndarray:
        check_numeric(name, value.dtype, value)
        check_still_mapped(name, value)
        return value
    if isinstance(value, str | os.PathLike) or (
        hasattr(value, "keys") and not hasattr(value, "shape")
    ):
        raise TypeError(
            f"{name} must be an array, got {describe(value)}: read a file with load_tensor, "
            "or pick one array from a collection"
        )
    if package_of(value) == "h5py" and hasattr(value, "id") and not value.id.valid:
        raise ValueError(f"{name} is a dataset of a closed HDF5 file: keep the file open")
    if (listed := sparse_source(value)) is not None and package_of(listed) != "dask":
        return DenseBlocks(as_sparse(name, listed))
    if _is_labelled(value):
        variable = getattr(value, "variable", value)
        value = variable if _is_on_disk(variable) else variable.data
    elif package_of(value) == "pyttb":
        value = value.data if hasattr(value, "data") else value.full().data
    elif hasattr(value, "to_tensor"):
        value = value.to_tensor()
    sliced = all(hasattr(value, member) for member in ("shape", "__getitem__"))
    sliced = sliced and isinstance(getattr(value, "dtype", None), np.dtype)
    if not sliced or package_of(value) in ("jax", "jaxlib"):
        return as_numbers(name, value)
    check_numeric(name, value.dtype, value)
    check_still_mapped(name, value)
    if any(isinstance(size, float) and math.isnan(size) for size in value.shape or ()):
        raise ValueError(f"{name} has chunks of unknown size: call {name}.compute_chunk_sizes()")
    return value
