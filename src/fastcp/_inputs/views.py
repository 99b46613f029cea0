"""Selecting slices, transposing and decoding, for every kind of values that an `Operand` has.

An array on disk is wrapped in a lazy view, which does the work when a block is read.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._utils.types import Array, Box
from .dense_blocks import DenseBlocks
from .encoding import Encoding, encoding_of_plain_floats
from .foreign_sparse import has_sparse_chunks
from .packages import is_dask
from .sparse_tensor import SparseTensor, rearranged, take_slices
from .stored import check_still_mapped, file_mapping, stored_chunks

# One read of scattered slices spans at most this many times as many as are wanted.
_MAX_READ_RATIO = 3


def take(values: Any, axis: int, indices: Array) -> Any:
    """The slices at some `indices` of an axis, which must not repeat."""
    if isinstance(values, DenseBlocks):
        return DenseBlocks(take(values.tensor, axis, indices), values.fill)
    if isinstance(values, SparseTensor):
        return take_slices(values, axis, indices)
    before = (slice(None),) * axis
    size = values.shape[axis]
    is_array = isinstance(values, np.ndarray) or is_dask(values)
    if is_array and np.array_equal(indices, np.arange(size)[::-1]):
        # A reversal can be a view, which needs no copy.
        return values[(*before, slice(None, None, -1))]
    if is_array and file_mapping(values) is None:
        return values[(*before, indices)]
    return _Taken(values, axis, indices)


def arranged(values: Any, axes: Sequence[int | None]) -> Any:
    """The values with their axes in this order, and a new axis of length 1 for each None."""
    if list(axes) == list(range(len(values.shape))):
        return values
    if isinstance(values, DenseBlocks):
        return DenseBlocks(arranged(values.tensor, axes), values.fill)
    if isinstance(values, SparseTensor):
        zeros = np.zeros(len(values.values), values.indices.dtype)
        columns = [zeros if axis is None else values.indices[:, axis] for axis in axes]
        shape = [1 if axis is None else values.shape[axis] for axis in axes]
        return rearranged(values, np.column_stack(columns), ..., shape)
    permutation = [axis for axis in axes if axis is not None]
    if not (isinstance(values, np.ndarray) or is_dask(values)):
        if len(permutation) == len(axes):
            return _Transposed(values, permutation)
        values = read_whole(values)
    with_new_axes = tuple(None if axis is None else slice(None) for axis in axes)
    return values.transpose(permutation)[with_new_axes]


def decoded(values: Any, encoding: Encoding | None) -> Any:
    """The values under an encoding: decoded now if they are in memory, and otherwise lazily."""
    if encoding is None:
        return values
    if is_dask(values):
        return values.map_blocks(encoding.decode, dtype=encoding.dtype)
    if isinstance(values, np.ndarray) and file_mapping(values) is None:
        return encoding.decode(values)
    return _Decoded(values, encoding)


def without_default_fills(values: Any) -> Any:
    """The values with NaN in place of NetCDF's default fill for floats."""
    if isinstance(values, SparseTensor) or has_sparse_chunks(values):
        # A `SparseTensor` has replaced its fills when it was made.
        return values
    return decoded_if_needed(values, encoding_of_plain_floats(values.dtype))


def decoded_if_needed(values: Any, encoding: Encoding | None) -> Any:
    """`decoded` for an encoding of fills alone. An array in memory without any is not copied."""
    is_in_memory = isinstance(values, np.ndarray) and file_mapping(values) is None
    if encoding is None or (is_in_memory and not encoding.finds_missing(values)):
        return values
    return decoded(values, encoding)


def read_whole(values: Any) -> Array:
    """The values as a dense array, read from disk unless they are mapped. A mask is kept."""
    if isinstance(values, SparseTensor):
        return values.to_tensor()
    if isinstance(values, np.ndarray):
        return values
    if is_dask(values):
        return np.asanyarray(values.compute())
    return np.asanyarray(values[tuple(slice(0, size) for size in values.shape)])


class _View:
    """A lazy view of a stored array. Subclasses are indexed by a slice for each axis."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self.shape = tuple(source.shape)
        self.dtype = source.dtype
        self.ndim = len(self.shape)
        self.chunks = stored_chunks(source)

    def _read(self, box: Box) -> Array:
        check_still_mapped("an array", self._source)
        return np.asanyarray(self._source[box])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(read_whole(self), dtype)


class _Taken(_View):
    """The slices of a stored array at some indices of one axis."""

    def __init__(self, source: Any, axis: int, indices: Array) -> None:
        super().__init__(source)
        self._axis = axis
        self._indices = indices
        source_size = self.shape[axis]
        self.shape = (*self.shape[:axis], len(indices), *self.shape[axis + 1 :])
        chunks = self.chunks
        if chunks:
            # The mean number of taken slices in a chunk of the source, rounded up.
            per_chunk = -(-chunks[axis] * len(indices) // source_size)
            self.chunks = (*chunks[:axis], per_chunk, *chunks[axis + 1 :])

    def __getitem__(self, box: Box) -> Array:
        axis = self._axis
        wanted = self._indices[box[axis]]
        rising = np.sort(wanted)
        # Nearby slices are read together as one range, from which the wanted ones are then taken.
        groups = (rising - rising[0]) // (_MAX_READ_RATIO * len(rising))
        parts = []
        for run in np.split(rising, np.flatnonzero(np.diff(groups)) + 1):
            covering = (*box[:axis], slice(int(run[0]), int(run[-1]) + 1), *box[axis + 1 :])
            parts.append(self._read(covering).take(run - run[0], axis))
        if len(parts) == 1:
            block = parts[0]
        elif np.ma.isMaskedArray(parts[0]):
            block = np.ma.concatenate(parts, axis)
        else:
            block = np.concatenate(parts, axis)
        if (rising == wanted).all():
            return block
        return block.take(rising.searchsorted(wanted), axis)


class _Transposed(_View):
    """A stored array with its axes permuted."""

    def __init__(self, source: Any, axes: list[int]) -> None:
        super().__init__(source)
        self._axes = axes
        self.shape = tuple(self.shape[axis] for axis in axes)
        if self.chunks:
            self.chunks = tuple(self.chunks[axis] for axis in axes)

    def __getitem__(self, box: Box) -> Array:
        source_box = tuple(box[self._axes.index(axis)] for axis in range(self.ndim))
        return self._read(source_box).transpose(self._axes)


class _Decoded(_View):
    """A stored array whose blocks are decoded as they are read."""

    def __init__(self, source: Any, encoding: Encoding) -> None:
        super().__init__(source)
        self._encoding = encoding
        self.dtype = encoding.dtype

    def __getitem__(self, box: Box) -> Array:
        return self._encoding.decode(self._read(box))
