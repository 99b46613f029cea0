"""Choosing the kind of `Tensor` for the values of `Y` and its mask."""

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
    """The values as an array that can be sliced. Only a `SparseTensor` needs a wrapper for that."""
    return DenseBlocks(values) if isinstance(values, SparseTensor) else values


def dense_sources(values: Any, mask: Any) -> tuple[Any, Any]:
    """The data and the mask, with one shape, as ndarrays or as arrays that are read by slices.

    Sparse data are refused if they have too many entries to be read in dense blocks.
    """
    if type(values) is not np.ndarray:
        is_sparse = isinstance(values, SparseTensor) or has_sparse_chunks(values)
        if is_sparse:
            check_dense_size(values.shape, "a mask or entry_weights")
    source = by_slices(values)
    if mask is None:
        return source, None
    return source, _broadcast(mask, tuple(values.shape))


def _broadcast(mask: Any, shape: Shape) -> Any:
    """The mask with the data's shape. A smaller mask is read whole, and repeated as a view."""
    if tuple(mask.shape) == shape:
        return by_slices(mask)
    flags = as_boolean(np.ma.filled(read_whole(mask), 0))
    return np.broadcast_to(flags, shape)


def open_tensor(values: Any, mask: Any = None, weighted: bool = False) -> Tensor:
    """The `Tensor` for the data, wherever they are stored.

    No entry of the data is read or copied, except that `MappedMemoryTensor` copies a small array.
    `mask` is True where an entry is observed. If `weighted`, it holds the weights of the entries
    instead, and must have the full shape of the data. See `weights.py`.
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
            # The mask is read now, since Dask's threads would wait for this thread's lock for ever.
            mask = np.asanyarray(mask)
        return open_dask(source, mask)
    from .disk import DiskTensor

    return DiskTensor(source, mask)


def _open_array(source: Array, mask: Any, weighted: bool) -> Tensor:
    """The `Tensor` for an ndarray, which may be a masked array or a memory map of a file."""
    if is_masked(source):
        present = ~np.ma.getmaskarray(source)
        mask = present if mask is None else present & as_boolean(np.asarray(mask))
    values = np.asarray(source)
    mapped = file_mapping(values) is not None
    if mapped and not _fits_workspace(values, mask):
        from .disk import MappedTensor

        return MappedTensor(values, mask)
    observed = mask
    if mask is not None and not weighted:
        observed = as_boolean(np.asarray(mask))
    if mapped or (observed is not None and file_mapping(observed) is not None):
        from .disk import MappedMemoryTensor

        return MappedMemoryTensor(values, observed)
    return MemoryTensor(values, observed)


def _fits_workspace(values: Array, mask: Any) -> bool:
    """Whether a memory map is small enough to be treated as an array in memory.

    The limit is the workspace, the memory budget that `use_workspace` sets. joblib passes arrays to
    its workers as such maps, and they should be fitted like the originals.
    """
    if mask is not None and not isinstance(mask, np.ndarray):
        return False
    mask_bytes = 0 if mask is None else mask.size
    return values.nbytes + mask_bytes <= workspace_bytes.get()


def persisted_like(source: Any, part: Any) -> Any:
    """`part`, which derives from `source`, persisted on the cluster if `source` is.

    Each pass over the part would otherwise compute it again.
    """
    if not is_dask(source):
        return part
    from .cluster import client_holding

    client = client_holding(source)
    return part if client is None else client.persist(part)
