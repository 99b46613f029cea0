"""Products of rows of tables, for each entry of a list. A part is a range of entries."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..sizes import BAND_ROWS, LANES, LINE
from .addresses import ArrayObject, data_of, doubles, pointer_to, prefetch, record_reader, size_of
from .lanes import get, put, splat, total


class _Task(NamedTuple):
    """The fields that end in `_at` arrive as array objects, or 0 for None.

    `_task_and_terms` replaces them by the addresses of their data.
    """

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
# The rows of this many entries ahead are prefetched, which covers the wait for a far cache.
_AHEAD = 12
# Indices of a factor that are transposed together.
_STRIP = 32


@register_jitable(forceinline=True)
def _address(array: ArrayObject) -> int:
    return data_of(array) if array else 0


@register_jitable(forceinline=True)
def _task_and_terms(record: int, worker_id: int) -> tuple[_Task, Any]:
    """The task with addresses, and the addresses of each term's table and indices."""
    given = _read_task(record)
    # Each thread has three words for each term, on lines that no other thread writes.
    own_at = data_of(given.scratch_at) + worker_id * LINE * (given.terms + 1)
    terms = pointer_to(0, own_at)
    for k in range(2 * given.terms):
        terms[k] = _address(pointer_to(0, record + _TASK_BYTES)[k])
    task = _Task(
        given.count,
        given.parts,
        given.terms,
        given.vectors,
        _address(given.values_at),
        _address(given.target_at),
        given.size,
        data_of(given.out_at),
        own_at + 16 * given.terms,
        _address(given.starts_at),
        given.rank,
        _address(given.bands_at),
    )
    return task, terms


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
    target, a, b = _row(task.target_at, begin, True), zero, zero
    for entry in range(begin, end):
        if _row(task.target_at, entry, True) != target:
            _add_to_row(task, out, target, a, b)
            target, a, b = _row(task.target_at, entry, True), zero, zero
        value = splat(_value(task, entry, plain))
        c, d = _times_row(task, first, entry, plain, value, value)
        for k in range(2, 2 * count, 2):
            # Only the first term can be without indices.
            c, d = _times_row(task, (terms[k], terms[k + 1]), entry, True, c, d)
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
        at, value = _row(task.target_at, entry, True) * task.vectors, _value(task, entry, False)
        for v in range(task.vectors):
            put(out, at + v, get(out, at + v) + value * _vector_product(rows, count, v))


@register_jitable(forceinline=True)
def _add_up_two_wide(task: _Task, terms: Any, begin: int, end: int, out_at: int) -> None:
    """For two plain terms. Wide tables outgrow the near caches, so their rows are prefetched."""
    row_bytes = LINE * task.vectors
    first_at, first_rows_at, second_at, second_rows_at = terms[0], terms[1], terms[2], terms[3]
    for entry in range(begin, end):
        later = min(entry + _AHEAD, end - 1)
        later_first = first_at + row_bytes * _row(first_rows_at, later, True)
        later_second = second_at + row_bytes * _row(second_rows_at, later, True)
        later_sums = out_at + row_bytes * _row(task.target_at, later, True)
        first = pointer_to(0.0, first_at + row_bytes * _row(first_rows_at, entry, True))
        second = pointer_to(0.0, second_at + row_bytes * _row(second_rows_at, entry, True))
        sums = pointer_to(0.0, out_at + row_bytes * _row(task.target_at, entry, True))
        value = _value(task, entry, True)
        for v in range(task.vectors):
            prefetch(later_first + v * LINE)
            prefetch(later_second + v * LINE)
            prefetch(later_sums + v * LINE)
            put(sums, v, get(sums, v) + value * get(first, v) * get(second, v))


@register_jitable(forceinline=True)
def _multiply_rows(task: _Task, terms: Any, count: int, begin: int, end: int) -> None:
    """Entry e has target row e, so nothing need be cleared or added."""
    out = pointer_to(0.0, task.out_at)
    for entry in range(begin, end):
        for v in range(task.vectors):
            product = splat(1.0)
            for k in range(count):
                row = _row(terms[2 * k + 1], entry, True)
                product *= get(pointer_to(0.0, terms[2 * k]), row * task.vectors + v)
            put(out, entry * task.vectors + v, product)


def multiply_rows(record: int, part: int, worker_id: int) -> None:
    """A table with each entry's product. Every term has indices."""
    task, terms = _task_and_terms(record, worker_id)
    begin = task.count * part // task.parts
    end = task.count * (part + 1) // task.parts
    if task.terms == 2:
        _multiply_rows(task, terms, 2, begin, end)
    else:
        _multiply_rows(task, terms, task.terms, begin, end)


def add_up(record: int, part: int, worker_id: int) -> None:
    task, terms = _task_and_terms(record, worker_id)
    begin, end = task.count * part // task.parts, task.count * (part + 1) // task.parts
    out_at = task.out_at + part * task.size * task.vectors * LINE
    out = pointer_to(0.0, out_at)
    for at in range(task.size * task.vectors):
        put(out, at, splat(0.0))
    plain = task.values_at != 0 and terms[1] != 0
    if end == begin:
        return
    if task.vectors > 2 and plain and task.terms == 2:
        _add_up_two_wide(task, terms, begin, end, out_at)
    elif task.vectors > 2 and task.terms == 1:
        _add_up_wide(task, terms, 1, begin, end, pointer_to(0, task.scratch_at), out)
    elif task.vectors > 2:
        _add_up_wide(task, terms, task.terms, begin, end, pointer_to(0, task.scratch_at), out)
    elif plain and task.terms == 1:
        _add_up_narrow(task, terms, 1, True, begin, end, out)
    elif plain and task.terms == 2:
        _add_up_narrow(task, terms, 2, True, begin, end, out)
    elif task.terms == 2:
        _add_up_narrow(task, terms, 2, False, begin, end, out)
    else:
        _add_up_narrow(task, terms, task.terms, False, begin, end, out)


def add_up_band(record: int, band: int, worker_id: int) -> None:
    """`add_up` and `read_table` for one band, whose table stays in cache."""
    task, terms = _task_and_terms(record, worker_id)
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
        _add_up_wide(task, terms, task.terms, begin, end, pointer_to(0, task.scratch_at), out)
    factor = pointer_to(0.0, task.out_at)
    _read_rows(out, task.vectors * LANES, factor, task.rank, task.size, first, first + rows)


def model_values(record: int, part: int, worker_id: int) -> None:
    task, terms = _task_and_terms(record, worker_id)
    begin, end = task.count * part // task.parts, task.count * (part + 1) // task.parts
    out, rows = pointer_to(0.0, task.out_at), pointer_to(0, task.scratch_at)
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


EXPORTS = (multiply_rows, add_up, add_up_band, model_values, fill_table, read_table)
