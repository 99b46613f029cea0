"""The limits that the user has put on threads.

fastcp cuts the work up itself and keeps BLAS on one thread meanwhile: idle BLAS threads
spin for milliseconds after each call, and would take the cores from our workers.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


class _SerialBlas:
    """Context that holds BLAS at one thread. The last user to leave restores the limit."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._libraries: list[Any] | None = None
        self._users = 0
        self._saved: list[int] = []

    def _controls(self) -> list[Any]:
        if self._libraries is None:
            from threadpoolctl import ThreadpoolController

            found = ThreadpoolController().select(user_api="blas").lib_controllers
            self._libraries = [library for library in found if library.num_threads]
        return self._libraries

    def architectures(self) -> set[str | None]:
        with self._lock:
            return {getattr(library, "architecture", None) for library in self._controls()}

    def limits(self) -> list[int]:
        """The thread limits of the BLAS libraries, as the user set them."""
        with self._lock:
            return self._saved if self._users else [lib.num_threads for lib in self._controls()]

    def __enter__(self) -> None:
        with self._lock:
            self._saved = self.limits()
            self._users += 1
            if self._users == 1:
                self._set([1] * len(self._saved))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._users == 1:
                self._set(self._saved)
            self._users = max(self._users - 1, 0)

    @contextmanager
    def released(self) -> Iterator[None]:
        """Inside the context, give the limit back while the user's own code runs."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(self._controls(), counts, strict=True):
            library.set_num_threads(count)

    def reset_after_fork(self) -> None:
        self._lock = threading.RLock()
        if self._users:
            self._users = 0
            self._set(self._saved)


class _ThreadState(threading.local):
    is_worker = False


serial_blas = _SerialBlas()
_state = _ThreadState()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset_after_fork)


def thread_count() -> int:
    """How many threads the caller may use: the lowest of all the limits in force."""
    if _state.is_worker:
        return 1
    blas = serial_blas.limits() or _from_environment("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return max(1, min(_usable_cores(), *blas, *_numba_limits(), sys.maxsize))


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _from_environment(*names: str) -> list[int]:
    return [int(text) for name in names if (text := os.environ.get(name, "")).isdigit()]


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


def run_alone(task: Callable[[], T]) -> T:
    """Run `task` as one worker among others, so that it starts no threads of its own."""
    before, _state.is_worker = _state.is_worker, True
    try:
        return task()
    finally:
        _state.is_worker = before
