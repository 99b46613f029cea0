"""The slices of an array that is stored in chunks, read so that a pass decodes each chunk once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._utils.types import Array, Box
from .packages import is_dask
from .stored import check_still_mapped, stored_chunks

# The most entries that are held at a time, whatever the chunks.
_MAX_BLOCK_SIZE = 2**26


def stored_slices(values: Any) -> list[Any]:
    """A matrix for each index of the first axis. Nothing is read yet."""
    reader = _BlockReader(values)
    return [_StoredSlice(reader, k) for k in range(values.shape[0])]


class _BlockReader:
    """Reads all the slices that share their chunks at once, and keeps the last such block."""

    def __init__(self, values: Any) -> None:
        self.values = values
        chunks = values.chunksize if is_dask(values) else stored_chunks(values)
        slice_size = max(math.prod(values.shape[1:]), 1)
        max_depth = max(_MAX_BLOCK_SIZE // slice_size, 1)
        # The number of slices in a block, and the index of the first slice of the cached block.
        self._depth = min(chunks[0], max_depth) if chunks else 1
        self._first: int | None = None
        self._block = np.empty(0)

    def read(self, k: int) -> Array:
        first = k - k % self._depth
        if first != self._first:
            n_slices, n_rows, n_columns = self.values.shape
            last = min(first + self._depth, n_slices)
            check_still_mapped("the slices", self.values)
            block = self.values[first:last, 0:n_rows, 0:n_columns]
            if is_dask(block):
                block = block.compute()
            self._block = np.asanyarray(block)
            self._first = first
        return np.asanyarray(self._block[k - first])


class _StoredSlice:
    """One matrix of a stored array, which is read when it is indexed."""

    def __init__(self, reader: _BlockReader, k: int) -> None:
        self._reader = reader
        self._k = k
        self.shape = tuple(reader.values.shape[1:])
        self.dtype = reader.values.dtype

    def __getitem__(self, box: Box) -> Array:
        return self._reader.read(self._k)[box]
