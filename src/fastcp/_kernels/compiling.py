"""Compiling a function with Numba, through its disk cache where that works."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba


def once_for_each_type(build: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Like `functools.cache`, but threads that miss together do not each compile."""
    built: dict[Any, Any] = {}
    lock = threading.Lock()

    def get(dtype: Any) -> Any:
        if dtype not in built:
            with lock:
                if dtype not in built:
                    built[dtype] = build(dtype)
        return built[dtype]

    return get


def compile_kernel(function: Callable[..., Any], signature: Any) -> Any:
    """A function that Python calls, and that runs without the GIL."""
    return _through_cache(partial(numba.njit, signature, nogil=True), function)


def compile_task(function: Callable[[int, int, int], None]) -> Any:
    """A C function of three integers, which compiled code calls by its `address`."""
    return _through_cache(partial(numba.cfunc, numba.void(*[numba.int64] * 3)), function)


def _through_cache(decorator: Callable[..., Any], function: Callable[..., Any]) -> Any:
    # Numba notices changes to the function's own file only, but files its cache by this name.
    function.__qualname__ = f"{function.__name__}_{_source_checksum():08x}"
    try:
        return decorator(error_model="numpy", cache=True)(function)
    except Exception:
        # The cache is unwritable, full or damaged. Any other fault is raised again here.
        return decorator(error_model="numpy")(function)


@cache
def _source_checksum() -> int:
    return zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


def integers(count: int) -> Any:
    return numba.types.UniTuple(numba.int64, count)
