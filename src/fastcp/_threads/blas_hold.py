"""Holding BLAS at one thread while fastcp computes.

fastcp cuts the work up itself. Left alone, BLAS would start a team for each of our threads,
and its idle threads spin for milliseconds after each call, on the cores that we need.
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
_Undo = list[tuple[Callable[[int], int], int]]


class _ThisThread(threading.local):
    def __init__(self) -> None:
        self.depth = 0
        # Counts the outermost entries.
        self.turn = 0
        self.limits: list[int] = []
        self.undo: _Undo = []
        self.errors: Any = None


class _SerialBlas(ContextDecorator):
    """Context or decorator that holds NumPy's BLAS at one thread, and hides its false warnings.

    A limit for each thread is restored when that thread leaves, and one for the whole
    process when the last user does.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._thread = _ThisThread()
        self._searched = False
        self._libraries: list[Library] = []
        self._shared: list[tuple[Callable[[], int], Callable[[int], int]]] = []
        self._local: list[tuple[Callable[[], int], Callable[[int], int]]] = []
        self._fixed: list[Callable[[], int]] = []
        self._warns_falsely = False
        self._users = 0
        self._saved: list[int] = []

    def _search(self) -> None:
        if self._searched:
            return
        with self._lock:
            if self._searched:
                return
            self._libraries = found = find_libraries()
            self._shared = [(x.limit, x.swap) for x in found if x.swap and not x.per_thread]
            self._local = [(x.limit, x.swap) for x in found if x.swap and x.per_thread]
            self._fixed = [x.limit for x in found if not x.swap]
            # On M4 processors, Accelerate's products raise floating-point flags for no reason.
            self._warns_falsely = sys.platform == "darwin" and not found
            self._searched = True

    def architectures(self) -> set[str]:
        self._search()
        return {library.architecture for library in self._libraries if library.architecture}

    def works(self) -> bool:
        """Whether BLAS is known to obey. If not, its products are best left to its own threads."""
        self._search()
        return bool(self._libraries) and not self._fixed

    def is_held(self) -> bool:
        return self._users > 0

    def limits(self) -> list[int]:
        """The thread limits of BLAS, as the user set them for this thread."""
        self._search()
        with self._lock:
            counts = self._saved if self._users else [limit() for limit, _ in self._shared]
        if self._local:
            thread = self._thread
            counts = counts + (thread.limits if thread.depth else [x() for x, _ in self._local])
        return [count for count in counts + [limit() for limit in self._fixed] if count > 0]

    def turn(self) -> int | None:
        """A number that changes whenever the user may have set new limits, or None if not held."""
        thread = self._thread
        return thread.turn if thread.depth else None

    def __enter__(self) -> None:
        self._search()
        with self._lock:
            if not self._users:
                self._saved = [limit() for limit, _ in self._shared]
                self._set_or_restore([1] * len(self._saved))
            self._users += 1
        thread = self._thread
        thread.depth += 1
        if thread.depth == 1:
            thread.turn += 1
            if self._local or self._warns_falsely:
                self._enter_thread(thread)

    def _enter_thread(self, thread: _ThisThread) -> None:
        try:
            thread.limits = [limit() for limit, _ in self._local]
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
                if self._users:
                    self._users -= 1
                    if not self._users:
                        self._set_or_restore(self._saved)

    def hold_this_thread(self) -> _Undo:
        """Set the limits that are for each thread, which one that works for another needs too."""
        self._search()
        return [(swap, swap(1)) for _, swap in self._local]

    @contextmanager
    def released(self) -> Iterator[None]:
        """Inside the context, give the user's settings back while the user's own code runs."""
        depth = self._thread.depth
        for _ in range(depth):
            self.__exit__()
        try:
            yield
        finally:
            for _ in range(depth):
                self.__enter__()

    def _set_or_restore(self, counts: list[int]) -> None:
        try:
            self._set(counts)
        except KeyboardInterrupt:
            self._set(self._saved)
            raise

    def _set(self, counts: list[int]) -> None:
        for (_, swap), count in zip(self._shared, counts, strict=True):
            swap(count)

    def reset_after_fork(self) -> None:
        """Only the thread that forked is left, so the others' holds end."""
        self._lock = threading.RLock()
        held, self._users = self._users, self._thread.depth
        if held and not self._users:
            self._set(self._saved)


serial_blas = _SerialBlas()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset_after_fork)
