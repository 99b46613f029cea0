"""The Gram matrix of each slice's observed entries, from lists or from packed bits.

A column is a pair of components of one start. A part of the work takes eight columns and a range
of the mode's indices. The other modes form an outer and an inner group, and each group gets a
table with the products of those pairs at each of its indices.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...constants import MOST_CANCELLATION
from ..sizes import CODES_IN_BLOCK, LANES, LINE
from .addresses import pointer_to, record_reader
from .lanes import get, put, splat


class _Task(NamedTuple):
    """All arrays are given by their addresses."""

    # For each column: its rows in the two factors, its two rows in `out`, and 1 if diagonal.
    columns_at: int
    size: int
    row_parts: int
    outer_modes: int
    inner_modes: int
    outer_size: int
    inner_size: int
    # The bits in a code, or 0 if entries are listed.
    bits: int
    entries_at: int
    starts_at: int
    # What the sums are taken away from, or 0. It has `whole_step` 0 if all indices share it.
    whole_at: int
    whole_step: int
    # A byte for each index: whether its sum is the result itself, and whether it cancelled.
    direct_at: int
    cancelled_at: int
    out_at: int
    scratch_at: int
    scratch_bytes: int
    # The record goes on with two factors and a size for each mode, outer ones first.


_read_task = record_reader(_Task)
_TASK_BYTES = 8 * len(_Task._fields)


@register_jitable
def _fill_table(modes_at: int, count: int, columns: Any, own: Any, table: Any) -> None:
    """The Khatri-Rao product, over some modes, of the products of eight pairs of components."""
    modes, length = pointer_to(0, modes_at), 1
    put(table, 0, splat(1.0))
    for place in range(count):
        size, pairs = modes[3 * place + 2], own if place else table
        for lane in range(LANES):
            first = pointer_to(0.0, modes[3 * place] + 8 * size * columns[5 * lane])
            second = pointer_to(0.0, modes[3 * place + 1] + 8 * size * columns[5 * lane + 1])
            for i in range(size):
                pairs[i * LANES + lane] = first[i] * second[i]
        for j in range(length - 1 if place else -1, -1, -1):
            value = get(table, j)
            for i in range(size):
                put(table, j * size + i, value * get(own, i))
        length *= size


@register_jitable
def _sum_listed(task: _Task, begin: int, end: int, outer: Any, inner: Any, sums: Any) -> None:
    starts, at = pointer_to(0, task.starts_at), pointer_to(np.uint32(0), task.entries_at)
    for i in range(begin, end):
        # Two sums, so that each addition need not wait for the last.
        even, odd, first, stop = splat(0.0), splat(0.0), 2 * starts[i], 2 * starts[i + 1]
        for e in range(first, stop - 2, 4):
            even += get(outer, at[e]) * get(inner, at[e + 1])
            odd += get(outer, at[e + 2]) * get(inner, at[e + 3])
        if (stop - first) & 2:
            even += get(outer, at[stop - 2]) * get(inner, at[stop - 1])
        put(sums, i, even + odd)


@register_jitable
def _fill_subsets(task: _Task, block: int, inner: Any, subsets: Any) -> None:
    """For each code of a block, the sum of the inner table over the code's set bits."""
    for group in range(CODES_IN_BLOCK):
        origin = group << task.bits
        put(subsets, origin, splat(0.0))
        for bit in range(task.bits):
            k = (block * CODES_IN_BLOCK + group) * task.bits + bit
            value = get(inner, k) if k < task.inner_size else splat(0.0)
            for code in range(origin, origin + (1 << bit)):
                put(subsets, code + (1 << bit), get(subsets, code) + value)


@register_jitable
def _sum_packed(
    task: _Task, begin: int, end: int, outer: Any, inner: Any, subsets: Any, sums: Any
) -> None:
    """One look-up stands for `bits` entries: the method of the Four Russians."""
    plane, span = task.size * task.outer_size, 1 << task.bits
    for i in range(begin, end):
        put(sums, i, splat(0.0))
    for block in range(-(-task.inner_size // (CODES_IN_BLOCK * task.bits))):
        _fill_subsets(task, block, inner, subsets)
        for i in range(begin, end):
            row = task.entries_at + block * CODES_IN_BLOCK * plane + i * task.outer_size
            codes, value = pointer_to(np.uint8(0), row), splat(0.0)
            for j in range(task.outer_size):
                fibre = get(subsets, codes[j])
                for group in range(1, CODES_IN_BLOCK):
                    fibre += get(subsets, group * span + codes[group * plane + j])
                value += get(outer, j) * fibre
            put(sums, i, get(sums, i) + value)


@register_jitable
def _write_column(task: _Task, begin: int, end: int, column: Any, sums: Any) -> None:
    out = pointer_to(0.0, task.out_at + 8 * task.size * column[2])
    mirror = pointer_to(0.0, task.out_at + 8 * task.size * column[3])
    if not task.whole_at:
        for i in range(begin, end):
            out[i] = mirror[i] = sums[i * LANES]
        return
    whole = pointer_to(0.0, task.whole_at + 8 * column[2] * (task.size if task.whole_step else 1))
    direct = pointer_to(np.uint8(0), task.direct_at)
    for i in range(begin, end):
        full = whole[i * task.whole_step]
        out[i] = mirror[i] = value = sums[i * LANES] if direct[i] else full - sums[i * LANES]
        if column[4] and value < MOST_CANCELLATION * full and not direct[i]:
            pointer_to(np.uint8(0), task.cancelled_at)[i] = 1


def observed_grams(record: int, part: int, worker_id: int) -> None:
    task = _read_task(record)
    chunk, piece = part // task.row_parts, part % task.row_parts
    begin, end = task.size * piece // task.row_parts, task.size * (piece + 1) // task.row_parts
    columns_at, modes_at = task.columns_at + chunk * LANES * 5 * 8, record + _TASK_BYTES
    sums_at = task.scratch_at + worker_id * task.scratch_bytes
    outer_at = sums_at + LINE * task.size
    inner_at = outer_at + LINE * task.outer_size
    sums, outer = pointer_to(0.0, sums_at), pointer_to(0.0, outer_at)
    inner, spare = pointer_to(0.0, inner_at), pointer_to(0.0, inner_at + LINE * task.inner_size)
    columns = pointer_to(0, columns_at)
    _fill_table(modes_at, task.outer_modes, columns, spare, outer)
    _fill_table(modes_at + 24 * task.outer_modes, task.inner_modes, columns, spare, inner)
    if task.bits:
        _sum_packed(task, begin, end, outer, inner, spare, sums)
    else:
        _sum_listed(task, begin, end, outer, inner, sums)
    for lane in range(LANES):
        column = pointer_to(0, columns_at + lane * 5 * 8)
        _write_column(task, begin, end, column, pointer_to(0.0, sums_at + 8 * lane))


EXPORTS = (observed_grams,)
