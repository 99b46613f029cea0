"""Compiling a function with Numba, through its disk cache where that works."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from .._types import Array


def compile_kernel(function: Callable[..., Any], signature: Any) -> Any:
    """Numba notices changes to the function's own file only: after editing an intrinsic that
    it uses, delete the cache in __pycache__."""
    try:
        return numba.njit(signature, nogil=True, error_model="numpy", cache=True)(function)
    except Exception:
        # The cache is unwritable, full or damaged. Any other fault is raised again here.
        return numba.njit(signature, nogil=True, error_model="numpy")(function)


def integers(count: int) -> Any:
    return numba.types.UniTuple(numba.int64, count)


def operand(array: Array | None, strides: int) -> tuple[int, ...]:
    """The address of an array and its first strides, or zeros. Keep the array alive meanwhile."""
    if array is None:
        return (0,) * (strides + 1)
    return (array.__array_interface__["data"][0], *array.strides[:strides])
