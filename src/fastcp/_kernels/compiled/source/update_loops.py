"""Twins of the `Steps` in `_kernels/updates.py`, which says what they compute, for real doubles.

Factors are S × R × I. The loops take eight indices of the mode at a time, one in each SIMD lane,
and copy their data into tables, which are arrays of such vectors. Γ is S × R × R, or S × R × R × I
if each index has its own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from numba.extending import register_jitable

from ...constants import HALS_PASSES, MIN_DIAGONAL
from ..sizes import LANES
from .addresses import ArrayObject, aligned_doubles, doubles, ndim_of, record_reader, size_of
from .factorising import factorise
from .lanes import dot, get, lane_sum, load, maximum, put, splat, store, where


class _Update(NamedTuple):
    """The record of a factor's update, whose parts are ranges of the mode's indices."""

    gram: ArrayObject
    rhs: ArrayObject
    current: ArrayObject
    # The `SingularityLimits`, as doubles. A non-negative update does not read them.
    limits: ArrayObject
    # A row for each thread.
    scratch: ArrayObject
    out: ArrayObject
    parts: int


_read_update = record_reader(_Update)


@register_jitable
def _shape(factor: ArrayObject) -> tuple[int, int, int]:
    return size_of(factor, 0), size_of(factor, 1), size_of(factor, 2)


@register_jitable
def _load_gram(gram: ArrayObject, start: int, i: int, first: int, table: Any) -> bool:
    """Copy the Γ of the eight indices from i on into a table, and tell whether the table changed.

    A Γ that all indices share is copied only at the first of them, `first`.
    """
    values = doubles(gram)
    entries = size_of(gram, 1) ** 2
    if ndim_of(gram) == 4:
        size = size_of(gram, 3)
        for entry in range(entries):
            put(table, entry, load(values, (start * entries + entry) * size + i, size - i))
    elif i == first:
        for entry in range(entries):
            put(table, entry, splat(values[start * entries + entry]))
    return ndim_of(gram) == 4 or i == first


@register_jitable
def _load_columns(factor: ArrayObject, start: int, i: int, table: Any) -> None:
    """Copy factor[start, :, i : i + 8] into a table of R vectors. Lanes past the end are zero."""
    _, rank, size = _shape(factor)
    for r in range(rank):
        put(table, r, load(doubles(factor), (start * rank + r) * size + i, size - i))


@register_jitable
def _store_columns(table: Any, factor: ArrayObject, start: int, i: int) -> None:
    """Copy a table of R vectors into factor[start, :, i : i + 8]."""
    _, rank, size = _shape(factor)
    for r in range(rank):
        store(doubles(factor), (start * rank + r) * size + i, size - i, get(table, r))


@register_jitable
def _substitute(ldl: Any, rank: int, x: Any) -> None:
    """Overwrite the right-hand sides `x` with their solutions, given the result of `factorise`."""
    for r in range(rank):
        value = get(x, r)
        for k in range(r):
            value -= get(ldl, r * rank + k) * get(x, k)
        put(x, r, value)
    for r in range(rank - 1, -1, -1):
        value = get(x, r)
        for k in range(rank - 1, r, -1):
            value -= get(ldl, r * rank + k) * get(x, k)
        put(x, r, value * get(ldl, r * rank + r))


@register_jitable
def _row_times(matrix: Any, rank: int, r: int, x: Any) -> Any:
    """Entry r of matrix @ x, in each lane."""
    value = splat(0.0)
    for q in range(rank):
        value += get(matrix, r * rank + q) * get(x, q)
    return value


@register_jitable
def _span(size: int, part: int, parts: int) -> tuple[int, int]:
    """The first index and the end of a part. Parts begin at whole vectors."""
    vectors = -(-size // LANES)
    first = vectors * part // parts * LANES
    end = vectors * (part + 1) // parts * LANES
    return first, min(end, size)


def solve_each(record: int, part: int, worker_id: int) -> None:
    """`Steps.solve` where each index has its own Γ. `block_loops.py` serves a shared Γ."""
    gram, rhs, current, limits, scratch, out, parts = _read_update(record)
    count, rank, size = _shape(rhs)
    min_diagonal = doubles(limits)[0]
    min_pivot = doubles(limits)[1]
    shift = doubles(limits)[2]
    first, end = _span(size, part, parts)
    thread_offset = worker_id * size_of(scratch, 1) // LANES
    x = aligned_doubles(scratch, thread_offset)
    old = aligned_doubles(scratch, thread_offset + rank)
    matrix = aligned_doubles(scratch, thread_offset + 2 * rank)
    ldl = aligned_doubles(scratch, thread_offset + rank * (2 + rank))
    for start in range(count):
        for i in range(first, end, LANES):
            _load_gram(gram, start, i, first, matrix)
            # Lanes past the mode's end get the identity, so that they do not count as singular.
            for lane in range(size - i, LANES):
                for r in range(rank):
                    matrix[(r * rank + r) * LANES + lane] = 1
            _load_columns(rhs, start, i, x)
            is_regular = factorise(matrix, rank, min_diagonal, 0.0, min_pivot, ldl)
            if not is_regular:
                # If any lane is singular, all eight solve for the change, with a shifted diagonal.
                factorise(matrix, rank, min_diagonal, shift, 0.0, ldl)
                _load_columns(current, start, i, old)
                for r in range(rank):
                    put(x, r, get(x, r) - _row_times(matrix, rank, r, old))
            _substitute(ldl, rank, x)
            if not is_regular:
                for r in range(rank):
                    put(x, r, get(x, r) + get(old, r))
            _store_columns(x, out, start, i)


def solve_nonneg(record: int, part: int, worker_id: int) -> None:
    """`Steps.solve_nonneg`: passes of hierarchical ALS, for either shape of Γ."""
    gram, rhs, current, _limits, scratch, out, parts = _read_update(record)
    count, rank, size = _shape(rhs)
    thread_offset = worker_id * size_of(scratch, 1) // LANES
    first, end = _span(size, part, parts)
    x = aligned_doubles(scratch, thread_offset)
    rhs_rows = aligned_doubles(scratch, thread_offset + rank)
    # 1 / Γ[r, r], or 0 for a component of zero.
    scales = aligned_doubles(scratch, thread_offset + 2 * rank)
    matrix = aligned_doubles(scratch, thread_offset + 3 * rank)
    zero = splat(0.0)
    for start in range(count):
        for i in range(first, end, LANES):
            gram_is_new = _load_gram(gram, start, i, first, matrix)
            if gram_is_new:
                for r in range(rank):
                    diagonal = get(matrix, r * rank + r)
                    put(scales, r, where(diagonal > MIN_DIAGONAL, 1.0 / diagonal, zero))
            _load_columns(rhs, start, i, rhs_rows)
            _load_columns(current, start, i, x)
            for _ in range(HALS_PASSES):
                for r in range(rank):
                    # Component r − 1 has only just been computed. It enters this sum last, so that
                    # the CPU can begin the sum without waiting for it.
                    value = get(rhs_rows, r)
                    for q in range(r + 1, rank):
                        value -= get(matrix, r * rank + q) * get(x, q)
                    for q in range(r):
                        value -= get(matrix, r * rank + q) * get(x, q)
                    scale = get(scales, r)
                    put(x, r, maximum(where(scale, value * scale, get(x, r)), zero))
            _store_columns(x, out, start, i)


def moves_each(
    gram: ArrayObject,
    rhs: ArrayObject,
    old: ArrayObject,
    new: ArrayObject,
    from_zero: int,
    scratch: ArrayObject,
    out: ArrayObject,
) -> None:
    """`Steps.moves` where each index has its own Γ. `out` gets the changes and distances, as 2 × S.

    With `from_zero`, the old factor counts as zero.
    """
    count, rank, size = _shape(rhs)
    old_plus_new = aligned_doubles(scratch, 0)
    step = aligned_doubles(scratch, rank)
    rhs_rows = aligned_doubles(scratch, 2 * rank)
    matrix = aligned_doubles(scratch, 3 * rank)
    for start in range(count):
        change = trace = squares = splat(0.0)
        for i in range(0, size, LANES):
            _load_gram(gram, start, i, 0, matrix)
            _load_columns(rhs, start, i, rhs_rows)
            _load_columns(old, start, i, old_plus_new)
            _load_columns(new, start, i, step)
            # So far these two tables hold old and new. They become old + new and new − old.
            for r in range(rank):
                before = splat(0.0) if from_zero else get(old_plus_new, r)
                after = get(step, r)
                put(old_plus_new, r, after + before)
                put(step, r, after - before)
            for r in range(rank):
                step_row = get(step, r)
                gradient_sum = _row_times(matrix, rank, r, old_plus_new) - 2.0 * get(rhs_rows, r)
                change += step_row * gradient_sum
                trace += get(matrix, r * rank + r)
                squares += get(step, r) * get(step, r)
        doubles(out)[start] = lane_sum(change)
        doubles(out)[count + start] = abs(lane_sum(trace)) / (rank * size) * lane_sum(squares)


def inners(first: ArrayObject, second: ArrayObject, out: ArrayObject) -> None:
    """The inner product of two factors, for each start."""
    count, rank, size = _shape(first)
    for start in range(count):
        offset = start * rank * size
        doubles(out)[start] = dot(doubles(first), offset, doubles(second), offset, rank * size)


def grams(factor: ArrayObject, out: ArrayObject) -> None:
    """The Gram matrix of each start's factor."""
    count, rank, size = _shape(factor)
    x = doubles(factor)
    matrices = doubles(out)
    for start in range(count):
        # r and q count the rows of all starts together.
        first = start * rank
        for r in range(first, (start + 1) * rank):
            for q in range(r, (start + 1) * rank):
                value = dot(x, r * size, x, q * size, size)
                matrices[r * rank + q - first] = value
                matrices[q * rank + r - first] = value


def extrapolate(old: ArrayObject, new: ArrayObject, amounts: ArrayObject, out: ArrayObject) -> None:
    """out = new + amount · (new − old), with one amount for each start."""
    count, rank, size = _shape(new)
    for start in range(count):
        amount = doubles(amounts)[start]
        for i in range(0, rank * size, LANES):
            index = start * rank * size + i
            remaining = rank * size - i
            value = load(doubles(new), index, remaining)
            out_values = doubles(out)
            step = value - load(doubles(old), index, remaining)
            store(out_values, index, remaining, value + amount * step)


EXPORTS = (solve_each, solve_nonneg, moves_each, inners, grams, extrapolate)
