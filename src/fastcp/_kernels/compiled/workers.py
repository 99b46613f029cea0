"""Sharing a compiled task among threads, without the GIL. See `source/worker_loops.py`.

A sleeping thread takes from 50 µs to several milliseconds to wake, longest on a virtual
machine, which is as long as a whole pass over a middling tensor. So a helper watches some
shared words for a moment after each task before it sleeps.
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

# The shared words, in bytes from their start.
TASK, RECORD, PARTS, NEXT_PART, FREE_IDS, FINISHED = range(0, 48, 8)
# Flags: a caller has the words; a task is about to be posted; helpers are needed elsewhere.
TAKEN, EXPECTED, RECALLED = range(48, 72, 8)
# How often a helper starts its wait again for a task that is expected but late.
_RENEWALS = 20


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
    """Of a compiled function."""
    return _pointer(getattr(functions, name))


class _Workers:
    """The shared words, and the helpers who watch them. They serve one caller at a time."""

    def __init__(self) -> None:
        self._shared = np.zeros(RECALLED // 8 + 1, np.int64)
        self._addresses = self._shared.ctypes.data, _yield_address()
        self.reset()

    def reset(self) -> None:
        self._shared[:] = 0
        self._watchers: set[int] = set()
        # False once a helper has waited in vain, so that calls still in the queue end at once.
        self._wanted = False

    def run(self, task: str, record: Sequence[int], parts: int, threads: int) -> None:
        """Call task(address of record, part, worker_id) for each part. All are done on return.

        Calls that overlap in time have different ids, from 0 to `threads` − 1.
        """
        words = array("q", record)
        if wanted := min(threads, parts) - 1:
            self._shared[EXPECTED // 8], self._shared[RECALLED // 8], self._wanted = 1, 0, True
            for _ in range(wanted - len(self._watchers)):
                helpers.call(self._watch, wanted)
        functions.lead(*self._addresses, address_of(task), words.buffer_info()[0], parts, wanted)

    def _watch(self) -> None:
        """A caller sets EXPECTED and then counts the watchers; a watcher leaves and then looks
        at EXPECTED. So a caller who counts on this thread just as it gives up still gets it."""
        me = threading.get_ident()
        for _ in range(_RENEWALS if self._wanted or self._is_needed() else 0):
            self._watchers.add(me)
            functions.assist(*self._addresses)
            self._watchers.discard(me)
            if self._shared[RECALLED // 8] or not self._is_needed():
                break
        self._wanted = False

    def _is_needed(self) -> bool:
        return bool(self._shared[EXPECTED // 8] or self._shared[FREE_IDS // 8] > 0)

    def recall(self) -> None:
        """Free the helpers for other work."""
        self._shared[RECALLED // 8] = 1

    def stop(self) -> None:
        """No thread should be in compiled code while the interpreter shuts down."""
        self.recall()
        deadline = time.monotonic() + 1
        while self._watchers and time.monotonic() < deadline:
            time.sleep(1e-4)


workers = _Workers()
helpers.recall = workers.recall
atexit.register(workers.stop)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=workers.reset)
