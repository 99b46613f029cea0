"""Holding BLAS at one thread while fastcp computes.

fastcp divides the work among its own threads. Left alone, BLAS would start a team of threads for
each of those, and its idle threads spin for milliseconds after each call, on the cores that fastcp
needs.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ContextDecorator, contextmanager
from typing import Any

import numpy as np

from .blas_libraries import Library, find_libraries

# Functions that set a limit, each with the value that restores the user's.
_UndoList = list[tuple[Callable[[int], int], int]]


class _ThisThread(threading.local):
    """The state of the hold in one thread."""

    def __init__(self) -> None:
        # How many nested holds this thread is inside.
        self.depth = 0
        # How many outermost holds this thread has entered so far.
        self.generation = 0
        # The user's per-thread limits from before the hold, and the calls that restore them.
        self.limits: list[int] = []
        self.undo: _UndoList = []
        # NumPy's handling of floating-point errors from before the hold, if the hold changed it.
        self.errors: Any = None


class _SerialBlas(ContextDecorator):
    """Context or decorator that holds NumPy's BLAS at one thread, and hides its false warnings.

    Holds may nest, and several threads may hold at once. A library's limit on threads is either per
    thread or process-wide. The first kind is restored when that thread leaves its outermost hold,
    and the second when the last hold of any thread ends.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._thread = _ThisThread()
        self._has_searched = False
        self._libraries: list[Library] = []
        # The `limit` and `swap` of each library, by the scope of its limit.
        self._process_wide: list[tuple[Callable[[], int], Callable[[int], int]]] = []
        self._per_thread: list[tuple[Callable[[], int], Callable[[int], int]]] = []
        # The `limit` of each library whose limit cannot be set.
        self._fixed: list[Callable[[], int]] = []
        self._warns_falsely = False
        # The open holds of all threads, and the user's process-wide limits from before the first.
        self._n_holds = 0
        self._saved_limits: list[int] = []

    def _find_libraries_once(self) -> None:
        if self._has_searched:
            return
        with self._lock:
            if self._has_searched:
                return
            found = find_libraries()
            self._libraries = found
            self._process_wide = [(x.limit, x.swap) for x in found if x.swap and not x.per_thread]
            self._per_thread = [(x.limit, x.swap) for x in found if x.swap and x.per_thread]
            self._fixed = [x.limit for x in found if not x.swap]
            # On M4 processors, Accelerate's products raise floating-point flags for no reason.
            self._warns_falsely = sys.platform == "darwin" and not found
            self._has_searched = True

    def architectures(self) -> set[str]:
        """The names of the CPU kernels that OpenBLAS has chosen, such as "Haswell"."""
        self._find_libraries_once()
        return {library.architecture for library in self._libraries if library.architecture}

    def works(self) -> bool:
        """Whether the hold is known to take effect. If not, BLAS should do its own threading."""
        self._find_libraries_once()
        return bool(self._libraries) and not self._fixed

    def is_held(self) -> bool:
        """Whether any thread is inside a hold."""
        return self._n_holds > 0

    def limits(self) -> list[int]:
        """The thread limits of BLAS, as the user set them for this thread."""
        self._find_libraries_once()
        with self._lock:
            if self._n_holds:
                counts = self._saved_limits
            else:
                counts = [limit() for limit, _ in self._process_wide]
        if self._per_thread:
            if self._thread.depth:
                counts = counts + self._thread.limits
            else:
                counts = counts + [limit() for limit, _ in self._per_thread]
        counts = counts + [limit() for limit in self._fixed]
        return [count for count in counts if count > 0]

    def generation(self) -> int | None:
        """The serial number of this thread's outermost hold, or None outside a hold.

        The user cannot set new limits while this number stays the same, so they can be cached.
        """
        thread = self._thread
        return thread.generation if thread.depth else None

    def __enter__(self) -> None:
        self._find_libraries_once()
        with self._lock:
            if not self._n_holds:
                self._saved_limits = [limit() for limit, _ in self._process_wide]
                self._set_or_restore([1] * len(self._saved_limits))
            self._n_holds += 1
        thread = self._thread
        thread.depth += 1
        if thread.depth == 1:
            thread.generation += 1
            if self._per_thread or self._warns_falsely:
                self._enter_thread(thread)

    def _enter_thread(self, thread: _ThisThread) -> None:
        """Apply the parts of the hold that concern this thread alone."""
        try:
            thread.limits = [limit() for limit, _ in self._per_thread]
            thread.undo = self.hold_this_thread()
            if self._warns_falsely:
                thread.errors = np.seterr(divide="ignore", over="ignore", invalid="ignore")
        except KeyboardInterrupt:
            self.__exit__()
            raise

    def __exit__(self, *_: object) -> None:
        thread = self._thread
        try:
            if thread.depth:
                thread.depth -= 1
                if not thread.depth:
                    while thread.undo:
                        swap, count = thread.undo.pop()
                        swap(count)
                    if thread.errors:
                        np.seterr(**thread.errors)
                        thread.errors = None
        finally:
            with self._lock:
                if self._n_holds:
                    self._n_holds -= 1
                    if not self._n_holds:
                        self._set_or_restore(self._saved_limits)

    def hold_this_thread(self) -> _UndoList:
        """Set the per-thread limits to 1, and return the calls that restore them.

        A helper thread calls this itself, since its caller's hold does not reach those limits.
        """
        self._find_libraries_once()
        return [(swap, swap(1)) for _, swap in self._per_thread]

    @contextmanager
    def released(self) -> Iterator[None]:
        """A context that suspends this thread's holds, for running a user's callback."""
        depth = self._thread.depth
        for _ in range(depth):
            self.__exit__()
        try:
            yield
        finally:
            for _ in range(depth):
                self.__enter__()

    def _set_or_restore(self, counts: list[int]) -> None:
        """Set the process-wide limits. On Ctrl-C, leave the user's limits in force instead."""
        try:
            self._set_process_limits(counts)
        except KeyboardInterrupt:
            self._set_process_limits(self._saved_limits)
            raise

    def _set_process_limits(self, counts: list[int]) -> None:
        for (_, swap), count in zip(self._process_wide, counts, strict=True):
            swap(count)

    def reset_after_fork(self) -> None:
        """In a forked child, end the holds of all other threads, which do not exist there."""
        self._lock = threading.RLock()
        was_held = self._n_holds > 0
        self._n_holds = self._thread.depth
        if was_held and not self._n_holds:
            self._set_process_limits(self._saved_limits)


serial_blas = _SerialBlas()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset_after_fork)
