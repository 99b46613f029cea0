"""The limits that the user has put on threads."""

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
    # Set while the thread works for another, whose limits then hold instead of its own.
    lent_limit: int | None = None
    # The last count of threads, and the turn of `serial_blas` in which it was taken.
    count = 1
    turn: int | None = None


_state = _ThreadState()


def thread_count() -> int:
    """How many threads the caller may use: the lowest of all the limits in force."""
    if _state.lent_limit is not None:
        return _state.lent_limit
    turn = serial_blas.turn()
    if turn is None or turn != _state.turn:
        _state.count, _state.turn = _lowest_limit(), turn
    return _state.count


def threads_for(shares: int) -> int:
    """For work that would repay this many threads. The limits are read only if they matter."""
    return min(shares, thread_count()) if shares > 1 else 1


def blas_keeps_limits() -> bool:
    """Whether BLAS, left alone, would take no more threads than the caller may use."""
    return max(serial_blas.limits(), default=math.inf) <= thread_count()


def _lowest_limit() -> int:
    return min([core_count(), *(serial_blas.limits() or _unknown_blas_limits()), *_numba_limits()])


def _unknown_blas_limits() -> list[int]:
    openmp = [] if _is_left_by_dask() else _from_environment("OMP_NUM_THREADS")
    return openmp + _from_environment("VECLIB_MAXIMUM_THREADS")


def _is_left_by_dask() -> bool:
    """Whether OMP_NUM_THREADS is what a local cluster set for its workers, and left set here."""
    # The seed is Dask's own. In a worker the limit is meant.
    if os.environ.get("PYTHONHASHSEED") != "6640" or "distributed" not in sys.modules:
        return False
    if sys.modules["multiprocessing"].parent_process() is not None:
        return False
    # Dask adds these two in a row. A variable that the user had set keeps its value and place.
    added = ("MALLOC_TRIM_THRESHOLD_", "OMP_NUM_THREADS") in pairwise(os.environ)
    return added and os.environ["OMP_NUM_THREADS"] == "1"


def _from_environment(name: str) -> list[int]:
    # OpenMP takes a list, with the outermost level first.
    text = os.environ.get(name, "").partition(",")[0].strip()
    return [int(text)] if text.isdecimal() and int(text) else []


def _numba_limits() -> list[int]:
    numba = sys.modules.get("numba")
    if numba is not None:
        try:
            # Asking for the count would start Numba's own pool, unless it is running.
            numba.threading_layer()
            return [numba.get_num_threads()]
        except (ValueError, AttributeError):
            pass
    return _from_environment("NUMBA_NUM_THREADS")


def for_another_thread(task: Callable[[], T], threads: int) -> Callable[[], T]:
    """The task with this thread's handling of floating-point errors, and a limit on threads.

    A limit of 1 makes it one worker among others, which starts no threads of its own.
    """
    errors: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}

    def run() -> T:
        undo = serial_blas.hold_this_thread()
        before, _state.lent_limit = _state.lent_limit, threads
        try:
            with np.errstate(**errors):
                return task()
        finally:
            _state.lent_limit = before
            for swap, count in undo:
                swap(count)

    return run
