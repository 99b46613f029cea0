"""The sparse arrays of SciPy, pydata and pyttb, whole or as the chunks of a Dask array."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import check_shape
from .dense_blocks import DenseBlocks
from .packages import is_dask, packages_of
from .sparse_tensor import SparseTensor


def is_sparse(value: Any) -> bool:
    """Whether this is a `SparseTensor`, or a sparse array of SciPy, pydata or pyttb."""
    packages = packages_of(value)
    if "pyttb" in packages:
        return hasattr(value, "subs")
    if ("scipy" in packages or "sparse" in packages) and hasattr(value, "nnz"):
        return True
    return isinstance(value, SparseTensor)


def has_sparse_chunks(value: Any) -> bool:
    """Whether this is a Dask array whose chunks are sparse."""
    return hasattr(value, "_meta") and is_dask(value) and is_sparse(value._meta)


def as_sparse(name: str, value: Any) -> SparseTensor:
    """A sparse array of any library as a `SparseTensor`. Its fill value must be 0 or NaN."""
    return refuse_other_fill(name, sparse_or_dense_blocks(name, value))


def refuse_other_fill(name: str, values: Any) -> Any:
    """Return `values`, unless they are sparse with a fill value other than 0 or NaN.

    Only a mask or entry weights may have another fill value.
    """
    if isinstance(values, DenseBlocks) and values.fill is not None:
        raise ValueError(
            f"the fill_value of {name} must be 0, or NaN for missing, got {values.fill}"
        )
    return values


def sparse_or_dense_blocks(name: str, value: Any) -> SparseTensor | DenseBlocks:
    """A sparse array as a `SparseTensor`, or as `DenseBlocks` if its fill is neither 0 nor NaN."""
    if isinstance(value, SparseTensor):
        return value
    shape = check_shape(name, value.shape)
    if hasattr(value, "subs"):
        return SparseTensor(np.reshape(value.subs, (-1, len(shape))), np.ravel(value.vals), shape)
    fill = getattr(value, "fill_value", 0)
    listed = value.asformat("coo")
    if listed.dtype == bool and not getattr(listed, "has_canonical_format", True):
        # In SciPy, repeats of True add up to True.
        listed = listed.copy()
        listed.sum_duplicates()
    coordinates = listed.coords if hasattr(listed, "coords") else (listed.row, listed.col)
    unlisted: Any = "missing" if np.isnan(fill) else "zero"
    tensor = SparseTensor(np.array(coordinates).T, listed.data, shape, unlisted=unlisted)
    if fill == 0 or np.isnan(fill):
        return tensor
    return DenseBlocks(tensor, fill)


def with_plain_chunks(mask: Any) -> Any:
    """A Dask array of sparse or masked chunks as one of plain chunks, with 0 where masked.

    NumPy's conversion would refuse sparse chunks, and drop the masks of masked ones. Any other
    array is returned unchanged.
    """
    if not is_dask(mask):
        return mask
    # Dask's `_meta` is an empty array of the chunks' type.
    chunk = mask._meta
    if not (is_sparse(chunk) or isinstance(chunk, np.ma.MaskedArray)):
        return mask
    return mask.map_blocks(_plain_chunk, meta=np.empty((0,) * mask.ndim, mask.dtype))


def _plain_chunk(chunk: Any) -> Array:
    if is_sparse(chunk):
        return chunk.toarray() if "scipy" in packages_of(chunk) else chunk.todense()
    return np.ma.filled(chunk, 0)
