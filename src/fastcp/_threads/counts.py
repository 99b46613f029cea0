"""How many threads fastcp may use, by the limits that the user has put on BLAS and Numba."""

from __future__ import annotations

import math
import os
import sys
import threading
from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .blas_hold import serial_blas
from .cores import core_count

T = TypeVar("T")


class _ThreadState(threading.local):
    # The limit that `for_another_thread` has assigned, which overrides all others while it is set.
    assigned_limit: int | None = None
    # The cached result of `thread_count`, and the generation of `serial_blas` that it is valid in.
    count = 1
    generation: int | None = None


_state = _ThreadState()


def thread_count() -> int:
    """How many threads the caller may use: the lowest of all the limits in force."""
    if _state.assigned_limit is not None:
        return _state.assigned_limit
    generation = serial_blas.generation()
    if generation is None or generation != _state.generation:
        _state.count = _lowest_limit()
        _state.generation = generation
    return _state.count


def threads_for(n_useful: int) -> int:
    """How many threads to use for work that could keep `n_useful` threads busy.

    The limits take time to read, so they are not read for work that needs only one thread.
    """
    return min(n_useful, thread_count()) if n_useful > 1 else 1


def blas_keeps_limits() -> bool:
    """Whether BLAS, left alone, would take no more threads than the caller may use."""
    return max(serial_blas.limits(), default=math.inf) <= thread_count()


def _lowest_limit() -> int:
    n_cores = core_count()
    blas_limits = serial_blas.limits() or _unknown_blas_limits()
    return min([n_cores, *blas_limits, *_numba_limits()])


def _unknown_blas_limits() -> list[int]:
    """The limits in the environment, for a BLAS that cannot be asked for its own."""
    openmp = [] if _is_left_by_dask() else _from_environment("OMP_NUM_THREADS")
    return openmp + _from_environment("VECLIB_MAXIMUM_THREADS")


def _is_left_by_dask() -> bool:
    """Whether OMP_NUM_THREADS=1 is only a leftover of starting a local Dask cluster.

    Dask sets that variable for its workers, and leaves it set in the process that started them.
    """
    # Dask also sets this particular hash seed.
    if os.environ.get("PYTHONHASHSEED") != "6640" or "distributed" not in sys.modules:
        return False
    if sys.modules["multiprocessing"].parent_process() is not None:
        # This process is a worker, for which the limit is meant.
        return False
    # Dask adds these two in a row. A variable that the user had set keeps its value and place.
    added = ("MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS") in pairwise(os.environ)
    return added and os.environ["OMP_NUM_THREADS"] == "1"


def _from_environment(name: str) -> list[int]:
    """The positive limit that an environment variable holds, as a list of one, or else []."""
    # OpenMP takes a list, with the outermost level first.
    text = os.environ.get(name, "").partition(",")[0].strip()
    return [int(text)] if text.isdecimal() and int(text) else []


def _numba_limits() -> list[int]:
    """The limit that the user has put on Numba's threads, as a list of one, or else []."""
    numba = sys.modules.get("numba")
    if numba is not None:
        try:
            # `get_num_threads` would start Numba's pool. This call raises unless it is running.
            numba.threading_layer()
            return [numba.get_num_threads()]
        except (ValueError, AttributeError):
            pass
    return _from_environment("NUMBA_NUM_THREADS")


def for_another_thread(task: Callable[[], T], threads: int) -> Callable[[], T]:
    """Wrap a task to run on another thread, where `thread_count` then gives `threads`.

    The task keeps this thread's handling of floating-point errors, and runs with any per-thread
    limit of BLAS at 1. With `threads` = 1 it is one worker among others, and starts no threads.
    """
    errors: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}

    def run() -> T:
        undo = serial_blas.hold_this_thread()
        before = _state.assigned_limit
        _state.assigned_limit = threads
        try:
            with np.errstate(**errors):
                return task()
        finally:
            _state.assigned_limit = before
            for swap, count in undo:
                swap(count)

    return run
