"""Sharing a compiled task among threads, without the GIL. See `source/worker_loops.py`.

The calling thread posts the task in a control block of shared integers, and helper threads claim
its parts from there. A sleeping thread takes from 50 µs to several milliseconds to wake, which is
as long as a whole pass over a tensor of medium size. After each task a helper therefore polls the
control block for a moment before it goes to sleep.
"""

from __future__ import annotations

import atexit
import ctypes
import os
import sys
import threading
import time
from array import array
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ..._threads.pool import helpers
from .toolchain import functions

# The fields of the control block, as offsets in bytes. Each is a 64-bit integer.
# The addresses of the task's function and of its record.
TASK = 0
RECORD = 8
# The number of parts, and the first that no thread has claimed.
PARTS = 16
NEXT_PART = 24
# The number of helpers that may still join the task, and of those that have finished it.
FREE_IDS = 32
FINISHED = 40
# A lock that the posting thread holds until its task is done.
LOCKED = 48
# Set while a caller is about to post a task, so that helpers keep polling.
EXPECTED = 56
# Set when the helpers are needed for other work, so that they stop polling.
RECALLED = 64

# How often a helper starts polling again for a task that is expected but late.
_MAX_POLLING_ROUNDS = 20


def _pointer(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _yield_address() -> int:
    """The system's function that lets another thread have the core, or 0 to spin instead."""
    if sys.platform == "darwin":
        # There sched_yield can put the thread back by a whole quantum of 10 ms.
        return 0
    if sys.platform == "win32":
        return _pointer(ctypes.windll.kernel32.SwitchToThread)
    return _pointer(ctypes.CDLL(None).sched_yield)


@cache
def address_of(name: str) -> int:
    """The address of the compiled function with this name."""
    return _pointer(getattr(functions, name))


class _Workers:
    """The control block, and the helpers that poll it. They serve one caller at a time."""

    def __init__(self) -> None:
        self._control = np.zeros(RECALLED // 8 + 1, np.int64)
        self._addresses = self._control.ctypes.data, _yield_address()
        self.reset()

    def reset(self) -> None:
        """Forget all tasks and helpers, as a forked process must."""
        self._control[:] = 0
        # The idents of the threads that are polling.
        self._watchers: set[int] = set()
        # False once a helper has stopped polling, so that queued calls of `_watch` end at once.
        self._wants_helpers = False

    def run(self, task: str, record: Sequence[int], parts: int, threads: int) -> None:
        """Call the compiled task(address of record, part, worker_id) for each part, and wait.

        Calls that overlap in time have different ids, from 0 to `threads` − 1.
        """
        words = array("q", record)
        n_helpers = min(threads, parts) - 1
        if n_helpers:
            self._control[EXPECTED // 8] = 1
            self._control[RECALLED // 8] = 0
            self._wants_helpers = True
            for _ in range(n_helpers - len(self._watchers)):
                helpers.call(self._watch, n_helpers)
        functions.lead(*self._addresses, address_of(task), words.buffer_info()[0], parts, n_helpers)

    def _watch(self) -> None:
        """In a helper thread: work on the tasks that are posted, until none has come for a while.

        A caller sets EXPECTED and then counts the watchers. A watcher leaves their set and then
        reads EXPECTED. In that order, a watcher that was counted cannot miss the task.
        """
        ident = threading.get_ident()
        if self._wants_helpers or self._is_needed():
            for _ in range(_MAX_POLLING_ROUNDS):
                self._watchers.add(ident)
                functions.assist(*self._addresses)
                self._watchers.discard(ident)
                if self._control[RECALLED // 8] or not self._is_needed():
                    break
        self._wants_helpers = False

    def _is_needed(self) -> bool:
        """Whether a task is about to be posted, or a posted one still has room for a helper."""
        return bool(self._control[EXPECTED // 8] or self._control[FREE_IDS // 8] > 0)

    def recall(self) -> None:
        """Free the helpers for other work."""
        self._control[RECALLED // 8] = 1

    def stop(self) -> None:
        """Recall the helpers and wait up to a second, so that none is in compiled code at exit."""
        self.recall()
        deadline = time.monotonic() + 1
        while self._watchers and time.monotonic() < deadline:
            time.sleep(1e-4)


workers = _Workers()
helpers.recall = workers.recall
atexit.register(workers.stop)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=workers.reset)
