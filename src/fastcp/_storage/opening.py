"""From the values of `Y` and of its mask to the storage that serves them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs.dense_blocks import DenseBlocks, check_dense_size
from .._inputs.foreign_sparse import has_sparse_chunks
from .._inputs.packages import is_dask
from .._inputs.sparse_tensor import SparseTensor
from .._inputs.stored import file_mapping, holds_h5py_lock
from .._inputs.views import read_whole
from .._utils.types import Array, Shape
from .._utils.validate import is_masked
from .memory import MemoryTensor
from .reading import as_boolean
from .tensor import Tensor
from .workspace import workspace_bytes


def by_slices(values: Any) -> Any:
    """A list of entries as an array that is read by slices. Any other is one already."""
    return DenseBlocks(values) if isinstance(values, SparseTensor) else values


def dense_sources(values: Any, mask: Any) -> tuple[Any, Any]:
    """The data and the mask with one shape, as ndarrays or as arrays that are read by slices."""
    if type(values) is not np.ndarray and (
        isinstance(values, SparseTensor) or has_sparse_chunks(values)
    ):
        check_dense_size(values.shape, "a mask or entry_weights")
    return by_slices(values), None if mask is None else _broadcast(mask, tuple(values.shape))


def _broadcast(mask: Any, shape: Shape) -> Any:
    if tuple(mask.shape) == shape:
        return by_slices(mask)
    return np.broadcast_to(as_boolean(np.ma.filled(read_whole(mask), 0)), shape)


def open_tensor(values: Any, mask: Any = None, weighted: bool = False) -> Tensor:
    """Wrap the data. No entry is read or copied.

    If `weighted`, the mask holds weights. See `weights.py`.
    """
    if type(values) is np.ndarray and values.base is None and mask is None:
        # An array that owns its memory is neither masked nor a map of a file.
        return MemoryTensor(values)
    source, mask = dense_sources(values, mask)
    if isinstance(source, np.ndarray):
        return _open_array(source, mask, weighted)
    if is_dask(source):
        from .cluster import open_dask

        if mask is not None and not is_dask(mask) and holds_h5py_lock():
            # Dask's threads would wait for the lock for ever.
            mask = np.asanyarray(mask)
        return open_dask(source, mask)
    from .disk import DiskTensor

    return DiskTensor(source, mask)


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


def kept_like(source: Any, part: Any) -> Any:
    """A part of a tensor that is held by a cluster, held there too. Passes then do not make it."""
    if not is_dask(source):
        return part
    from .cluster import client_holding

    return part if (client := client_holding(source)) is None else client.persist(part)
