"""Whole sweeps of extrapolated ALS over a small tensor, for eight starts in the lanes of a vector.

`alternating.py` and `extrapolation.py` in `_steps` state the method, and a test holds these loops
to their iterates. The tensor is a core, of which some modes have an orthonormal basis. Its modes
form a left and a right half. Each half has one projection, the core contracted with the factors of
the other half, which serves all its modes.

A table is an array of vectors, each with one number for every start. A factor is a table in the
order R × I. `scratch` is the address of the thread's scratch memory. That begins with the state of
the starts: the working factors, the best factors, the last mode's latest step, and the scalars of
`../sizes.py`. A vector of eight doubles takes `CACHE_LINE` bytes, which is the stride of a table.

Γ is the matrix of a mode's normal equations. A factor is extrapolated to
new + strength · (new − old), and the ceiling is an adaptive upper bound on that strength.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from numba.extending import register_jitable

from ...constants import (
    AGREEING_COSINE,
    CEILING_GROWTH,
    DIVISOR_ON_FAILURE,
    MIN_SHRINK_FACTOR,
    STRENGTH_GROWTH,
)
from ..sizes import (
    BEST_OBJECTIVE,
    CACHE_LINE,
    CEILING,
    IS_EXTRAPOLATING,
    LANES,
    PACKED_ROWS,
    STATE_SCALARS,
    STEP_SQUARES,
    STRENGTH,
)
from .addresses import pointer_to, record_reader
from .lanes import get, lane_sum, maximum, put, splat, sqrt, where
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
    """The record of `small_sweeps`, which `../sweeps.py` writes."""

    order: int
    # The number of modes in the left half.
    split: int
    rank: int
    # A `_Mode` for each mode.
    modes_at: int
    # The core as a packed matrix whose rows are the left half's indices, and its packed transpose.
    left_at: int
    right_at: int
    # The number of entries in all factors of one start, and in its whole state.
    entries: int
    state_size: int
    # Six offsets into the scratch memory, in bytes. First, the Gram matrices of the factors.
    grams: int
    # The factors projected onto their bases.
    core_factors: int
    # The projection of the half that is being updated.
    projection: int
    # The right-hand side of the mode that is being updated.
    rhs: int
    # That mode's Γ, its factorisation, and the parts of `observed_gram`.
    system: int
    # Three buffers of `buffer_bytes` each, followed by that mode's new factor.
    buffers: int
    buffer_bytes: int
    scratch_bytes: int
    scratch_at: int
    # A row of `state_size` doubles for each start.
    states_at: int
    starts: int
    sweeps: int
    # The address of the ridge, a double.
    ridge_at: int


class _Mode(NamedTuple):
    """One mode of the tensor."""

    # Its length in the tensor, and in the core.
    size: int
    core_size: int
    # The packed core_size × size basis and its packed transpose, or 0 if there is no basis.
    basis_at: int
    basis_transpose_at: int
    nonneg: int
    # The index at which this mode begins among the factors, and among the core's factors.
    offset: int
    core_offset: int
    # The lists of each slice for `observed_gram`, or 0 if the data are complete.
    slices_at: int
    # 1 if all slices of this mode have the same holes.
    mask_is_constant: int
    # The number of other modes along which the mask varies.
    listed_modes: int


_read_task = record_reader(_Task)
_read_mode = record_reader(_Mode)
_MODE_BYTES = 8 * len(_Mode._fields)


@register_jitable
def _mode(task: _Task, n: int) -> _Mode:
    return _read_mode(task.modes_at + n * _MODE_BYTES)


@register_jitable
def _copy(source: Any, destination: Any, count: int) -> None:
    for i in range(count):
        put(destination, i, get(source, i))


@register_jitable
def _multiply(matrix_at: int, rows: int, columns: int, x: Any, out: Any) -> None:
    """out = matrix @ x, for two tables and a matrix of doubles that `sweeps._packed` has packed.

    Whole bands of rows are written, so `out` needs room beyond its `rows` vectors.
    """
    for row in range(0, rows, PACKED_ROWS):
        band = pointer_to(0.0, matrix_at + 8 * row * columns)
        # A variable for each row of the band keeps the sums in registers.
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = splat(0.0)
        for k in range(columns):
            value = get(x, k)
            first = PACKED_ROWS * k
            sum0 += band[first] * value
            sum1 += band[first + 1] * value
            sum2 += band[first + 2] * value
            sum3 += band[first + 3] * value
            sum4 += band[first + 4] * value
            sum5 += band[first + 5] * value
            if PACKED_ROWS == 8:
                sum6 += band[first + 6] * value
                sum7 += band[first + 7] * value
        for i, value in enumerate((sum0, sum1, sum2, sum3, sum4, sum5, sum6, sum7)):
            if i < PACKED_ROWS:
                put(out, row + i, value)


@register_jitable
def _khatri_rao(task: _Task, scratch: int, first: int, stop: int, r: int, out: Any) -> int:
    """Write component r's Kronecker product over the core's modes from `first` up to `stop`.

    Returns its length.
    """
    length = 1
    put(out, 0, splat(1.0))
    for n in range(first, stop):
        mode = _mode(task, n)
        component = table_at(scratch + task.core_factors, mode.core_offset + r * mode.core_size)
        # Going backwards expands the product in place.
        for j in range(length - 1, -1, -1):
            value = get(out, j)
            for i in range(mode.core_size):
                put(out, j * mode.core_size + i, value * get(component, i))
        length *= mode.core_size
    return length


@register_jitable
def _core_extent(task: _Task, first: int, stop: int) -> int:
    """The product of the core's lengths in the modes from `first` up to `stop`."""
    length = 1
    for n in range(first, stop):
        length *= _mode(task, n).core_size
    return length


@register_jitable
def _refresh(task: _Task, scratch: int, n: int) -> None:
    """Compute the Gram matrix of mode n's working factor, and project that onto its basis."""
    mode = _mode(task, n)
    rank = task.rank
    buffer = table_at(scratch + task.buffers, 0)
    gram = table_at(scratch + task.grams, n * rank * rank)
    for r in range(rank):
        component = table_at(scratch, mode.offset + r * mode.size)
        for q in range(r + 1):
            value = table_dot(component, table_at(scratch, mode.offset + q * mode.size), mode.size)
            put(gram, r * rank + q, value)
            put(gram, q * rank + r, value)
        if mode.basis_at:
            _multiply(mode.basis_at, mode.core_size, mode.size, component, buffer)
        in_core = table_at(scratch + task.core_factors, mode.core_offset + r * mode.core_size)
        _copy(buffer if mode.basis_at else component, in_core, mode.core_size)


@register_jitable
def _right_hand_side(task: _Task, scratch: int, n: int) -> None:
    """Compute mode n's MTTKRP. The first mode of each half also computes the half's projection."""
    mode = _mode(task, n)
    rank = task.rank
    is_left = n < task.split
    # The range of the modes in this half, and in the other one.
    first, stop = (0, task.split) if is_left else (task.split, task.order)
    other_first, other_stop = (task.split, task.order) if is_left else (0, task.split)
    before = table_at(scratch + task.buffers, 0)
    after = table_at(scratch + task.buffers + task.buffer_bytes, 0)
    core_rhs = table_at(scratch + task.buffers + 2 * task.buffer_bytes, 0)
    rows = _core_extent(task, first, stop)
    for r in range(rank):
        projection_at = scratch + task.projection + r * rows * CACHE_LINE
        if n == first:
            columns = _khatri_rao(task, scratch, other_first, other_stop, r, before)
            matrix_at = task.left_at if is_left else task.right_at
            _multiply(matrix_at, rows, columns, before, table_at(projection_at, 0))

        # Contract the projection with the half's modes before mode n, and with those after it.
        n_before = _khatri_rao(task, scratch, first, n, r, before)
        n_after = _khatri_rao(task, scratch, n + 1, stop, r, after)
        rhs = table_at(scratch + task.rhs, r * mode.size)
        sums = core_rhs if mode.basis_transpose_at else rhs
        for i in range(mode.core_size):
            value = splat(0.0)
            for j in range(n_before):
                fibre = table_at(projection_at, (j * mode.core_size + i) * n_after)
                weight = get(before, j)
                contracted = get(fibre, 0) if stop == n + 1 else table_dot(fibre, after, n_after)
                value += weight * contracted
            put(sums, i, value)
        if mode.basis_transpose_at:
            _multiply(mode.basis_transpose_at, mode.size, mode.core_size, core_rhs, rhs)


@register_jitable
def _multiply_grams(task: _Task, scratch: int, n: int, mask_is_constant: int, out_at: int) -> None:
    """The Hadamard product of the Gram matrices of the other modes with this `mask_is_constant`."""
    out = table_at(out_at, 0)
    count = task.rank * task.rank
    for entry in range(count):
        put(out, entry, splat(1.0))
    for m in range(task.order):
        if m != n and _mode(task, m).mask_is_constant == mask_is_constant:
            gram = table_at(scratch + task.grams, m * count)
            for entry in range(count):
                put(out, entry, get(out, entry) * get(gram, entry))


@register_jitable
def _solve_mode(task: _Task, scratch: int, n: int, new_at: int) -> Any:
    """Solve mode n's normal equations, and write the new factor to `new_at`.

    For the last mode, this returns the squared error plus the ridge's penalty on that factor.
    """
    mode = _mode(task, n)
    rank = task.rank
    # The tensor has norm 1, which is the squared error of a model of zeros.
    objective = splat(1.0)
    gram_at = scratch + task.system
    rhs_at = scratch + task.rhs
    parts_at = gram_at + 2 * rank * rank * CACHE_LINE
    # The number of indices that share one Γ.
    span = mode.size if mode.mask_is_constant else 1
    # Without holes the mask counts as constant in all modes, so this product is Γ itself.
    _multiply_grams(task, scratch, n, 1, parts_at if mode.slices_at else gram_at)
    if mode.slices_at:
        _multiply_grams(task, scratch, n, 0, parts_at + rank * rank * CACHE_LINE)
    for i in range(0, mode.size, span):
        if mode.slices_at:
            observed_gram(mode.slices_at, i, mode.listed_modes, rank, scratch, parts_at, gram_at)
        gram = table_at(gram_at, 0)
        ridge = splat(pointer_to(0.0, task.ridge_at)[0])
        for r in range(rank):
            put(gram, r * rank + r, get(gram, r * rank + r) + ridge)
        system = System(
            gram_at,
            rank,
            mode.size,
            span,
            rhs_at + i * CACHE_LINE,
            scratch + (mode.offset + i) * CACHE_LINE,
            new_at + i * CACHE_LINE,
        )
        if mode.nonneg:
            solve_nonneg(system)
        else:
            solve(system)
        if n == task.order - 1:
            objective += change_from_zero(system)
    return objective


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
    """Update and extrapolate every mode, undo the sweep where it failed, and adapt the strength.

    The starts in the lanes cannot take different branches, so their decisions are vectors of 1 and
    0, which select by `where` or by multiplication.
    """
    rank = task.rank
    entries = task.entries
    zero = splat(0.0)
    scalars = table_at(scratch, task.state_size - STATE_SCALARS)
    last_step = table_at(scratch, 2 * entries)
    best_objective = get(scalars, BEST_OBJECTIVE)
    strength = get(scalars, STRENGTH)
    ceiling = get(scalars, CEILING)
    is_extrapolating = get(scalars, IS_EXTRAPOLATING)
    new_at = scratch + task.buffers + 3 * task.buffer_bytes
    new = table_at(new_at, 0)
    objective = zero
    # The inner products of the last mode's step with itself, and with its step in the sweep before.
    step_squares = zero
    overlap = zero
    for n in range(task.order):
        mode = _mode(task, n)
        working = table_at(scratch, mode.offset)
        _right_hand_side(task, scratch, n)
        objective = _solve_mode(task, scratch, n, new_at)
        for i in range(rank * mode.size):
            step = get(new, i) - get(working, i)
            if n == task.order - 1:
                step_squares += step * step
                overlap += step * get(last_step, i)
                put(last_step, i, step)
            extrapolated = get(new, i) + is_extrapolating * strength * step
            put(working, i, maximum(extrapolated, zero) if mode.nonneg else extrapolated)
        _refresh(task, scratch, n)

    # The objective is that of the working factors, but with the last one not yet extrapolated. That
    # point becomes the best, unless extrapolation has made it worse. Then the start goes back.
    objective += _leading_penalty(task, scratch)
    failed = is_extrapolating * (objective > best_objective)
    working = table_at(scratch, 0)
    best = table_at(scratch, entries)
    last_offset = _mode(task, task.order - 1).offset
    for i in range(entries):
        point = get(working, i) if i < last_offset else get(new, i - last_offset)
        put(best, i, where(failed, get(best, i), point))
        put(working, i, where(failed, get(best, i), get(working, i)))
    if lane_sum(failed):
        for n in range(task.order):
            _refresh(task, scratch, n)

    # The strength grows while successive steps agree, and shrinks when they oppose each other.
    both_squares = step_squares * get(scalars, STEP_SQUARES)
    cosine = where(both_squares, overlap / sqrt(both_squares), zero)
    grown = strength + STRENGTH_GROWTH * (1.0 - strength)
    agrees = cosine > AGREEING_COSINE
    adapted = where(agrees, where(grown > ceiling, ceiling, grown), strength)
    opposes = zero > cosine
    adapted = where(opposes, strength * maximum(1.0 + cosine, splat(MIN_SHRINK_FACTOR)), adapted)
    raised_ceiling = ceiling + is_extrapolating * CEILING_GROWTH * (1.0 - ceiling)
    put(scalars, BEST_OBJECTIVE, where(failed, best_objective, objective))
    after_failure = strength / DIVISOR_ON_FAILURE
    after_success = where(is_extrapolating, adapted, strength)
    put(scalars, STRENGTH, where(failed, after_failure, after_success))
    put(scalars, CEILING, where(failed, strength, raised_ceiling))
    put(scalars, IS_EXTRAPOLATING, 1.0 - failed)
    put(scalars, STEP_SQUARES, step_squares)


def small_sweeps(record: int, part: int, worker_id: int) -> None:
    """Run the sweeps of a `_Task` for eight starts. If fewer are left, the last fills the lanes."""
    task = _read_task(record)
    scratch = task.scratch_at + worker_id * task.scratch_bytes
    first = part * LANES
    in_lanes = table_at(scratch, 0)
    size = task.state_size
    for lane in range(LANES):
        state = pointer_to(0.0, task.states_at + 8 * size * min(first + lane, task.starts - 1))
        for i in range(size):
            in_lanes[i * LANES + lane] = state[i]
    for n in range(task.order):
        _refresh(task, scratch, n)
    for _ in range(task.sweeps):
        _sweep(task, scratch)
    for lane in range(min(LANES, task.starts - first)):
        state = pointer_to(0.0, task.states_at + 8 * size * (first + lane))
        for i in range(size):
            state[i] = in_lanes[i * LANES + lane]


EXPORTS = (small_sweeps,)
