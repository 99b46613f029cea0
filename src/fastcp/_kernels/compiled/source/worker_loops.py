"""How threads take the parts of a task from the words that they share. See `workers.py`."""

from __future__ import annotations

from numba.extending import register_jitable

from ..workers import EXPECTED, FINISHED, FREE_IDS, NEXT_PART, PARTS, RECALLED, RECORD, TAKEN, TASK
from .addresses import atomic_add, atomic_load, atomic_swap, call, pause

# Turns of waiting, of about half a microsecond each.
_PATIENCE = 3000
_PAUSES_IN_A_TURN = 24


@register_jitable
def _wait_a_turn(yield_at: int) -> None:
    if yield_at:
        call(yield_at, ())
    else:
        for _ in range(_PAUSES_IN_A_TURN):
            pause()


@register_jitable
def _take_parts(shared: int, worker_id: int) -> None:
    task, record = atomic_load(shared + TASK), atomic_load(shared + RECORD)
    part, parts = atomic_add(shared + NEXT_PART, 1), atomic_load(shared + PARTS)
    while part < parts:
        call(task, (record, part, worker_id))
        part = atomic_add(shared + NEXT_PART, 1)


def lead(shared: int, yield_at: int, task: int, record: int, parts: int, helpers: int) -> None:
    """Post a task, work on it, and wait for those who joined in. If the words are taken, do all."""
    if not helpers or atomic_swap(shared + TAKEN, 1):
        if helpers:
            atomic_swap(shared + EXPECTED, 0)
        for part in range(parts):
            call(task, (record, part, 0))
        return
    atomic_swap(shared + TASK, task)
    atomic_swap(shared + RECORD, record)
    atomic_swap(shared + PARTS, parts)
    atomic_swap(shared + NEXT_PART, 0)
    atomic_swap(shared + FINISHED, 0)
    atomic_swap(shared + FREE_IDS, helpers)
    atomic_swap(shared + EXPECTED, 0)
    _take_parts(shared, 0)
    joined = helpers - max(atomic_swap(shared + FREE_IDS, 0), 0)
    while atomic_load(shared + FINISHED) < joined:
        _wait_a_turn(yield_at)
    atomic_swap(shared + TAKEN, 0)


def assist(shared: int, yield_at: int) -> None:
    """Join each task that is posted, until none has come for a while."""
    waited = 0
    while waited < _PATIENCE and not atomic_load(shared + RECALLED):
        if atomic_load(shared + FREE_IDS) > 0:
            # Another helper may be first, which leaves the count below zero.
            worker_id = atomic_add(shared + FREE_IDS, -1)
            if worker_id > 0:
                _take_parts(shared, worker_id)
                atomic_add(shared + FINISHED, 1)
                waited = 0
        else:
            _wait_a_turn(yield_at)
            waited += 1


EXPORTS = (lead, assist)
