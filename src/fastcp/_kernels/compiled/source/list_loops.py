"""Products of rows of tables, for each entry of a list. A part is a range of entries."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..sizes import BAND_ROWS, LANES, LINE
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
    scratch_at: int
    # If the entries are sorted into bands of `BAND_ROWS` target rows: where each band begins, the
    # rank, and room for a band's table for each thread. The output is then a factor by rows.
    starts_at: int
    rank: int
    bands_at: int
    # The record goes on with a table and its indices for each term.


_read_task = record_reader(_Task)
_TASK_BYTES = 8 * len(_Task._fields)
# Indices of a factor that are transposed together.
_STRIP = 32


@register_jitable(forceinline=True)
def _row(indices_at: int, entry: int, plain: bool) -> Any:
    """In a `plain` task no array is None. Each case gets its own copy of the loops."""
    return np.int64(pointer_to(np.int32(0), indices_at)[entry]) if plain or indices_at else entry


@register_jitable(forceinline=True)
def _value(task: _Task, entry: int, plain: bool) -> Any:
    return pointer_to(0.0, task.values_at)[entry] if plain or task.values_at else 1.0


@register_jitable(forceinline=True)
def _times_row(task: _Task, term: Any, entry: int, plain: bool, a: Any, b: Any) -> Any:
    """The first and the last vector of a row, which may be one and the same."""
    row = pointer_to(0.0, term[0] + LINE * task.vectors * _row(term[1], entry, plain))
    return a * get(row, 0), b * get(row, task.vectors - 1)


@register_jitable(forceinline=True)
def _add_to_row(task: _Task, out: Any, target: int, a: Any, b: Any) -> None:
    first, last = target * task.vectors, (target + 1) * task.vectors - 1
    a, b = get(out, first) + a, get(out, last) + b
    put(out, first, a)
    put(out, last, b)


@register_jitable(forceinline=True)
def _add_up_narrow(
    task: _Task, terms: Any, count: int, plain: bool, begin: int, end: int, out: Any
) -> None:
    """For rows of one or two vectors. A run of entries with one target is summed in registers."""
    first, zero = (terms[0], terms[1]), splat(0.0)
    target, a, b = _row(task.target_at, begin, plain), zero, zero
    for entry in range(begin, end):
        if _row(task.target_at, entry, plain) != target:
            _add_to_row(task, out, target, a, b)
            target, a, b = _row(task.target_at, entry, plain), zero, zero
        value = splat(_value(task, entry, plain))
        c, d = _times_row(task, first, entry, plain, value, value)
        for k in range(2, 2 * count, 2):
            c, d = _times_row(task, (terms[k], terms[k + 1]), entry, plain, c, d)
        a, b = a + c, b + d
    _add_to_row(task, out, target, a, b)


@register_jitable(forceinline=True)
def _add_up_scattered(task: _Task, terms: Any, begin: int, end: int, out: Any) -> None:
    """For two plain terms of one or two vectors, where runs are too short to be foreseen."""
    first, second = (terms[0], terms[1]), (terms[2], terms[3])
    for entry in range(begin, end):
        value = splat(_value(task, entry, True))
        a, b = _times_row(task, first, entry, True, value, value)
        a, b = _times_row(task, second, entry, True, a, b)
        _add_to_row(task, out, _row(task.target_at, entry, True), a, b)


@register_jitable(forceinline=True)
def _rows_of(task: _Task, terms: Any, entry: int, rows: Any) -> None:
    for k in range(task.terms):
        rows[k] = terms[2 * k] + LINE * task.vectors * _row(terms[2 * k + 1], entry, False)


@register_jitable(forceinline=True)
def _vector_product(rows: Any, count: int, v: int) -> Any:
    product = get(pointer_to(0.0, rows[0]), v)
    for k in range(1, count):
        product *= get(pointer_to(0.0, rows[k]), v)
    return product


@register_jitable(forceinline=True)
def _add_up_wide(
    task: _Task, terms: Any, count: int, begin: int, end: int, rows: Any, out: Any
) -> None:
    for entry in range(begin, end):
        _rows_of(task, terms, entry, rows)
        at, value = _row(task.target_at, entry, False) * task.vectors, _value(task, entry, False)
        for v in range(task.vectors):
            put(out, at + v, get(out, at + v) + value * _vector_product(rows, count, v))


@register_jitable(forceinline=True)
def _own_words(task: _Task, worker_id: int) -> Any:
    """Room for an address for each term, on lines that no other thread writes."""
    return pointer_to(0, task.scratch_at + worker_id * LINE * (task.terms + 1))


def add_up(record: int, part: int, worker_id: int) -> None:
    task, terms = _read_task(record), pointer_to(0, record + _TASK_BYTES)
    begin, end = task.count * part // task.parts, task.count * (part + 1) // task.parts
    out = pointer_to(0.0, task.out_at + part * task.size * task.vectors * LINE)
    for at in range(task.size * task.vectors):
        put(out, at, splat(0.0))
    # Only the first term can be without indices.
    plain = task.values_at != 0 and task.target_at != 0 and terms[1] != 0
    if end == begin:
        return
    if task.vectors > 2 and task.terms == 1:
        _add_up_wide(task, terms, 1, begin, end, _own_words(task, worker_id), out)
    elif task.vectors > 2:
        _add_up_wide(task, terms, task.terms, begin, end, _own_words(task, worker_id), out)
    elif plain and task.terms == 1:
        _add_up_narrow(task, terms, 1, True, begin, end, out)
    elif plain and task.terms == 2:
        _add_up_narrow(task, terms, 2, True, begin, end, out)
    else:
        _add_up_narrow(task, terms, task.terms, False, begin, end, out)


def add_up_band(record: int, band: int, worker_id: int) -> None:
    """`add_up` and `read_table` for one band, whose table stays in cache."""
    task, terms = _read_task(record), pointer_to(0, record + _TASK_BYTES)
    starts, first, row_bytes = pointer_to(0, task.starts_at), band * BAND_ROWS, task.vectors * LINE
    table_at, rows = (
        task.bands_at + worker_id * BAND_ROWS * row_bytes,
        min(BAND_ROWS, task.size - first),
    )
    for at in range(rows * task.vectors):
        put(pointer_to(0.0, table_at), at, splat(0.0))
    # Where the table would begin, if it were whole.
    out, begin, end = pointer_to(0.0, table_at - first * row_bytes), starts[band], starts[band + 1]
    if task.vectors <= 2 and task.terms == 2 and task.values_at != 0:
        _add_up_scattered(task, terms, begin, end, out)
    else:
        _add_up_wide(task, terms, task.terms, begin, end, _own_words(task, worker_id), out)
    factor = pointer_to(0.0, task.out_at)
    _read_rows(out, task.vectors * LANES, factor, task.rank, task.size, first, first + rows)


def model_values(record: int, part: int, worker_id: int) -> None:
    task, terms = _read_task(record), pointer_to(0, record + _TASK_BYTES)
    begin, end = task.count * part // task.parts, task.count * (part + 1) // task.parts
    out, rows = pointer_to(0.0, task.out_at), _own_words(task, worker_id)
    if task.vectors > 2 or task.terms > 3:
        for entry in range(begin, end):
            _rows_of(task, terms, entry, rows)
            sums = splat(0.0)
            for v in range(task.vectors):
                sums += _vector_product(rows, task.terms, v)
            out[entry] = total(sums)
        return
    first, second, last = (terms[0], terms[1]), (terms[2], terms[3]), splat(task.vectors - 1.0)
    third = terms[2 * task.terms - 2], terms[2 * task.terms - 1]
    for entry in range(begin, end):
        a, b = _times_row(task, first, entry, True, splat(1.0), last)
        a, b = _times_row(task, second, entry, True, a, b)
        if task.terms == 3:
            a, b = _times_row(task, third, entry, True, a, b)
        out[entry] = total(a + b)


def fill_table(record: int, part: int, worker_id: int) -> None:
    """The record holds a factor by rows, its table, and the number of parts."""
    words = pointer_to(0, record)
    rows, table, parts = words[0], words[1], words[2]
    rank, size, width = size_of(rows, 0), size_of(rows, 1), size_of(table, 1)
    source, out, end = doubles(rows), doubles(table), size * (part + 1) // parts
    for start in range(size * part // parts, end, _STRIP):
        for i in range(start, min(start + _STRIP, end)):
            put(out, (i + 1) * width // LANES - 1, splat(0.0))
        for r in range(rank):
            for i in range(start, min(start + _STRIP, end)):
                out[i * width + r] = source[r * size + i]


@register_jitable
def _read_rows(
    table: Any, width: int, out: Any, rank: int, size: int, begin: int, end: int
) -> None:
    for start in range(begin, end, _STRIP):
        for r in range(rank):
            for i in range(start, min(start + _STRIP, end)):
                out[r * size + i] = table[i * width + r]


def read_table(table: ArrayObject, rows: ArrayObject) -> None:
    rank, size = size_of(rows, 0), size_of(rows, 1)
    _read_rows(doubles(table), size_of(table, 1), doubles(rows), rank, size, 0, size)


EXPORTS = (add_up, add_up_band, model_values, fill_table, read_table)
