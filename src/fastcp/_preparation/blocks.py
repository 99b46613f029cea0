"""Traversal of a dense array in small blocks, so that no temporary has the array's size.

A `Box` is a tuple with a slice for each axis, which selects one block.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from .._inputs.encoding import is_default_fill
from .._inputs.foreign_sparse import as_sparse, has_sparse_chunks
from .._inputs.sparse_tensor import SparseTensor
from .._inputs.views import read_whole, without_default_fills
from .._utils.algebra import float_type
from .._utils.sizes import check_memory
from .._utils.types import Array, Box
from .._utils.validate import check_shape, format_shape

_BLOCK_ENTRIES = 2**15


def boxes(array: Array) -> Iterator[Box]:
    """Boxes that tile an array. Each is as contiguous in memory as the array allows."""
    block_shape = [1] * array.ndim
    # The axes with the smallest strides get their full length first, while entries are left.
    entries_left = _BLOCK_ENTRIES
    for axis in np.argsort(np.abs(array.strides), kind="stable"):
        block_shape[axis] = min(array.shape[axis], entries_left)
        entries_left //= block_shape[axis]
    cuts = [
        [slice(start, start + step) for start in range(0, size, step)]
        for size, step in zip(array.shape, block_shape, strict=True)
    ]
    return product(*cuts)


def floats_in(values: Array, box: Box, dtype: np.dtype[Any]) -> Array:
    """A copy of one block, with NaN for masked entries."""
    return np.asarray(np.ma.filled(values[box].astype(dtype), np.nan))


def part_in(array: Array, box: Box) -> Array:
    """The view of `array` for one block, if `array` broadcasts against the whole tensor."""
    cuts = (cut if size > 1 else slice(None) for cut, size in zip(box, array.shape, strict=True))
    return array[tuple(cuts)]


def along_mode(vector: Array, mode: int, box: Box) -> Array:
    """The part of a `vector` over a mode that lies in one block, shaped to broadcast against it."""
    shape = [1] * len(box)
    shape[mode] = -1
    return vector[box[mode]].reshape(shape)


def in_memory(name: str, source: Any) -> Any:
    """Data to preprocess, as a `SparseTensor` or a dense array that may be the caller's own.

    Infinite entries are refused, and NetCDF's default fill becomes NaN.
    """
    shape = check_shape(name, source.shape)
    if isinstance(source, SparseTensor):
        return source
    if has_sparse_chunks(source):
        return as_sparse(name, source.compute())
    dtype = float_type(source.dtype)
    # Memory is needed for the result, and also for the data unless they are an array already.
    entry_bytes = dtype.itemsize
    if not isinstance(source, np.ndarray):
        entry_bytes += source.dtype.itemsize
    check_memory(f"preprocessing shape {format_shape(shape)}", entry_bytes * math.prod(shape))
    values = read_whole(source)
    has_fills = False
    for box in boxes(values):
        block = floats_in(values, box, dtype)
        if np.isinf(block).any():
            index = np.argwhere(np.isinf(block))[0] + [cut.start for cut in box]
            raise ValueError(f"{name} must be finite or NaN, but is infinite at {index.tolist()}")
        has_fills = has_fills or bool(is_default_fill(block).any())
    if has_fills:
        return read_whole(without_default_fills(values))
    return values
