"""Products of rows of tables, for each entry of a list. A part is a range of entries."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..blocking import LANES, LINE
from .addresses import ArrayObject, doubles, pointer_to, record_reader, size_of
from .lanes import get, put, splat, total


class _Task(NamedTuple):
    """All arrays are given by their addresses, which are 0 for None."""

    count: int  # type: ignore[assignment]
    parts: int
    terms: int
    # The vectors in a row of a table.
    vectors: int
    values_at: int
    target_at: int
    size: int
    out_at: int
    # The record goes on with a table and its indices for each term.


_read_task = record_reader(_Task)
_TASK_BYTES = 8 * len(_Task._fields)
# Indices of a factor that are transposed together.
_STRIP = 64


@register_jitable(forceinline=True)
def _row(indices_at: int, entry: int) -> int:
    return np.int64(pointer_to(np.int32(0), indices_at)[entry]) if indices_at else entry  # type: ignore[return-value]


@register_jitable(forceinline=True)
def _product(task: _Task, terms: Any, entry: int, first: int, second: int, scale: float) -> Any:
    """Two vectors of an entry's product."""
    row = pointer_to(0.0, terms[0] + LINE * task.vectors * _row(terms[1], entry))
    a, b = scale * get(row, first), scale * get(row, second)
    for k in range(2, 2 * task.terms, 2):
        row = pointer_to(0.0, terms[k] + LINE * task.vectors * _row(terms[k + 1], entry))
        a, b = a * get(row, first), b * get(row, second)
    return a, b


@register_jitable(forceinline=True)
def _add_to_row(out: Any, at: int, first: int, second: int, a: Any, b: Any) -> None:
    put(out, at + first, get(out, at + first) + a)
    if second > first:
        put(out, at + second, get(out, at + second) + b)


def add_up(record: int, part: int, worker_id: int) -> None:
    task, terms, zero = _read_task(record), pointer_to(0, record + _TASK_BYTES), splat(0.0)
    begin, end = task.count * part // task.parts, task.count * (part + 1) // task.parts
    out = pointer_to(0.0, task.out_at + part * task.size * task.vectors * LINE)
    for at in range(task.size * task.vectors):
        put(out, at, zero)
    for first in range(0, task.vectors if end > begin else 0, 2):
        second = min(first + 1, task.vectors - 1)
        # A run of entries with one target is summed in registers.
        target, a, b = _row(task.target_at, begin), zero, zero
        for entry in range(begin, end):
            if _row(task.target_at, entry) != target:
                _add_to_row(out, target * task.vectors, first, second, a, b)
                target, a, b = _row(task.target_at, entry), zero, zero
            value = pointer_to(0.0, task.values_at)[entry] if task.values_at else 1.0
            c, d = _product(task, terms, entry, first, second, value)
            a, b = a + c, b + d
        _add_to_row(out, target * task.vectors, first, second, a, b)


def model_values(record: int, part: int, worker_id: int) -> None:
    task, terms = _read_task(record), pointer_to(0, record + _TASK_BYTES)
    for entry in range(task.count * part // task.parts, task.count * (part + 1) // task.parts):
        sums = splat(0.0)
        for first in range(0, task.vectors, 2):
            second = min(first + 1, task.vectors - 1)
            a, b = _product(task, terms, entry, first, second, 1.0)
            sums += a + b if second > first else a
        pointer_to(0.0, task.out_at)[entry] = total(sums)


def fill_table(rows: ArrayObject, table: ArrayObject) -> None:
    rank, size, width = size_of(rows, 0), size_of(rows, 1), size_of(table, 1)
    source, out = doubles(rows), doubles(table)
    for start in range(0, size, _STRIP):
        for i in range(start, min(start + _STRIP, size)):
            put(out, (i + 1) * width // LANES - 1, splat(0.0))
        for r in range(rank):
            for i in range(start, min(start + _STRIP, size)):
                out[i * width + r] = source[r * size + i]


def read_table(table: ArrayObject, rows: ArrayObject) -> None:
    rank, size, width = size_of(rows, 0), size_of(rows, 1), size_of(table, 1)
    source, out = doubles(table), doubles(rows)
    for start in range(0, size, _STRIP):
        for r in range(rank):
            for i in range(start, min(start + _STRIP, size)):
                out[r * size + i] = source[i * width + r]


EXPORTS = (add_up, model_values, fill_table, read_table)
