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

import numpy as np

T = TypeVar("T")


def _process_wide_setter(library: Any) -> Callable[[int], object] | None:
    """OpenBLAS's own function for its limit, if that limit is one for the whole process.

    threadpoolctl's setter works only in the first thread that calls it, which could leave
    BLAS at one thread for good. Libraries with a limit for each thread are left alone.
    """
    if library.internal_api != "openblas" or library.threading_layer != "pthreads":
        return None
    names = (f"{a}openblas_set_num_threads{b}" for a in ("", "scipy_") for b in ("", "64_", "_64"))
    return next((getattr(library.dynlib, n) for n in names if hasattr(library.dynlib, n)), None)


class _SerialBlas:
    """Context that holds OpenBLAS at one thread. The last user to leave restores the limit."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._searched = False
        self._held: list[tuple[Any, Callable[[int], object]]] = []
        self._others: list[Any] = []
        self._users = 0
        self._saved: list[int] = []
        self._entries = 0

    def _search(self) -> None:
        if self._searched:
            return
        from threadpoolctl import ThreadpoolController

        found = ThreadpoolController().select(user_api="blas").lib_controllers
        pairs = [(library, _process_wide_setter(library)) for library in found]
        self._held = [(library, setter) for library, setter in pairs if setter is not None]
        self._others = [library for library, setter in pairs if setter is None]
        self._searched = True

    def architectures(self) -> set[str]:
        with self._lock:
            self._search()
            return {library.architecture for library, _ in self._held}

    def works(self) -> bool:
        """Whether BLAS is known to obey. If not, its products are best left to its own threads."""
        with self._lock:
            self._search()
            return bool(self._held) and not self._others

    def limits(self) -> list[int]:
        """The thread limits of the BLAS libraries, as the user set them."""
        with self._lock:
            self._search()
            held = self._saved if self._users else [lib.num_threads for lib, _ in self._held]
            return held + [count for library in self._others if (count := library.num_threads)]

    def turn(self) -> int | None:
        """A number that changes whenever the user may have set new limits, or None if not held."""
        return self._entries if self._users else None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._search()
                self._saved = [library.num_threads for library, _ in self._held]
                self._set_or_restore([1] * len(self._saved))
            self._users += 1
            self._entries += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            if self._users:
                self._users -= 1
                if not self._users:
                    self._set_or_restore(self._saved)

    @contextmanager
    def released(self) -> Iterator[None]:
        """Inside the context, give the limit back while the user's own code runs."""
        self.__exit__()
        try:
            yield
        finally:
            self.__enter__()

    def _set_or_restore(self, counts: list[int]) -> None:
        try:
            self._set(counts)
        except KeyboardInterrupt:
            self._set(self._saved)
            raise

    def _set(self, counts: list[int]) -> None:
        for (_, setter), count in zip(self._held, counts, strict=True):
            setter(count)

    def reset_after_fork(self) -> None:
        self._lock = threading.RLock()
        if self._users:
            self._users = 0
            self._set(self._saved)


class _ThreadState(threading.local):
    # Set while the thread works for another, whose limits then hold instead of its own.
    lent_limit: int | None = None
    # The last count of threads, and the turn of `serial_blas` in which it was taken.
    count = 1
    turn: int | None = None


serial_blas = _SerialBlas()
_state = _ThreadState()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset_after_fork)


def thread_count() -> int:
    """How many threads the caller may use: the lowest of all the limits in force."""
    if _state.lent_limit is not None:
        return _state.lent_limit
    turn = serial_blas.turn()
    if turn is None or turn != _state.turn:
        _state.count, _state.turn = _lowest_limit(), turn
    return _state.count


def _lowest_limit() -> int:
    blas = serial_blas.limits() or _from_environment("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return max(1, min([_usable_cores(), *blas, *_numba_limits()]))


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


def for_another_thread(task: Callable[[], T], threads: int) -> Callable[[], T]:
    """The task with this thread's handling of floating-point errors, and a limit on threads.

    A limit of 1 makes it one worker among others, which starts no threads of its own.
    """
    errors: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}

    def run() -> T:
        before, _state.lent_limit = _state.lent_limit, threads
        try:
            with np.errstate(**errors):
                return task()
        finally:
            _state.lent_limit = before

    return run
