"""The Gram matrix of each slice of a mode, from a list of entries or from a packed mask.

This is the twin of `_kernels/grams.py`. Each entry of Γ belongs to a pair of components of one
start, and eight such pairs, a chunk, are computed together in the lanes of a vector. A part of the
task is one chunk for a range of the slices.

The other modes form an outer and an inner group. Each group has a table with the chunk's products
at every index of the group, so a tensor's entry contributes outer[j] · inner[k].
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...constants import CANCELLATION_TOLERANCE
from ..sizes import CACHE_LINE, CODES_PER_BLOCK, LANES
from .addresses import pointer_to, record_reader
from .lanes import get, put, splat

# The fields of a pair of components: its row in the first and in the second factor, the rows of
# `out` for its entry of Γ and for the mirror image of that, and 1 if it is on a symmetric diagonal.
_FIRST_ROW, _SECOND_ROW, _OUT_ROW, _MIRROR_ROW, _IS_DIAGONAL = range(5)
_PAIR_FIELDS = 5
# The fields of a mode: the addresses of its first and its second factor, and its length.
_FIRST_FACTOR, _SECOND_FACTOR, _LENGTH = range(3)
_MODE_FIELDS = 3


class _Task(NamedTuple):
    """The record of `observed_grams`. Arrays are given by their addresses.

    The fields of each other mode follow the record, those of the outer group first.
    """

    # The fields of every pair of components, padded to whole chunks.
    pairs_at: int
    # The number of slices, and of the ranges into which they are divided.
    size: int
    slice_parts: int
    # The number of modes in each group, and the product of their lengths.
    outer_modes: int
    inner_modes: int
    outer_size: int
    inner_size: int
    # The number of flags in a code of a packed mask, or 0 for a list of entries.
    bits: int
    # The codes of a packed mask, or each listed entry's outer and inner index.
    entries_at: int
    # For a list: the edges of the slices among the entries.
    starts_at: int
    # The Γ of complete data, from which the sums are subtracted, or 0 if the sums are the result.
    # `whole_step` is 1 if each slice has its own such Γ, and 0 if all share one.
    whole_at: int
    whole_step: int
    # A flag for each slice whose sum is the result all the same.
    direct_at: int
    # Receives a flag for each slice whose subtraction lost too many digits.
    cancelled_at: int
    # The result, with a row of `size` doubles for each entry of Γ.
    out_at: int
    scratch_at: int
    scratch_bytes: int


_read_task = record_reader(_Task)
_TASK_BYTES = 8 * len(_Task._fields)


@register_jitable
def _fill_table(modes_at: int, n_modes: int, pairs: Any, spare: Any, table: Any) -> None:
    """Fill a group's table: the Khatri-Rao product over its modes of each pair's product."""
    modes = pointer_to(0, modes_at)
    length = 1
    put(table, 0, splat(1.0))
    for m in range(n_modes):
        mode = _MODE_FIELDS * m
        size = modes[mode + _LENGTH]
        # The first mode's products are the table so far, so they go straight into it.
        products = spare if m else table
        for lane in range(LANES):
            pair = _PAIR_FIELDS * lane
            first_at = modes[mode + _FIRST_FACTOR] + 8 * size * pairs[pair + _FIRST_ROW]
            second_at = modes[mode + _SECOND_FACTOR] + 8 * size * pairs[pair + _SECOND_ROW]
            first = pointer_to(0.0, first_at)
            second = pointer_to(0.0, second_at)
            for i in range(size):
                products[i * LANES + lane] = first[i] * second[i]
        if m:
            # Going backwards expands the table in place.
            for j in range(length - 1, -1, -1):
                value = get(table, j)
                for i in range(size):
                    put(table, j * size + i, value * get(spare, i))
        length *= size


@register_jitable
def _sum_listed(task: _Task, begin: int, end: int, outer: Any, inner: Any, sums: Any) -> None:
    """For each slice from `begin` to `end`, sum outer[j] · inner[k] over its listed entries."""
    starts = pointer_to(0, task.starts_at)
    indices = pointer_to(np.uint32(0), task.entries_at)
    for i in range(begin, end):
        # Two independent sums hide the latency of adding.
        even = splat(0.0)
        odd = splat(0.0)
        first = 2 * starts[i]
        stop = 2 * starts[i + 1]
        for e in range(first, stop - 2, 4):
            even += get(outer, indices[e]) * get(inner, indices[e + 1])
            odd += get(outer, indices[e + 2]) * get(inner, indices[e + 3])
        has_odd_count = (stop - first) & 2
        if has_odd_count:
            even += get(outer, indices[stop - 2]) * get(inner, indices[stop - 1])
        put(sums, i, even + odd)


@register_jitable
def _fill_subset_sums(task: _Task, block: int, inner: Any, subset_sums: Any) -> None:
    """For every value of each code in a block, sum the inner table over the bits that are set."""
    for code in range(CODES_PER_BLOCK):
        origin = code << task.bits
        put(subset_sums, origin, splat(0.0))
        for bit in range(task.bits):
            k = (block * CODES_PER_BLOCK + code) * task.bits + bit
            value = get(inner, k) if k < task.inner_size else splat(0.0)
            for subset in range(origin, origin + (1 << bit)):
                put(subset_sums, subset + (1 << bit), get(subset_sums, subset) + value)


@register_jitable
def _sum_packed(
    task: _Task, begin: int, end: int, outer: Any, inner: Any, subset_sums: Any, sums: Any
) -> None:
    """For each slice from `begin` to `end`, sum outer[j] · inner[k] where the packed mask is set.

    One look-up of a subset's sum serves `bits` entries, as in the method of the Four Russians.
    """
    code_stride = task.size * task.outer_size
    n_subsets = 1 << task.bits
    for i in range(begin, end):
        put(sums, i, splat(0.0))
    n_blocks = -(-task.inner_size // (CODES_PER_BLOCK * task.bits))
    for block in range(n_blocks):
        _fill_subset_sums(task, block, inner, subset_sums)
        for i in range(begin, end):
            codes_at = task.entries_at + block * CODES_PER_BLOCK * code_stride + i * task.outer_size
            codes = pointer_to(np.uint8(0), codes_at)
            value = splat(0.0)
            for j in range(task.outer_size):
                inner_sum = get(subset_sums, codes[j])
                for code in range(1, CODES_PER_BLOCK):
                    inner_sum += get(subset_sums, code * n_subsets + codes[code * code_stride + j])
                value += get(outer, j) * inner_sum
            put(sums, i, get(sums, i) + value)


@register_jitable
def _write_pair(task: _Task, begin: int, end: int, pair: Any, sums: Any) -> None:
    """Write one pair's entry of Γ, and its mirror image. `sums` points at the pair's lane."""
    out = pointer_to(0.0, task.out_at + 8 * task.size * pair[_OUT_ROW])
    mirror = pointer_to(0.0, task.out_at + 8 * task.size * pair[_MIRROR_ROW])
    if not task.whole_at:
        for i in range(begin, end):
            out[i] = mirror[i] = sums[i * LANES]
        return
    whole_row_length = task.size if task.whole_step else 1
    whole = pointer_to(0.0, task.whole_at + 8 * pair[_OUT_ROW] * whole_row_length)
    direct = pointer_to(np.uint8(0), task.direct_at)
    for i in range(begin, end):
        complete = whole[i * task.whole_step]
        value = sums[i * LANES] if direct[i] else complete - sums[i * LANES]
        out[i] = mirror[i] = value
        if pair[_IS_DIAGONAL] and value < CANCELLATION_TOLERANCE * complete and not direct[i]:
            pointer_to(np.uint8(0), task.cancelled_at)[i] = 1


def observed_grams(record: int, part: int, worker_id: int) -> None:
    """Compute one chunk of pairs for one range of slices. The record is a `_Task`."""
    task = _read_task(record)
    chunk = part // task.slice_parts
    slice_part = part % task.slice_parts
    begin = task.size * slice_part // task.slice_parts
    end = task.size * (slice_part + 1) // task.slice_parts
    pairs_at = task.pairs_at + chunk * LANES * _PAIR_FIELDS * 8
    pairs = pointer_to(0, pairs_at)

    # The scratch memory holds four tables. A vector takes one cache line.
    sums_at = task.scratch_at + worker_id * task.scratch_bytes
    outer_at = sums_at + CACHE_LINE * task.size
    inner_at = outer_at + CACHE_LINE * task.outer_size
    sums = pointer_to(0.0, sums_at)
    outer = pointer_to(0.0, outer_at)
    inner = pointer_to(0.0, inner_at)
    spare = pointer_to(0.0, inner_at + CACHE_LINE * task.inner_size)

    outer_modes_at = record + _TASK_BYTES
    inner_modes_at = outer_modes_at + 8 * _MODE_FIELDS * task.outer_modes
    _fill_table(outer_modes_at, task.outer_modes, pairs, spare, outer)
    _fill_table(inner_modes_at, task.inner_modes, pairs, spare, inner)
    if task.bits:
        _sum_packed(task, begin, end, outer, inner, spare, sums)
    else:
        _sum_listed(task, begin, end, outer, inner, sums)
    for lane in range(LANES):
        pair = pointer_to(0, pairs_at + lane * _PAIR_FIELDS * 8)
        _write_pair(task, begin, end, pair, pointer_to(0.0, sums_at + 8 * lane))


EXPORTS = (observed_grams,)
