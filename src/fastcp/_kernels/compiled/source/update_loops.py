"""The steps of `_kernels/updates.py` as loops, for real doubles. That file says what they compute.

Factors are S × R × I, and eight indices of the mode are taken at a time. Γ is S × R × R, or
S × R × R × I if each index has its own.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from numba.extending import register_jitable

from ...constants import HALS_PASSES, SMALLEST_SCALE
from ..sizes import LANES
from .addresses import ArrayObject, aligned_doubles, doubles, ndim_of, record_reader, size_of
from .factorising import factorise
from .lanes import at_least, dot, get, load, put, splat, store, total, where


class _Update(NamedTuple):
    """A task whose parts are ranges of the mode's indices."""

    gram: ArrayObject
    rhs: ArrayObject
    current: ArrayObject
    # The `Limits`.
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
def _fetch_gram(gram: ArrayObject, start: int, i: int, first: int, table: Any) -> bool:
    """Put the Γ of indices from `i` on into a table, unless it is there from the last ones."""
    values, entries = doubles(gram), size_of(gram, 1) ** 2
    if ndim_of(gram) == 4:
        size = size_of(gram, 3)
        for entry in range(entries):
            put(table, entry, load(values, (start * entries + entry) * size + i, size - i))
    elif i == first:
        for entry in range(entries):
            put(table, entry, splat(values[start * entries + entry]))
    return ndim_of(gram) == 4 or i == first


@register_jitable
def _fetch(factor: ArrayObject, start: int, i: int, table: Any) -> None:
    _, rank, size = _shape(factor)
    for r in range(rank):
        put(table, r, load(doubles(factor), (start * rank + r) * size + i, size - i))


@register_jitable
def _write(table: Any, factor: ArrayObject, start: int, i: int) -> None:
    _, rank, size = _shape(factor)
    for r in range(rank):
        store(doubles(factor), (start * rank + r) * size + i, size - i, get(table, r))


@register_jitable
def _substitute(factors: Any, rank: int, x: Any) -> None:
    for r in range(rank):
        value = get(x, r)
        for k in range(r):
            value -= get(factors, r * rank + k) * get(x, k)
        put(x, r, value)
    for r in range(rank - 1, -1, -1):
        value = get(x, r)
        for k in range(rank - 1, r, -1):
            value -= get(factors, r * rank + k) * get(x, k)
        put(x, r, value * get(factors, r * rank + r))


@register_jitable
def _row_times(matrix: Any, rank: int, r: int, x: Any) -> Any:
    value = splat(0.0)
    for q in range(rank):
        value += get(matrix, r * rank + q) * get(x, q)
    return value


@register_jitable
def _span(size: int, part: int, parts: int) -> tuple[int, int]:
    vectors = -(-size // LANES)
    return vectors * part // parts * LANES, min(vectors * (part + 1) // parts * LANES, size)


def solve_each(record: int, part: int, worker_id: int) -> None:
    """`Steps.solve` where each index has its own Γ. `block_loops.py` has the other case."""
    gram, rhs, current, limits, scratch, out, parts = _read_update(record)
    count, rank, size = _shape(rhs)
    smallest = doubles(limits)[0]
    min_pivot = doubles(limits)[1]
    shift = doubles(limits)[2]
    first, end = _span(size, part, parts)
    own = worker_id * size_of(scratch, 1) // LANES
    x = aligned_doubles(scratch, own)
    old = aligned_doubles(scratch, own + rank)
    matrix = aligned_doubles(scratch, own + 2 * rank)
    factors = aligned_doubles(scratch, own + rank * (2 + rank))
    for start in range(count):
        for i in range(first, end, LANES):
            _fetch_gram(gram, start, i, first, matrix)
            # Lanes past the end must not look singular.
            for lane in range(size - i, LANES):
                for r in range(rank):
                    matrix[(r * rank + r) * LANES + lane] = 1
            _fetch(rhs, start, i, x)
            regular = factorise(matrix, rank, smallest, 0.0, min_pivot, factors)
            if not regular:
                factorise(matrix, rank, smallest, shift, 0.0, factors)
                _fetch(current, start, i, old)
                for r in range(rank):
                    put(x, r, get(x, r) - _row_times(matrix, rank, r, old))
            _substitute(factors, rank, x)
            if not regular:
                for r in range(rank):
                    put(x, r, get(x, r) + get(old, r))
            _write(x, out, start, i)


def solve_nonneg(record: int, part: int, worker_id: int) -> None:
    gram, rhs, current, _limits, scratch, out, parts = _read_update(record)
    count, rank, size = _shape(rhs)
    own, (first, end) = worker_id * size_of(scratch, 1) // LANES, _span(size, part, parts)
    x, pull = aligned_doubles(scratch, own), aligned_doubles(scratch, own + rank)
    scales = aligned_doubles(scratch, own + 2 * rank)
    matrix, zero = aligned_doubles(scratch, own + 3 * rank), splat(0.0)
    for start in range(count):
        for i in range(first, end, LANES):
            for r in range(rank if _fetch_gram(gram, start, i, first, matrix) else 0):
                diagonal = get(matrix, r * rank + r)
                put(scales, r, where(diagonal > SMALLEST_SCALE, 1.0 / diagonal, zero))
            _fetch(rhs, start, i, pull)
            _fetch(current, start, i, x)
            for _ in range(HALS_PASSES):
                for r in range(rank):
                    # The component that changed last comes last, so the sums can overlap.
                    value = get(pull, r)
                    for q in range(r + 1, rank):
                        value -= get(matrix, r * rank + q) * get(x, q)
                    for q in range(r):
                        value -= get(matrix, r * rank + q) * get(x, q)
                    scale = get(scales, r)
                    put(x, r, at_least(where(scale, value * scale, get(x, r)), zero))
            _write(x, out, start, i)


def moves_each(
    gram: ArrayObject,
    rhs: ArrayObject,
    old: ArrayObject,
    new: ArrayObject,
    from_zero: int,
    scratch: ArrayObject,
    out: ArrayObject,
) -> None:
    """`Steps.moves` where each index has its own Γ. `out` is 2 × S."""
    count, rank, size = _shape(rhs)
    both = aligned_doubles(scratch, 0)
    step = aligned_doubles(scratch, rank)
    pull = aligned_doubles(scratch, 2 * rank)
    matrix = aligned_doubles(scratch, 3 * rank)
    for start in range(count):
        change = trace = squares = splat(0.0)
        for i in range(0, size, LANES):
            _fetch_gram(gram, start, i, 0, matrix)
            _fetch(rhs, start, i, pull)
            _fetch(old, start, i, both)
            _fetch(new, start, i, step)
            for r in range(rank):
                before = splat(0.0) if from_zero else get(both, r)
                after = get(step, r)
                put(both, r, after + before)
                put(step, r, after - before)
            for r in range(rank):
                change += get(step, r) * (_row_times(matrix, rank, r, both) - 2.0 * get(pull, r))
                trace += get(matrix, r * rank + r)
                squares += get(step, r) * get(step, r)
        doubles(out)[start] = total(change)
        doubles(out)[count + start] = abs(total(trace)) / (rank * size) * total(squares)


def inners(first: ArrayObject, second: ArrayObject, out: ArrayObject) -> None:
    count, rank, size = _shape(first)
    for start in range(count):
        at = start * rank * size
        doubles(out)[start] = dot(doubles(first), at, doubles(second), at, rank * size)


def grams(factor: ArrayObject, out: ArrayObject) -> None:
    (count, rank, size), x, matrix = _shape(factor), doubles(factor), doubles(out)
    for start in range(count):
        for r in range(start * rank, (start + 1) * rank):
            for q in range(r, (start + 1) * rank):
                value = dot(x, r * size, x, q * size, size)
                matrix[r * rank + q - start * rank] = matrix[q * rank + r - start * rank] = value


def extrapolate(old: ArrayObject, new: ArrayObject, amounts: ArrayObject, out: ArrayObject) -> None:
    count, rank, size = _shape(new)
    for start in range(count):
        amount = doubles(amounts)[start]
        for i in range(0, rank * size, LANES):
            at, left = start * rank * size + i, rank * size - i
            value = load(doubles(new), at, left)
            store(doubles(out), at, left, value + amount * (value - load(doubles(old), at, left)))


EXPORTS = (solve_each, solve_nonneg, moves_each, inners, grams, extrapolate)
