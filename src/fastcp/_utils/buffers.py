"""Memory for large temporaries, which is used again once they are gone.

The C library gives a large freed array back to the system. A loop would then fault the pages of
its temporaries in anew in every round, which can take longer than its arithmetic.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from .types import Array

# The C library keeps the memory of a smaller array by itself.
MIN_BYTES = 2**16
# What one thread may keep.
MAX_KEPT_BYTES = 2**25
_CACHE_LINE = 64
_DOUBLE = np.dtype(float)


class _Buffer:
    """Memory that is lent to one array at a time."""

    def __init__(self, size: int) -> None:
        memory = np.empty(size + _CACHE_LINE, np.uint8)
        start = -memory.__array_interface__["data"][0] % _CACHE_LINE
        self.size = size
        self._memory = memory[start:].data
        self._borrower: weakref.ref[Array] | None = None

    def is_free(self) -> bool:
        return self._borrower is None or self._borrower() is None

    def lend(self, dtype: np.dtype[Any], count: int) -> Array:
        # Every view of this array refers to it, so it lives for as long as any of them.
        array = np.frombuffer(self._memory, dtype, count)
        self._borrower = weakref.ref(array)
        return array


class _Pool(threading.local):
    def __init__(self) -> None:
        # From the smallest to the largest.
        self._buffers: list[_Buffer] = []

    def buffer_of(self, size: int) -> _Buffer:
        for buffer in self._buffers:
            if buffer.size >= size and buffer.is_free():
                return buffer
        # The free buffers are all too small, and the new one can serve in their place.
        self._buffers = [buffer for buffer in self._buffers if not buffer.is_free()]
        # The memory of a buffer that is forgotten goes with the array that has it.
        while size + sum(buffer.size for buffer in self._buffers) > MAX_KEPT_BYTES:
            del self._buffers[0]
        new = _Buffer(size)
        self._buffers = sorted([*self._buffers, new], key=lambda buffer: buffer.size)
        return new


_pool = _Pool()


def temporary(shape: Sequence[int], dtype: np.dtype[Any] = _DOUBLE) -> Array:
    """`numpy.empty`, in the memory of an earlier temporary if the array is large.

    Such an array begins with a line of the cache.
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
