"""A pool of memory for large temporaries, which reuses a buffer once no array refers to it.

The C library gives a large freed array back to the system. A loop would then take page faults on
its temporaries in every iteration, which can take longer than its arithmetic.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from .types import Array

# Smaller arrays bypass the pool, since the C library reuses their memory by itself.
MIN_BYTES = 2**16
# The largest total size of one thread's pool.
MAX_KEPT_BYTES = 2**25
_CACHE_LINE = 64
_DOUBLE = np.dtype(float)


class _Buffer:
    """Memory that starts at a cache line, and is lent to one array at a time."""

    def __init__(self, size: int) -> None:
        memory = np.empty(size + _CACHE_LINE, np.uint8)
        address = memory.__array_interface__["data"][0]
        start = -address % _CACHE_LINE
        self.size = size
        self._memory = memory[start:].data
        self._borrower: weakref.ref[Array] | None = None

    def is_free(self) -> bool:
        return self._borrower is None or self._borrower() is None

    def lend(self, dtype: np.dtype[Any], count: int) -> Array:
        """A vector in this memory. The buffer is free again once the vector and its views go."""
        # Every view has this array as its base, so one weak reference tracks them all.
        array = np.frombuffer(self._memory, dtype, count)
        self._borrower = weakref.ref(array)
        return array


class _Pool(threading.local):
    """The buffers of one thread."""

    def __init__(self) -> None:
        # The buffers are sorted from the smallest to the largest.
        self._buffers: list[_Buffer] = []

    def buffer_of(self, size: int) -> _Buffer:
        """The smallest free buffer of at least `size` bytes, which is made if there is none."""
        for buffer in self._buffers:
            if buffer.size >= size and buffer.is_free():
                return buffer
        # The free buffers are all too small, and the new one can serve in their place.
        self._buffers = [buffer for buffer in self._buffers if not buffer.is_free()]
        # Dropping a busy buffer is safe: its memory is freed along with the array that borrows it.
        while size + sum(buffer.size for buffer in self._buffers) > MAX_KEPT_BYTES:
            del self._buffers[0]
        new = _Buffer(size)
        self._buffers = sorted([*self._buffers, new], key=lambda buffer: buffer.size)
        return new


_pool = _Pool()


def temporary(shape: Sequence[int], dtype: np.dtype[Any] = _DOUBLE) -> Array:
    """`numpy.empty`, in the memory of an earlier temporary if the array is large.

    An array from the pool starts at a cache line.
    """
    count = math.prod(shape)
    size = count * dtype.itemsize
    if not MIN_BYTES <= size <= MAX_KEPT_BYTES:
        return np.empty(shape, dtype)
    return _pool.buffer_of(size).lend(dtype, count).reshape(shape)


def temporary_like(array: Array) -> Array:
    """A `temporary` of the same shape and type, in C order."""
    if array.nbytes < MIN_BYTES:
        return np.empty(array.shape, array.dtype)
    return temporary(array.shape, array.dtype)
