"""The loops of `_kernels/lists.py`: products of rows of tables, for each entry of a list.

A table has a row for each index of a mode, padded to whole vectors. A term is a table with each
entry's row in it, and an entry's product is the elementwise product of its rows in all terms.
`terms` points to two addresses for each term: of its table, and of its indices. The second is 0 if
entry e takes row e. Unless a function says otherwise, a part of a task is a range of entries.

The helpers are inlined. Each call that passes a constant for `n_terms` or `has_arrays` therefore
gets its own copy of the loop, without the tests for the other cases.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..sizes import BAND_ROWS, CACHE_LINE, LANES
from .addresses import ArrayObject, data_of, doubles, pointer_to, prefetch, record_reader, size_of
from .lanes import get, lane_sum, put, splat


class _Task(NamedTuple):
    """The record of a pass over a list. The table and the indices of each term follow it.

    The fields that end in `_at` arrive as array objects, or as 0 for None. `_task_and_terms`
    replaces them by the addresses of their data.
    """

    # The number of entries.
    count: int  # type: ignore[assignment]
    parts: int
    n_terms: int
    # The vectors in a row of a table.
    vectors: int
    # For `add_up`: each entry's value (1 if absent) and target row, and the number of rows.
    values_at: int
    target_at: int
    size: int
    out_at: int
    scratch_at: int
    # For `add_up_band`: the edges of the bands among the entries, the rank of the R × I output, and
    # room for one band's table for each thread.
    starts_at: int
    rank: int
    bands_at: int


_read_task = record_reader(_Task)
_TASK_BYTES = 8 * len(_Task._fields)
# Rows are prefetched this many entries ahead, which covers the latency of the L3 cache.
_PREFETCH_DISTANCE = 12
# A factor and its table are transposed into each other in blocks of this many indices.
_TRANSPOSE_BLOCK = 32


@register_jitable(forceinline=True)
def _address(array: ArrayObject) -> int:
    return data_of(array) if array else 0


@register_jitable(forceinline=True)
def _task_and_terms(record: int, worker_id: int) -> tuple[_Task, Any]:
    """The task with addresses in place of array objects, and the pointer `terms`.

    The task's `scratch_at` becomes this thread's room for one address for each term.
    """
    given = _read_task(record)
    # Each thread has three integers for each term, on cache lines that no other thread writes.
    own_at = data_of(given.scratch_at) + worker_id * CACHE_LINE * (given.n_terms + 1)
    terms = pointer_to(0, own_at)
    for k in range(2 * given.n_terms):
        terms[k] = _address(pointer_to(0, record + _TASK_BYTES)[k])
    task = _Task(
        given.count,
        given.parts,
        given.n_terms,
        given.vectors,
        _address(given.values_at),
        _address(given.target_at),
        given.size,
        data_of(given.out_at),
        own_at + 16 * given.n_terms,
        _address(given.starts_at),
        given.rank,
        _address(given.bands_at),
    )
    return task, terms


@register_jitable(forceinline=True)
def _row(indices_at: int, entry: int, has_arrays: bool) -> Any:
    """An entry's row. `has_arrays` promises that there are indices, and skips the test."""
    if has_arrays or indices_at:
        return np.int64(pointer_to(np.int32(0), indices_at)[entry])
    return entry


@register_jitable(forceinline=True)
def _value(task: _Task, entry: int, has_arrays: bool) -> Any:
    """An entry's value. `has_arrays` promises that there are values, and skips the test."""
    if has_arrays or task.values_at:
        return pointer_to(0.0, task.values_at)[entry]
    return 1.0


@register_jitable(forceinline=True)
def _times_row(task: _Task, term: Any, entry: int, has_arrays: bool, low: Any, high: Any) -> Any:
    """`low` times the first vector of an entry's row in a term, and `high` times the last.

    This serves rows of one or two vectors. In a row of one, the first is also the last.
    """
    table_at, indices_at = term
    row_at = table_at + CACHE_LINE * task.vectors * _row(indices_at, entry, has_arrays)
    row = pointer_to(0.0, row_at)
    return low * get(row, 0), high * get(row, task.vectors - 1)


@register_jitable(forceinline=True)
def _add_to_row(task: _Task, out: Any, target: int, low: Any, high: Any) -> None:
    """Add `low` to the first vector of a row, and `high` to the last."""
    first = target * task.vectors
    last = (target + 1) * task.vectors - 1
    # Both are read before either is written, so a row of one vector is added to only once.
    new_low = get(out, first) + low
    new_high = get(out, last) + high
    put(out, first, new_low)
    put(out, last, new_high)


@register_jitable(forceinline=True)
def _add_up_narrow(
    task: _Task, terms: Any, n_terms: int, has_arrays: bool, begin: int, end: int, out: Any
) -> None:
    """`add_up` for rows of one or two vectors. Entries in a run of one target sum in registers."""
    first = (terms[0], terms[1])
    zero = splat(0.0)
    target = _row(task.target_at, begin, True)
    low_sum = high_sum = zero
    for entry in range(begin, end):
        if _row(task.target_at, entry, True) != target:
            _add_to_row(task, out, target, low_sum, high_sum)
            target = _row(task.target_at, entry, True)
            low_sum = high_sum = zero
        value = splat(_value(task, entry, has_arrays))
        low, high = _times_row(task, first, entry, has_arrays, value, value)
        for k in range(2, 2 * n_terms, 2):
            # Only the first term can be without indices.
            low, high = _times_row(task, (terms[k], terms[k + 1]), entry, True, low, high)
        low_sum += low
        high_sum += high
    _add_to_row(task, out, target, low_sum, high_sum)


@register_jitable(forceinline=True)
def _add_up_scattered(task: _Task, terms: Any, begin: int, end: int, out: Any) -> None:
    """`add_up` for values and two indexed terms with rows of one or two vectors.

    Each entry is added at once, since a branch on very short runs would be mispredicted.
    """
    first = (terms[0], terms[1])
    second = (terms[2], terms[3])
    for entry in range(begin, end):
        value = splat(_value(task, entry, True))
        low, high = _times_row(task, first, entry, True, value, value)
        low, high = _times_row(task, second, entry, True, low, high)
        _add_to_row(task, out, _row(task.target_at, entry, True), low, high)


@register_jitable(forceinline=True)
def _find_rows(task: _Task, terms: Any, entry: int, rows: Any) -> None:
    """Write the address of an entry's row in each term into `rows`."""
    for k in range(task.n_terms):
        rows[k] = terms[2 * k] + CACHE_LINE * task.vectors * _row(terms[2 * k + 1], entry, False)


@register_jitable(forceinline=True)
def _vector_product(rows: Any, n_terms: int, v: int) -> Any:
    """The product of vector v over the rows that `_find_rows` has found."""
    product = get(pointer_to(0.0, rows[0]), v)
    for k in range(1, n_terms):
        product *= get(pointer_to(0.0, rows[k]), v)
    return product


@register_jitable(forceinline=True)
def _add_up_wide(
    task: _Task, terms: Any, n_terms: int, begin: int, end: int, rows: Any, out: Any
) -> None:
    """`add_up` in general, for rows of any width. `rows` is room for `_find_rows`."""
    for entry in range(begin, end):
        _find_rows(task, terms, entry, rows)
        first = _row(task.target_at, entry, True) * task.vectors
        value = _value(task, entry, False)
        for v in range(task.vectors):
            put(out, first + v, get(out, first + v) + value * _vector_product(rows, n_terms, v))


@register_jitable(forceinline=True)
def _add_up_two_wide(task: _Task, terms: Any, begin: int, end: int, out_at: int) -> None:
    """`add_up` for values and two indexed terms. Wide tables outgrow L2, so rows are prefetched."""
    row_bytes = CACHE_LINE * task.vectors
    first_at = terms[0]
    first_indices_at = terms[1]
    second_at = terms[2]
    second_indices_at = terms[3]
    for entry in range(begin, end):
        later = min(entry + _PREFETCH_DISTANCE, end - 1)
        later_first = first_at + row_bytes * _row(first_indices_at, later, True)
        later_second = second_at + row_bytes * _row(second_indices_at, later, True)
        later_sums = out_at + row_bytes * _row(task.target_at, later, True)
        first = pointer_to(0.0, first_at + row_bytes * _row(first_indices_at, entry, True))
        second = pointer_to(0.0, second_at + row_bytes * _row(second_indices_at, entry, True))
        sums = pointer_to(0.0, out_at + row_bytes * _row(task.target_at, entry, True))
        value = _value(task, entry, True)
        for v in range(task.vectors):
            prefetch(later_first + v * CACHE_LINE)
            prefetch(later_second + v * CACHE_LINE)
            prefetch(later_sums + v * CACHE_LINE)
            put(sums, v, get(sums, v) + value * get(first, v) * get(second, v))


@register_jitable(forceinline=True)
def _multiply_rows(task: _Task, terms: Any, n_terms: int, begin: int, end: int) -> None:
    out = pointer_to(0.0, task.out_at)
    for entry in range(begin, end):
        for v in range(task.vectors):
            product = splat(1.0)
            for k in range(n_terms):
                row = _row(terms[2 * k + 1], entry, True)
                product *= get(pointer_to(0.0, terms[2 * k]), row * task.vectors + v)
            put(out, entry * task.vectors + v, product)


def multiply_rows(record: int, part: int, worker_id: int) -> None:
    """Write the product of entry e into row e of the output. Every term must have indices."""
    task, terms = _task_and_terms(record, worker_id)
    begin = task.count * part // task.parts
    end = task.count * (part + 1) // task.parts
    if task.n_terms == 2:
        _multiply_rows(task, terms, 2, begin, end)
    else:
        _multiply_rows(task, terms, task.n_terms, begin, end)


def add_up(record: int, part: int, worker_id: int) -> None:
    """Add each entry's value times its product to its target row, in this part's own table."""
    task, terms = _task_and_terms(record, worker_id)
    begin = task.count * part // task.parts
    end = task.count * (part + 1) // task.parts
    out_at = task.out_at + part * task.size * task.vectors * CACHE_LINE
    out = pointer_to(0.0, out_at)
    for i in range(task.size * task.vectors):
        put(out, i, splat(0.0))
    has_arrays = task.values_at != 0 and terms[1] != 0
    if end == begin:
        return
    is_wide = task.vectors > 2
    rows = pointer_to(0, task.scratch_at)
    if is_wide and has_arrays and task.n_terms == 2:
        _add_up_two_wide(task, terms, begin, end, out_at)
    elif is_wide and task.n_terms == 1:
        _add_up_wide(task, terms, 1, begin, end, rows, out)
    elif is_wide:
        _add_up_wide(task, terms, task.n_terms, begin, end, rows, out)
    elif has_arrays and task.n_terms == 1:
        _add_up_narrow(task, terms, 1, True, begin, end, out)
    elif has_arrays and task.n_terms == 2:
        _add_up_narrow(task, terms, 2, True, begin, end, out)
    elif task.n_terms == 2:
        _add_up_narrow(task, terms, 2, False, begin, end, out)
    else:
        _add_up_narrow(task, terms, task.n_terms, False, begin, end, out)


def add_up_band(record: int, band: int, worker_id: int) -> None:
    """`add_up` for one band of target rows, whose table stays in cache. A part is a band.

    The band's sums are then transposed into their columns of the R × I output.
    """
    task, terms = _task_and_terms(record, worker_id)
    starts = pointer_to(0, task.starts_at)
    first_row = band * BAND_ROWS
    row_bytes = task.vectors * CACHE_LINE
    table_at = task.bands_at + worker_id * BAND_ROWS * row_bytes
    n_rows = min(BAND_ROWS, task.size - first_row)
    for i in range(n_rows * task.vectors):
        put(pointer_to(0.0, table_at), i, splat(0.0))
    # This pointer is shifted back, so that the target rows index the band's table as they are.
    out = pointer_to(0.0, table_at - first_row * row_bytes)
    begin = starts[band]
    end = starts[band + 1]
    if task.vectors <= 2 and task.n_terms == 2 and task.values_at != 0:
        _add_up_scattered(task, terms, begin, end, out)
    else:
        _add_up_wide(task, terms, task.n_terms, begin, end, pointer_to(0, task.scratch_at), out)
    factor = pointer_to(0.0, task.out_at)
    width = task.vectors * LANES
    _transpose_rows(out, width, factor, task.rank, task.size, first_row, first_row + n_rows)


def model_values(record: int, part: int, worker_id: int) -> None:
    """Write the sum of each entry's product over the components. There are at least two terms."""
    task, terms = _task_and_terms(record, worker_id)
    begin = task.count * part // task.parts
    end = task.count * (part + 1) // task.parts
    out = pointer_to(0.0, task.out_at)
    rows = pointer_to(0, task.scratch_at)
    if task.vectors > 2 or task.n_terms > 3:
        for entry in range(begin, end):
            _find_rows(task, terms, entry, rows)
            sums = splat(0.0)
            for v in range(task.vectors):
                sums += _vector_product(rows, task.n_terms, v)
            out[entry] = lane_sum(sums)
        return

    # Two or three terms with rows of one or two vectors need no inner loop.
    first = (terms[0], terms[1])
    second = (terms[2], terms[3])
    # In a row of one vector `high` repeats `low`, so it starts from 0 in place of 1.
    high_start = splat(task.vectors - 1.0)
    last = (terms[2 * task.n_terms - 2], terms[2 * task.n_terms - 1])
    for entry in range(begin, end):
        low, high = _times_row(task, first, entry, True, splat(1.0), high_start)
        low, high = _times_row(task, second, entry, True, low, high)
        if task.n_terms == 3:
            low, high = _times_row(task, last, entry, True, low, high)
        out[entry] = lane_sum(low + high)


def fill_table(record: int, part: int, worker_id: int) -> None:
    """Transpose an R × I factor into its table. A part is a range of indices.

    The record holds the factor, the table and the number of parts.
    """
    fields = pointer_to(0, record)
    factor = fields[0]
    table = fields[1]
    parts = fields[2]
    rank = size_of(factor, 0)
    size = size_of(factor, 1)
    width = size_of(table, 1)
    source = doubles(factor)
    out = doubles(table)
    end = size * (part + 1) // parts
    for start in range(size * part // parts, end, _TRANSPOSE_BLOCK):
        # The padding of a row lies in its last vector.
        for i in range(start, min(start + _TRANSPOSE_BLOCK, end)):
            put(out, (i + 1) * width // LANES - 1, splat(0.0))
        for r in range(rank):
            for i in range(start, min(start + _TRANSPOSE_BLOCK, end)):
                out[i * width + r] = source[r * size + i]


@register_jitable
def _transpose_rows(
    table: Any, width: int, out: Any, rank: int, size: int, begin: int, end: int
) -> None:
    """Copy rows `begin` to `end` of a table into those columns of the rank × size factor `out`."""
    for start in range(begin, end, _TRANSPOSE_BLOCK):
        for r in range(rank):
            for i in range(start, min(start + _TRANSPOSE_BLOCK, end)):
                out[r * size + i] = table[i * width + r]


def read_table(table: ArrayObject, factor: ArrayObject) -> None:
    """Transpose a table into an R × I factor, leaving out its padding."""
    rank = size_of(factor, 0)
    size = size_of(factor, 1)
    _transpose_rows(doubles(table), size_of(table, 1), doubles(factor), rank, size, 0, size)


EXPORTS = (multiply_rows, add_up, add_up_band, model_values, fill_table, read_table)
