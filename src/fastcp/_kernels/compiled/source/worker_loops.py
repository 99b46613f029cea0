"""How threads claim the parts of a task. `../workers.py` describes the control block they share.

`control` is the address of that block. `yield_at` is the address of the system's function that
yields the core, or 0 to spin instead.
"""

from __future__ import annotations

from numba.extending import register_jitable

from ..workers import EXPECTED, FINISHED, FREE_IDS, LOCKED, NEXT_PART, PARTS, RECALLED, RECORD, TASK
from .addresses import atomic_add, atomic_load, atomic_swap, call, pause

# A helper stops polling after this many polls in vain, which take about half a microsecond each.
_MAX_IDLE_POLLS = 3000
_PAUSES_PER_POLL = 24


@register_jitable
def _wait_briefly(yield_at: int) -> None:
    if yield_at:
        call(yield_at, ())
    else:
        for _ in range(_PAUSES_PER_POLL):
            pause()


@register_jitable
def _run_parts(control: int, worker_id: int) -> None:
    """Claim and run parts of the posted task until none is left."""
    task = atomic_load(control + TASK)
    record = atomic_load(control + RECORD)
    part = atomic_add(control + NEXT_PART, 1)
    parts = atomic_load(control + PARTS)
    while part < parts:
        call(task, (record, part, worker_id))
        part = atomic_add(control + NEXT_PART, 1)


def lead(control: int, yield_at: int, task: int, record: int, parts: int, n_helpers: int) -> None:
    """Post a task for up to `n_helpers` helpers, work on it, and wait for those that have joined.

    If another caller holds the control block, this thread runs all parts by itself.
    """
    if not n_helpers or atomic_swap(control + LOCKED, 1):
        if n_helpers:
            atomic_swap(control + EXPECTED, 0)
        for part in range(parts):
            call(task, (record, part, 0))
        return
    atomic_swap(control + TASK, task)
    atomic_swap(control + RECORD, record)
    atomic_swap(control + PARTS, parts)
    atomic_swap(control + NEXT_PART, 0)
    atomic_swap(control + FINISHED, 0)
    # Setting FREE_IDS publishes the task, so the fields that describe it are written first.
    atomic_swap(control + FREE_IDS, n_helpers)
    atomic_swap(control + EXPECTED, 0)
    _run_parts(control, 0)
    # All parts are claimed. Close the task, and count the ids that helpers have taken.
    unused_ids = max(atomic_swap(control + FREE_IDS, 0), 0)
    joined = n_helpers - unused_ids
    while atomic_load(control + FINISHED) < joined:
        _wait_briefly(yield_at)
    atomic_swap(control + LOCKED, 0)


def assist(control: int, yield_at: int) -> None:
    """Join each posted task, until none has come for a while or the helpers are recalled."""
    idle_polls = 0
    while idle_polls < _MAX_IDLE_POLLS and not atomic_load(control + RECALLED):
        if atomic_load(control + FREE_IDS) > 0:
            # If another helper takes the last id first, this one gets none above zero.
            worker_id = atomic_add(control + FREE_IDS, -1)
            if worker_id > 0:
                _run_parts(control, worker_id)
                atomic_add(control + FINISHED, 1)
                idle_polls = 0
        else:
            _wait_briefly(yield_at)
            idle_polls += 1


EXPORTS = (lead, assist)
