"""Memory for the results of the kernels."""

from __future__ import annotations

import math
import os
from typing import Any

import numpy as np

from .._types import Array, Shape

_HUGE_PAGE = 2**21
# With this setting, which Dask gives its workers, the C library maps fresh pages for every
# array. Faulting in small pages then takes a third as long as the product that fills them.
_ALWAYS_FRESH = "MALLOC_TRIM_THRESHOLD_" in os.environ


def empty(shape: Shape, dtype: np.dtype[Any]) -> Array:
    """`numpy.empty`, on huge pages where that saves time."""
    if not _ALWAYS_FRESH or (size := math.prod(shape) * dtype.itemsize) < _HUGE_PAGE // 2:
        return np.empty(shape, dtype)
    # NumPy asks for huge pages from 4 MiB on, and the system gives them where they are aligned.
    memory = np.empty(size + 2 * _HUGE_PAGE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _HUGE_PAGE
    return memory[start : start + size].view(dtype).reshape(shape)
