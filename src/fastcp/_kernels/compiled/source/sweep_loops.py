"""Whole sweeps of extrapolated ALS over a small tensor, with one start in each lane.

`alternating.py` and `extrapolation.py` in `_steps` state the method, and a test holds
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
    LEAST_CUT,
)
from ..sizes import BAND, LANES, LINE
from .addresses import pointer_to, record_reader
from .lanes import at_least, get, put, root, splat, total, where
from .sweep_solves import (
    System,
    change_from_zero,
    observed_gram,
    solve,
    solve_nonneg,
    table_at,
    table_dot,
)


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
    # The address of the ridge, a double.
    ridge_at: int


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
    # See `observed_gram`. It is 0 for complete data.
    holes_at: int
    # Whether all its slices have the same holes, and in how many other modes they differ.
    repeats: int
    listed: int


_read_task, _read_mode = record_reader(_Task), record_reader(_Mode)
_MODE_BYTES = 8 * len(_Mode._fields)


@register_jitable
def _mode(task: _Task, n: int) -> _Mode:
    return _read_mode(task.modes_at + n * _MODE_BYTES)


@register_jitable
def _copy(source: Any, target: Any, count: int) -> None:
    for i in range(count):
        put(target, i, get(source, i))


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
        component = table_at(scratch + task.short, mode.short_offset + r * mode.width)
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
    mode, rank, spare = _mode(task, n), task.rank, table_at(scratch + task.spare, 0)
    gram = table_at(scratch + task.grams, n * rank * rank)
    for r in range(rank):
        component = table_at(scratch, mode.offset + r * mode.size)
        for q in range(r + 1):
            value = table_dot(component, table_at(scratch, mode.offset + q * mode.size), mode.size)
            put(gram, r * rank + q, value)
            put(gram, q * rank + r, value)
        if mode.into_at:
            _multiply(mode.into_at, mode.width, mode.size, component, spare)
        short = table_at(scratch + task.short, mode.short_offset + r * mode.width)
        _copy(spare if mode.into_at else component, short, mode.width)


@register_jitable
def _normal_equations(task: _Task, scratch: int, n: int) -> None:
    mode, rank, left = _mode(task, n), task.rank, n < task.split
    first, stop = (0, task.split) if left else (task.split, task.order)
    other_first, other_stop = (task.split, task.order) if left else (0, task.split)
    before, after = (
        table_at(scratch + task.spare, 0),
        table_at(scratch + task.spare + task.spare_bytes, 0),
    )
    product, rows = (
        table_at(scratch + task.spare + 2 * task.spare_bytes, 0),
        _extent(task, first, stop),
    )
    for r in range(rank):
        projection = scratch + task.projection + r * rows * LINE
        if n == first:
            columns = _khatri_rao(task, scratch, other_first, other_stop, r, before)
            matrix_at = task.left_at if left else task.right_at
            _multiply(matrix_at, rows, columns, before, table_at(projection, 0))
        outer = _khatri_rao(task, scratch, first, n, r, before)
        inner = _khatri_rao(task, scratch, n + 1, stop, r, after)
        target = table_at(scratch + task.target, r * mode.size)
        sums = product if mode.back_at else target
        for i in range(mode.width):
            value = splat(0.0)
            for j in range(outer):
                fibre = table_at(projection, (j * mode.width + i) * inner)
                value += get(before, j) * (
                    get(fibre, 0) if stop == n + 1 else table_dot(fibre, after, inner)
                )
            put(sums, i, value)
        if mode.back_at:
            _multiply(mode.back_at, mode.size, mode.width, product, target)


@register_jitable
def _multiply_grams(task: _Task, scratch: int, n: int, repeats: int, out_at: int) -> None:
    """Of the other modes along which the holes repeat, or of those along which they do not."""
    out, count = table_at(out_at, 0), task.rank * task.rank
    for entry in range(count):
        put(out, entry, splat(1.0))
    for m in range(task.order):
        if m != n and _mode(task, m).repeats == repeats:
            gram = table_at(scratch + task.grams, m * count)
            for entry in range(count):
                put(out, entry, get(out, entry) * get(gram, entry))


@register_jitable
def _updated(task: _Task, scratch: int, n: int, new_at: int) -> Any:
    """Solve for a mode's new factor.

    For the last mode, this returns the squared error plus the ridge's penalty on that factor.
    """
    mode, rank, squares = _mode(task, n), task.rank, splat(1.0)
    matrix_at, target_at = scratch + task.matrix, scratch + task.target
    parts_at, step = matrix_at + 2 * rank * rank * LINE, mode.size if mode.repeats else 1
    _multiply_grams(task, scratch, n, 1, parts_at if mode.holes_at else matrix_at)
    if mode.holes_at:
        _multiply_grams(task, scratch, n, 0, parts_at + rank * rank * LINE)
    for i in range(0, mode.size, step):
        if mode.holes_at:
            observed_gram(mode.holes_at, i, mode.listed, rank, scratch, parts_at, matrix_at)
        matrix, ridge = table_at(matrix_at, 0), splat(pointer_to(0.0, task.ridge_at)[0])
        for r in range(rank):
            put(matrix, r * rank + r, get(matrix, r * rank + r) + ridge)
        system = System(
            matrix_at,
            rank,
            mode.size,
            step,
            target_at + i * LINE,
            scratch + (mode.offset + i) * LINE,
            new_at + i * LINE,
        )
        if mode.nonneg:
            solve_nonneg(system)
        else:
            solve(system)
        if n == task.order - 1:
            squares += change_from_zero(system)
    return squares


@register_jitable
def _leading_penalty(task: _Task, scratch: int) -> Any:
    """The ridge's penalty on all factors but the last, from the traces of their Gram matrices."""
    traces = splat(0.0)
    for n in range(task.order - 1):
        gram = table_at(scratch + task.grams, n * task.rank * task.rank)
        for r in range(task.rank):
            traces += get(gram, r * task.rank + r)
    return pointer_to(0.0, task.ridge_at)[0] * traces


@register_jitable
def _sweep(task: _Task, scratch: int) -> None:
    """The state is: working factors, best factors, the last mode's step, and five numbers."""
    rank, entries, zero = task.rank, task.entries, splat(0.0)
    numbers, last_step = table_at(scratch, task.state_size - 5), table_at(scratch, 2 * entries)
    best, strength, ceiling, active = (
        get(numbers, 0),
        get(numbers, 1),
        get(numbers, 2),
        get(numbers, 3),
    )
    new_at = scratch + task.spare + 3 * task.spare_bytes
    new, squares, length, overlap = table_at(new_at, 0), zero, zero, zero
    for n in range(task.order):
        mode = _mode(task, n)
        working = table_at(scratch, mode.offset)
        _normal_equations(task, scratch, n)
        squares = _updated(task, scratch, n, new_at)
        for i in range(rank * mode.size):
            step = get(new, i) - get(working, i)
            if n == task.order - 1:
                length, overlap = length + step * step, overlap + step * get(last_step, i)
                put(last_step, i, step)
            pushed = get(new, i) + active * strength * step
            put(working, i, at_least(pushed, zero) if mode.nonneg else pushed)
        _refresh(task, scratch, n)

    squares += _leading_penalty(task, scratch)
    failed = active * (squares > best)
    working, kept, last = (
        table_at(scratch, 0),
        table_at(scratch, entries),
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
    lanes, size = table_at(scratch, 0), task.state_size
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
