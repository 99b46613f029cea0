"""Whole sweeps of extrapolated ALS over a small tensor, with one start in each lane.

`alternating.py` and `extrapolation.py` in `_solvers/steps` state the method, and a test holds
this to their iterates. The modes form two halves, as in Algorithm 2, each with one projection.
Tables hold a vector for each entry, and a factor's entries are in the order R × I.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from numba.extending import register_jitable

from ...constants import (
    AGREEING_COSINE,
    CEILING_GROWTH,
    CUT_ON_FAILURE,
    GROWTH,
    HALS_PASSES,
    LEAST_CUT,
    SMALLEST_SCALE,
)
from ..blocking import BAND, LANES, LINE
from .addresses import pointer_to, record_reader
from .factorising import factorise
from .lanes import at_least, get, put, root, splat, total, where


class _Task(NamedTuple):
    """See `compiled/sweeps.py`. Places in the scratch memory are in bytes from its start."""

    order: int
    split: int
    rank: int
    modes_at: int
    # The tensor as a packed matrix with the left half's indices as rows, and as its transpose.
    left_at: int
    right_at: int
    # Entries in all factors together, and in the state of one start.
    entries: int
    state_size: int
    grams: int
    short: int
    projection: int
    target: int
    matrix: int
    spare: int
    spare_bytes: int
    scratch_bytes: int
    scratch_at: int
    states_at: int
    starts: int
    sweeps: int


class _Mode(NamedTuple):
    size: int
    # Its length in the core, and the packed basis and its transpose, or 0 if there is none.
    width: int
    into_at: int
    back_at: int
    nonneg: int
    # Entries before this mode's, among the factors and among their projections onto the bases.
    offset: int
    short_offset: int


_read_task, _read_mode = record_reader(_Task), record_reader(_Mode)
_MODE_BYTES = 8 * len(_Mode._fields)


@register_jitable
def _table(address: int, index: int) -> Any:
    return pointer_to(0.0, address + index * LINE)


@register_jitable
def _mode(task: _Task, n: int) -> _Mode:
    return _read_mode(task.modes_at + n * _MODE_BYTES)


@register_jitable
def _copy(source: Any, target: Any, count: int) -> None:
    for i in range(count):
        put(target, i, get(source, i))


@register_jitable
def _dot(first: Any, second: Any, count: int) -> Any:
    even, odd = splat(0.0), splat(0.0)
    for i in range(0, count - 1, 2):
        even += get(first, i) * get(second, i)
        odd += get(first, i + 1) * get(second, i + 1)
    if count & 1:
        even += get(first, count - 1) * get(second, count - 1)
    return even + odd


@register_jitable
def _multiply(matrix_at: int, rows: int, columns: int, x: Any, out: Any) -> None:
    """A matrix that is packed in bands of rows, times a table. Writes whole bands."""
    for row in range(0, rows, BAND):
        y = pointer_to(0.0, matrix_at + 8 * row * columns)
        a = b = c = d = e = f = g = h = splat(0.0)
        for k in range(columns):
            value, at = get(x, k), BAND * k
            a, b = a + y[at] * value, b + y[at + 1] * value
            c, d = c + y[at + 2] * value, d + y[at + 3] * value
            e, f = e + y[at + 4] * value, f + y[at + 5] * value
            if BAND == 8:
                g, h = g + y[at + 6] * value, h + y[at + 7] * value
        for place, value in enumerate((a, b, c, d, e, f, g, h)):
            if place < BAND:
                put(out, row + place, value)


@register_jitable
def _khatri_rao(task: _Task, scratch: int, first: int, stop: int, r: int, out: Any) -> int:
    """Component r of the modes from `first` to before `stop`, in the core. Returns its length."""
    length = 1
    put(out, 0, splat(1.0))
    for n in range(first, stop):
        mode = _mode(task, n)
        component = _table(scratch + task.short, mode.short_offset + r * mode.width)
        for j in range(length - 1, -1, -1):
            value = get(out, j)
            for i in range(mode.width):
                put(out, j * mode.width + i, value * get(component, i))
        length *= mode.width
    return length


@register_jitable
def _extent(task: _Task, first: int, stop: int) -> int:
    length = 1
    for n in range(first, stop):
        length *= _mode(task, n).width
    return length


@register_jitable
def _refresh(task: _Task, scratch: int, n: int) -> None:
    """The Gram matrix of a working factor, and its projection onto the basis."""
    mode, rank, spare = _mode(task, n), task.rank, _table(scratch + task.spare, 0)
    gram = _table(scratch + task.grams, n * rank * rank)
    for r in range(rank):
        component = _table(scratch, mode.offset + r * mode.size)
        for q in range(r + 1):
            value = _dot(component, _table(scratch, mode.offset + q * mode.size), mode.size)
            put(gram, r * rank + q, value)
            put(gram, q * rank + r, value)
        if mode.into_at:
            _multiply(mode.into_at, mode.width, mode.size, component, spare)
        short = _table(scratch + task.short, mode.short_offset + r * mode.width)
        _copy(spare if mode.into_at else component, short, mode.width)


@register_jitable
def _normal_equations(task: _Task, scratch: int, n: int) -> None:
    mode, rank, left = _mode(task, n), task.rank, n < task.split
    first, stop = (0, task.split) if left else (task.split, task.order)
    other_first, other_stop = (task.split, task.order) if left else (0, task.split)
    before, after = (
        _table(scratch + task.spare, 0),
        _table(scratch + task.spare + task.spare_bytes, 0),
    )
    product, rows = (
        _table(scratch + task.spare + 2 * task.spare_bytes, 0),
        _extent(task, first, stop),
    )
    for r in range(rank):
        projection = scratch + task.projection + r * rows * LINE
        if n == first:
            columns = _khatri_rao(task, scratch, other_first, other_stop, r, before)
            matrix_at = task.left_at if left else task.right_at
            _multiply(matrix_at, rows, columns, before, _table(projection, 0))
        outer = _khatri_rao(task, scratch, first, n, r, before)
        inner = _khatri_rao(task, scratch, n + 1, stop, r, after)
        target = _table(scratch + task.target, r * mode.size)
        sums = product if mode.back_at else target
        for i in range(mode.width):
            value = splat(0.0)
            for j in range(outer):
                fibre = _table(projection, (j * mode.width + i) * inner)
                value += get(before, j) * (
                    get(fibre, 0) if stop == n + 1 else _dot(fibre, after, inner)
                )
            put(sums, i, value)
        if mode.back_at:
            _multiply(mode.back_at, mode.size, mode.width, product, target)
    matrix = _table(scratch + task.matrix, 0)
    for entry in range(rank * rank):
        value = splat(1.0)
        for m in range(task.order):
            if m != n:
                value *= get(_table(scratch + task.grams, m * rank * rank), entry)
        put(matrix, entry, value)


@register_jitable(forceinline=True)
def _four(table: Any, at: int, left: int) -> Any:
    """The entries from `at` on. Of fewer than four that are `left`, the last is repeated."""
    second, third, fourth = min(1, left - 1), min(2, left - 1), min(3, left - 1)
    return get(table, at), get(table, at + second), get(table, at + third), get(table, at + fourth)


@register_jitable(forceinline=True)
def _put_four(table: Any, at: int, left: int, a: Any, b: Any, c: Any, d: Any) -> None:
    put(table, at, a)
    put(table, at + min(1, left - 1), b)
    put(table, at + min(2, left - 1), c)
    put(table, at + min(3, left - 1), d)


@register_jitable(forceinline=True)
def _less(base: Any, weights: Any, x: Any, first: int, stop: int, size: int, i: int) -> Any:
    """`base` less the weighted sum of some components, at four indices, whose sums overlap."""
    a, b, c, d = base
    for q in range(first, stop):
        weight, (e, f, g, h) = get(weights, q), _four(x, q * size + i, size - i)
        a, b, c, d = a - weight * e, b - weight * f, c - weight * g, d - weight * h
    return a, b, c, d


@register_jitable
def _solve(matrix_at: int, rank: int, size: int, target: Any, old: Any, new: Any) -> None:
    """For the change, so that a singular Γ needs no second path."""
    factors_at = matrix_at + rank * rank * LINE
    factorise(_table(matrix_at, 0), rank, SMALLEST_SCALE, 1e-12, 0.0, _table(factors_at, 0))
    for r in range(rank):
        gram, lower = _table(matrix_at, r * rank), _table(factors_at, r * rank)
        for i in range(0, size, 4):
            slopes = _less(_four(target, r * size + i, size - i), gram, old, 0, rank, size, i)
            a, b, c, d = _less(slopes, lower, new, 0, r, size, i)
            _put_four(new, r * size + i, size - i, a, b, c, d)
    for r in range(rank - 1, -1, -1):
        upper = _table(factors_at, r * rank)
        for i in range(0, size, 4):
            at, scale = r * size + i, get(upper, r)
            a, b, c, d = _less(_four(new, at, size - i), upper, new, r + 1, rank, size, i)
            _put_four(new, at, size - i, scale * a, scale * b, scale * c, scale * d)
    for i in range(rank * size):
        put(new, i, get(new, i) + get(old, i))


@register_jitable
def _solve_nonneg(matrix_at: int, rank: int, size: int, target: Any, old: Any, new: Any) -> None:
    _copy(old, new, rank * size)
    for _ in range(HALS_PASSES):
        for r in range(rank):
            gram, zero = _table(matrix_at, r * rank), splat(0.0)
            scale = where(get(gram, r) > SMALLEST_SCALE, 1.0 / get(gram, r), zero)
            for i in range(0, size, 4):
                at, left = r * size + i, size - i
                a, b, c, d = _less(_four(target, at, left), gram, new, 0, rank, size, i)
                e, f, g, h = _four(new, at, left)
                a, b = at_least(e + scale * a, zero), at_least(f + scale * b, zero)
                c, d = at_least(g + scale * c, zero), at_least(h + scale * d, zero)
                _put_four(new, at, left, a, b, c, d)


@register_jitable
def _squared_error(matrix_at: int, rank: int, size: int, target: Any, new_at: int) -> Any:
    """From Γ and the Gram matrix of the new factor."""
    squares = 1.0 - 2.0 * _dot(target, _table(new_at, 0), rank * size)
    for r in range(rank):
        for q in range(r + 1):
            overlap = _dot(_table(new_at, r * size), _table(new_at, q * size), size)
            squares += (1.0 if q == r else 2.0) * get(_table(matrix_at, r * rank), q) * overlap
    return squares


@register_jitable
def _sweep(task: _Task, scratch: int) -> None:
    """The state is: working factors, best factors, the last mode's step, and five numbers."""
    rank, entries, zero = task.rank, task.entries, splat(0.0)
    numbers, last_step = _table(scratch, task.state_size - 5), _table(scratch, 2 * entries)
    best, strength, ceiling, active = (
        get(numbers, 0),
        get(numbers, 1),
        get(numbers, 2),
        get(numbers, 3),
    )
    target, matrix_at = _table(scratch + task.target, 0), scratch + task.matrix
    new_at = scratch + task.spare + 3 * task.spare_bytes
    new, squares, length, overlap = _table(new_at, 0), zero, zero, zero
    for n in range(task.order):
        mode = _mode(task, n)
        working = _table(scratch, mode.offset)
        _normal_equations(task, scratch, n)
        if mode.nonneg:
            _solve_nonneg(matrix_at, rank, mode.size, target, working, new)
        else:
            _solve(matrix_at, rank, mode.size, target, working, new)
        if n == task.order - 1:
            squares = _squared_error(matrix_at, rank, mode.size, target, new_at)
        for i in range(rank * mode.size):
            step = get(new, i) - get(working, i)
            if n == task.order - 1:
                length, overlap = length + step * step, overlap + step * get(last_step, i)
                put(last_step, i, step)
            pushed = get(new, i) + active * strength * step
            put(working, i, at_least(pushed, zero) if mode.nonneg else pushed)
        _refresh(task, scratch, n)

    failed = active * (squares > best)
    working, kept, last = (
        _table(scratch, 0),
        _table(scratch, entries),
        _mode(task, task.order - 1).offset,
    )
    for i in range(entries):
        point = get(working, i) if i < last else get(new, i - last)
        put(kept, i, where(failed, get(kept, i), point))
        put(working, i, where(failed, get(kept, i), get(working, i)))
    for n in range(task.order if total(failed) else 0):
        _refresh(task, scratch, n)

    lengths = length * get(numbers, 4)
    cosine = where(lengths, overlap / root(lengths), zero)
    grown = strength + GROWTH * (1.0 - strength)
    steered = where(cosine > AGREEING_COSINE, where(grown > ceiling, ceiling, grown), strength)
    steered = where(zero > cosine, strength * at_least(1.0 + cosine, splat(LEAST_CUT)), steered)
    raised = ceiling + active * CEILING_GROWTH * (1.0 - ceiling)
    put(numbers, 0, where(failed, best, squares))
    put(numbers, 1, where(failed, strength / CUT_ON_FAILURE, where(active, steered, strength)))
    put(numbers, 2, where(failed, strength, raised))
    put(numbers, 3, 1.0 - failed)
    put(numbers, 4, length)


def small_sweeps(record: int, part: int, worker_id: int) -> None:
    """Advance eight starts. Where there are fewer, the last fills the other lanes."""
    task = _read_task(record)
    scratch, first = task.scratch_at + worker_id * task.scratch_bytes, part * LANES
    lanes, size = _table(scratch, 0), task.state_size
    for lane in range(LANES):
        state = pointer_to(0.0, task.states_at + 8 * size * min(first + lane, task.starts - 1))
        for i in range(size):
            lanes[i * LANES + lane] = state[i]
    for n in range(task.order):
        _refresh(task, scratch, n)
    for _ in range(task.sweeps):
        _sweep(task, scratch)
    for lane in range(min(LANES, task.starts - first)):
        state = pointer_to(0.0, task.states_at + 8 * size * (first + lane))
        for i in range(size):
            state[i] = lanes[i * LANES + lane]


EXPORTS = (small_sweeps,)
