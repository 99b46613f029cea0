"""Sharing compiled tasks among threads, without the GIL. Importing this imports Numba.

A sleeping thread takes from 50 µs to several milliseconds to wake, longest on a virtual
machine, which is as long as a whole pass over a middling tensor. So a helper watches a board
for a moment after each job before it sleeps, yielding its core to anything else that is ready.
"""

from __future__ import annotations

import atexit
import ctypes
import os
import sys
import threading
import time

import numba
import numpy as np
from numba.extending import register_jitable

from .addresses import atomic_add, atomic_load, atomic_swap, call
from .compiling import compile_kernel
from .pool import helpers

# Turns of waiting, of a system call each: a millisecond or two in all.
_PATIENCE = 3000
# How often a helper starts that wait again for a job that is expected but late.
_RENEWALS = 20

# The board's words, in bytes from its start.
_TASK, _JOB, _PARTS, _NEXT_PART, _FREE_SEATS, _FINISHED = range(0, 48, 8)
# Flags: a caller has the board; a job is about to be posted; helpers are needed elsewhere.
_TAKEN, _EXPECTED, _RECALLED = range(48, 72, 8)


@register_jitable
def _take_parts(board: int, seat: int) -> None:
    task, job = atomic_load(board + _TASK), atomic_load(board + _JOB)
    part, parts = atomic_add(board + _NEXT_PART, 1), atomic_load(board + _PARTS)
    while part < parts:
        call(task, (job, part, seat))
        part = atomic_add(board + _NEXT_PART, 1)


def _lead(board: int, give_way: int, task: int, job: int, parts: int, seats: int) -> None:
    """Post a job, work on it, and wait for those who joined in. Without the board, do it all."""
    if not seats or atomic_swap(board + _TAKEN, 1):
        if seats:
            atomic_swap(board + _EXPECTED, 0)
        for part in range(parts):
            call(task, (job, part, 0))
        return
    atomic_swap(board + _TASK, task)
    atomic_swap(board + _JOB, job)
    atomic_swap(board + _PARTS, parts)
    atomic_swap(board + _NEXT_PART, 0)
    atomic_swap(board + _FINISHED, 0)
    atomic_swap(board + _FREE_SEATS, seats)
    atomic_swap(board + _EXPECTED, 0)
    _take_parts(board, 0)
    joined = seats - max(atomic_swap(board + _FREE_SEATS, 0), 0)
    while atomic_load(board + _FINISHED) < joined:
        call(give_way, ())
    atomic_swap(board + _TAKEN, 0)


def _assist(board: int, give_way: int) -> None:
    """Join each job that is posted, until none has come for a while."""
    waited = 0
    while waited < _PATIENCE and not atomic_load(board + _RECALLED):
        if atomic_load(board + _FREE_SEATS) > 0:
            # Another helper may be first, which leaves the count below zero.
            seat = atomic_add(board + _FREE_SEATS, -1)
            if seat > 0:
                _take_parts(board, seat)
                atomic_add(board + _FINISHED, 1)
                waited = 0
        else:
            call(give_way, ())
            waited += 1


_compiled_lead = compile_kernel(_lead, numba.void(*[numba.int64] * 6))
_compiled_assist = compile_kernel(_assist, numba.void(*[numba.int64] * 2))


def _give_way_address() -> int:
    """The system's function that lets another thread have the core."""
    if sys.platform == "win32":
        function = ctypes.windll.kernel32.SwitchToThread
    else:
        function = ctypes.CDLL(None).sched_yield
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class _Crew:
    """The board, and the helpers who watch it. It serves one caller at a time."""

    def __init__(self) -> None:
        self._board = np.zeros(_RECALLED // 8 + 1, np.int64)
        self._addresses = self._board.ctypes.data, _give_way_address()
        self.reset()

    def reset(self) -> None:
        self._board[:] = 0
        self._watchers: set[int] = set()
        # False once a helper has waited in vain, so that calls still in the queue end at once.
        self._wanted = False

    def run(self, task: int, job: int, parts: int, threads: int) -> None:
        """Call the C function task(job, part, seat) for each part. None is running on return.

        Calls that overlap in time have different seats, from 0 to `threads` − 1.
        """
        if seats := min(threads, parts) - 1:
            self._board[_EXPECTED // 8], self._board[_RECALLED // 8], self._wanted = 1, 0, True
            for _ in range(seats - len(self._watchers)):
                helpers.call(self._watch, seats)
        _compiled_lead(*self._addresses, task, job, parts, seats)

    def _watch(self) -> None:
        """A caller sets _EXPECTED and then counts the watchers; a watcher leaves and then looks
        at _EXPECTED. So a caller who counts on this thread just as it gives up still gets it."""
        me, board = threading.get_ident(), self._board
        for _ in range(_RENEWALS if self._wanted or self._is_needed() else 0):
            self._watchers.add(me)
            _compiled_assist(*self._addresses)
            self._watchers.discard(me)
            if board[_RECALLED // 8] or not self._is_needed():
                break
        self._wanted = False

    def _is_needed(self) -> bool:
        return bool(self._board[_EXPECTED // 8] or self._board[_FREE_SEATS // 8] > 0)

    def recall(self) -> None:
        """Free the helpers for other work."""
        self._board[_RECALLED // 8] = 1

    def dismiss(self) -> None:
        """No thread should be in compiled code while the interpreter shuts down."""
        self.recall()
        deadline = time.monotonic() + 1
        while self._watchers and time.monotonic() < deadline:
            time.sleep(1e-4)


crew = _Crew()
helpers.recall = crew.recall
atexit.register(crew.dismiss)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=crew.reset)
