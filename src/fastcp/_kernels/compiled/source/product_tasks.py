"""Three tasks that multiply a dense tensor by its factors, each by way of `walk.py`.

- `multiply` computes one part of a `cuts.Product`.
- `all_modes` computes the MTTKRP of every mode, for a range of the first axis.
- `axis_equations` gives the normal equations of one mode within a sweep over a small tensor.

Each describes its pass over the tensor as a `Walk`, and calls `walk.py` by its address, since that
is compiled apart. A projection is the tensor contracted with one component along some of its axes.

A `Walk` is one blocked pass over a stack of matrices. Its left product contracts their rows with
`left`, and its right product their columns with `right`. A record holds a task's arguments as
64-bit integers. S is the number of starts, and Γ the matrix of a mode's normal equations.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..blocking import WALK_BYTES, Blocking
from ..sizes import CACHE_LINE, LANES
from .addresses import (
    ArrayObject,
    call,
    data_of,
    doubles,
    ndim_of,
    pointer_to,
    record_reader,
    size_of,
    stride_of,
    write_record,
)
from .lanes import dot, load, store
from .projection_loops import add_rows, dot_rows
from .walk_records import Operand, Part, Walk


class _Product(NamedTuple):
    """The record of `multiply`: a `cuts.Product` and its parts. An absent array is 0."""

    # The address of the function in `walk.py` for the product's float type.
    walk_at: int
    # Absent if the observed entries count as ones.
    stack: ArrayObject
    observed: ArrayObject
    left: ArrayObject
    left_out: ArrayObject
    right: ArrayObject
    right_out: ArrayObject
    # `Cuts.table`.
    parts: ArrayObject
    # Receives each part's sum of squares.
    squares: ArrayObject
    scratch: ArrayObject
    blocking: Blocking


class _AllModes(NamedTuple):
    """The record of `all_modes`. The contiguous R × I factor of each axis follows it."""

    walk_at: int
    # Contiguous doubles.
    tensor: ArrayObject
    # A row of zeros for each part. It receives the R × I products, and then the sum of squares.
    out: ArrayObject
    scratch: ArrayObject
    wants_squares: int
    parts: int
    # The number of axes that form the rows of the unfolding. The others form its columns.
    split: int
    # The doubles that `_khatri_rao` writes for one component, left and right of the split.
    left_length: int
    right_length: int
    thread_bytes: int
    blocking: Blocking


class _Equations(NamedTuple):
    """The record of `axis_equations`, with the arrays that it keeps from one call to the next."""

    walk_at: int
    # Contiguous doubles.
    tensor: ArrayObject
    # Two integers for each axis: its S × R × I factor, and 1 if that is new since the last call.
    factors: ArrayObject
    # A row for each axis: the `_Pass` to take if the present projection cannot serve that axis.
    passes: ArrayObject
    # One integer: the axis whose pass gave the present projection, or −1 before the first pass.
    projected_for: ArrayObject
    projection: ArrayObject
    # Room for a Khatri-Rao product, or for two projections of one component.
    spare: ArrayObject
    scratch: ArrayObject
    # The Gram matrices of all factors, N × S × R × R, or 0 if Γ is not wanted.
    grams: ArrayObject


class _Pass(NamedTuple):
    """A contraction of the axes from `begin` up to `end`.

    They are the middle axis when the tensor is seen as `before` × `middle` × `after`.
    """

    begin: int
    end: int
    before: int
    middle: int
    after: int
    blocking: Blocking


_read_product = record_reader(_Product)
_read_part = record_reader(Part)
_read_all_modes = record_reader(_AllModes)
_read_equations = record_reader(_Equations)
_read_pass = record_reader(_Pass)
_PART_BYTES = 8 * len(Part._fields)
_ALL_MODES_BYTES = 8 * (len(_AllModes._fields) - 1 + len(Blocking._fields))


@register_jitable
def _operand(array: ArrayObject, term: int) -> Operand:
    """An input as an `Operand` if `term` is −1, and otherwise the partial sum array[term].

    A matrix gets a second stride of 0.
    """
    if not array:
        return Operand(0, 0, 0)
    first_axis = 1 if term >= 0 else 0
    address = data_of(array) + max(term, 0) * stride_of(array, 0)
    second_stride = stride_of(array, first_axis + 1) if ndim_of(array) - first_axis == 3 else 0
    return Operand(address, stride_of(array, first_axis), second_stride)


@register_jitable
def _thread_memory(scratch: ArrayObject, thread_bytes: int, worker_id: int) -> int:
    """The address of a thread's share of the scratch memory, aligned to a cache line."""
    aligned_at = -(-data_of(scratch) // CACHE_LINE) * CACHE_LINE
    return aligned_at + worker_id * thread_bytes


def multiply(record: int, index: int, worker_id: int) -> None:
    """Compute the part of a `_Product` that has this index."""
    task = _read_product(record)
    part = _read_part(data_of(task.parts) + index * _PART_BYTES)
    memory_at = _thread_memory(task.scratch, task.blocking.scratch_bytes, worker_id)
    walk = Walk(
        _operand(task.stack, -1),
        _operand(task.observed, -1),
        _operand(task.left, -1),
        _operand(task.left_out, part.left_term),
        _operand(task.right, -1),
        _operand(task.right_out, part.right_term),
        data_of(task.squares) + 8 * index if task.squares else 0,
        part,
        task.blocking,
    )
    write_record(memory_at, walk)
    call(task.walk_at, (memory_at, memory_at + WALK_BYTES))


@register_jitable
def _span(task: _AllModes, axis: int, part: int) -> tuple[int, int]:
    """A part's first index along an axis, and its length there. Only the first axis is cut."""
    size = size_of(task.tensor, axis)
    if axis:
        first = 0
        end = size
    else:
        first = size * part // task.parts
        end = size * (part + 1) // task.parts
    return first, end - first


@register_jitable
def _component(task: _AllModes, factors: Any, axis: int, part: int, r: int) -> int:
    """The address of component r in an axis's factor, at the part's first index."""
    factor_at = data_of(factors[axis])
    row_start = r * size_of(task.tensor, axis)
    first, _ = _span(task, axis, part)
    return factor_at + 8 * (row_start + first)


@register_jitable
def _khatri_rao(
    task: _AllModes, factors: Any, part: int, axes: tuple[int, int], r: int, end_at: int
) -> tuple[int, int]:
    """Component r's Kronecker products from each of a range of axes to the last of that range.

    They are stored backwards from `end_at`, beginning with the empty product 1, so each is followed
    in memory by the next shorter one. Returns the address and the length of the longest.
    """
    first_axis, end_axis = axes
    product_at = end_at - 8
    length = 1
    pointer_to(0.0, product_at)[0] = 1.0
    for axis in range(end_axis - 1, first_axis - 1, -1):
        _, size = _span(task, axis, part)
        shorter = pointer_to(0.0, product_at)
        product_at -= 8 * size * length
        component = pointer_to(0.0, _component(task, factors, axis, part, r))
        out = pointer_to(0.0, product_at)
        if length == 1:
            for i in range(size):
                out[i] = component[i] * shorter[0]
        elif length > 1:
            for i in range(size):
                for k in range(0, length, LANES):
                    # A whole vector may run past row i, since the next row overwrites the excess.
                    room = (size - i) * length - k
                    store(out, i * length + k, room, component[i] * load(shorter, k, length - k))
        length *= size
    return product_at, length


@register_jitable
def _products_of_side(
    task: _AllModes,
    factors: Any,
    part: int,
    axes: tuple[int, int],
    r: int,
    weights_at: int,
    projection_at: int,
) -> None:
    """Write component r of the MTTKRP for each axis on one side of the split.

    `projection_at` holds the projection onto those axes, and `weights_at` their `_khatri_rao`. For
    one axis after another, the projection is contracted with the later axes, which gives the
    MTTKRP, and with that axis itself, which gives the next projection.
    """
    first_axis, end_axis = axes
    rank = task.blocking.rank
    length = 1
    out_at = data_of(task.out) + part * stride_of(task.out, 0)
    # Find the length of the projection, and skip the products of the axes before this side.
    for axis in range(end_axis):
        length *= _span(task, axis, part)[1] if axis >= first_axis else 1
        product_bytes = 8 * rank * size_of(task.tensor, axis)
        out_at += product_bytes if axis < first_axis else 0
    for axis in range(first_axis, end_axis):
        first, size = _span(task, axis, part)
        whole_size = size_of(task.tensor, axis)
        projection = pointer_to(0.0, projection_at)
        product = pointer_to(0.0, out_at + 8 * (r * whole_size + first))
        if axis == end_axis - 1:
            for i in range(size):
                product[i] = projection[i]
            return
        # The next shorter Kronecker product, and room for the next projection, follow in memory.
        weights_at += 8 * length
        projection_at += 8 * length
        length //= size
        component = pointer_to(0.0, _component(task, factors, axis, part, r))
        dot_rows(projection, 0, size, length, pointer_to(0.0, weights_at), 0, product)
        add_rows(projection, 0, size, length, component, 0, pointer_to(0.0, projection_at))
        out_at += 8 * rank * whole_size


def all_modes(record: int, part: int, worker_id: int) -> None:
    """The compiled form of `all_modes` in `_core/projections.py`, for one range of the first axis.

    The Khatri-Rao products and the projections stay in this thread's scratch memory.
    """
    task = _read_all_modes(record)
    factors = pointer_to(0, record + _ALL_MODES_BYTES)
    rank = task.blocking.rank
    memory_at = _thread_memory(task.scratch, task.thread_bytes, worker_id)
    left_axes = (np.int64(0), task.split)
    right_axes = (task.split, np.int64(ndim_of(task.tensor)))

    # After the walk's scratch memory, each side has a slot for each component's Kronecker products,
    # followed by as many slots for the projections.
    left_stride = 8 * task.left_length
    right_stride = 8 * task.right_length
    left_end = memory_at + task.blocking.scratch_bytes + rank * left_stride
    right_end = left_end + rank * (left_stride + right_stride)
    # The components go backwards, which leaves `left` and `right` at the addresses of component 0.
    left = right = rows = columns = 0
    for from_end in range(rank):
        r = rank - 1 - from_end
        left_slot_end = left_end - from_end * left_stride
        left, rows = _khatri_rao(task, factors, part, left_axes, r, left_slot_end)
        right_slot_end = right_end - from_end * right_stride
        right, columns = _khatri_rao(task, factors, part, right_axes, r, right_slot_end)

    # One pass gives both projections: the left product keeps the right axes, and vice versa.
    first, size = _span(task, 0, part)
    squares_at = data_of(task.out) + (part + 1) * stride_of(task.out, 0) - 8
    matrix_at = data_of(task.tensor) + 8 * first * (rows // size) * columns
    walk = Walk(
        stack=Operand(matrix_at, 0, 8 * columns),
        observed=Operand(0, 0, 0),
        left=Operand(left, left_stride, 0),
        left_out=Operand(right + rank * right_stride, right_stride, 0),
        right=Operand(right, right_stride, 0),
        right_out=Operand(left + rank * left_stride, left_stride, 0),
        squares_at=squares_at if task.wants_squares else 0,
        part=Part(0, 1, 0, rows, 0, columns, 0, 0),
        blocking=task.blocking,
    )
    write_record(memory_at, walk)
    call(task.walk_at, (memory_at, memory_at + WALK_BYTES))

    for side in range(2):
        for r in range(rank):
            stride = (left_stride, right_stride)[side]
            weights_at = (left, right)[side] + r * stride
            axes = (left_axes, right_axes)[side]
            _products_of_side(task, factors, part, axes, r, weights_at, weights_at + rank * stride)


@register_jitable
def _pass_of(task: _Equations, axis: int) -> _Pass:
    return _read_pass(data_of(task.passes) + 8 * axis * size_of(task.passes, 1))


@register_jitable
def _factor_of(task: _Equations, axis: int) -> Any:
    return doubles(pointer_to(0, data_of(task.factors))[2 * axis])


@register_jitable
def _project(task: _Equations, step: _Pass) -> None:
    """Contract the axes of a pass into `task.projection`, for all components of all starts."""
    weights_at = data_of(task.spare)
    for r in range(step.blocking.rank):
        # The Kronecker product grows in place, axis by axis, each from its last index down.
        weights = pointer_to(0.0, weights_at + 8 * r * step.middle)
        weights[0] = 1.0
        length = 1
        for axis in range(step.end - 1, step.begin - 1, -1):
            size = size_of(task.tensor, axis)
            factor = _factor_of(task, axis)
            if length == 1:
                first = weights[0]
                for i in range(size):
                    weights[i] = factor[r * size + i] * first
            else:
                for i in range(size - 1, -1, -1):
                    for k in range(0, length, LANES):
                        values = factor[r * size + i] * load(weights, k, length - k)
                        store(weights, i * length + k, length - k, values)
            length *= size

    absent = Operand(0, 0, 0)
    khatri_rao = Operand(weights_at, 8 * step.middle, 0)
    out = Operand(data_of(task.projection), 8 * step.before * step.after, 8 * step.after)
    if step.after == 1:
        # The contracted axes come last, which makes this a right product with one matrix.
        matrix = Operand(data_of(task.tensor), 0, 8 * step.middle)
        part = Part(0, 1, 0, step.before, 0, step.middle, 0, 0)
        walk = Walk(matrix, absent, absent, absent, khatri_rao, out, 0, part, step.blocking)
    else:
        # Otherwise it is a left product with each matrix of a stack.
        stack = Operand(data_of(task.tensor), 8 * step.middle * step.after, 8 * step.after)
        part = Part(0, step.before, 0, step.middle, 0, step.after, 0, 0)
        walk = Walk(stack, absent, khatri_rao, out, absent, absent, 0, part, step.blocking)
    memory_at = _thread_memory(task.scratch, 0, 0)
    write_record(memory_at, walk)
    call(task.walk_at, (memory_at, memory_at + WALK_BYTES))


@register_jitable
def _product_from_projection(task: _Equations, step: _Pass, kept: int, r: int) -> Any:
    """A pointer to component r of the MTTKRP for the axis `kept`, from the projection of a pass."""
    length = step.before * step.after
    values = pointer_to(0.0, data_of(task.projection) + 8 * r * length)
    # The contractions write to these two buffers in turn.
    result = doubles(task.spare)
    next_result = pointer_to(0.0, data_of(task.spare) + 8 * length)
    order = ndim_of(task.tensor)
    for i in range(order - 1):
        # The axes before `kept` go from the first on, and the others from the last back. Each is
        # then at an end of the projection, and its contraction is a matrix-vector product.
        axis = i if i < kept else order - 1 - (i - kept)
        if step.begin <= axis < step.end:
            continue
        size = size_of(task.tensor, axis)
        length //= size
        if axis < kept:
            add_rows(values, 0, size, length, _factor_of(task, axis), r * size, result)
        else:
            dot_rows(values, 0, length, size, _factor_of(task, axis), r * size, result)
        values = result
        result, next_result = next_result, result
    return values


@register_jitable
def _update_grams(task: _Equations, axis: int) -> None:
    """Compute the Gram matrix of an axis's factor, for each start."""
    count = size_of(task.grams, 1)
    rank = size_of(task.grams, 2)
    size = size_of(task.tensor, axis)
    factor = _factor_of(task, axis)
    for start in range(count):
        gram = pointer_to(0.0, data_of(task.grams) + 8 * (axis * count + start) * rank * rank)
        for r in range(rank):
            for q in range(r, rank):
                offset = start * rank * size
                value = dot(factor, offset + r * size, factor, offset + q * size, size)
                gram[r * rank + q] = gram[q * rank + r] = value


def axis_equations(
    record: int, axis: int, scale: float, gram: ArrayObject, rhs: ArrayObject
) -> None:
    """Write an axis's Γ into `gram`, and `scale` times its MTTKRP into `rhs`.

    This is the compiled form of `SweepEquations.at` in `_gradients/normal_equations.py`.
    """
    task = _read_equations(record)
    order = ndim_of(task.tensor)
    factors = pointer_to(0, data_of(task.factors))
    projected_for = pointer_to(0, data_of(task.projected_for))

    # The projection cannot serve if it has contracted this axis, or a factor that is now replaced.
    step = _pass_of(task, max(projected_for[0], 0))
    is_stale = projected_for[0] < 0 or step.begin <= axis < step.end
    for other in range(order):
        is_new = factors[2 * other + 1]
        if is_new:
            factors[2 * other + 1] = 0
            is_stale |= step.begin <= other < step.end
            if task.grams:
                _update_grams(task, other)
    if is_stale:
        projected_for[0] = axis
        step = _pass_of(task, axis)
        _project(task, step)

    size = size_of(task.tensor, axis)
    out = doubles(rhs)
    for r in range(step.blocking.rank):
        product = _product_from_projection(task, step, axis, r)
        for i in range(0, size, LANES):
            store(out, r * size + i, size - i, scale * load(product, i, size - i))

    if task.grams:
        # Γ is the Hadamard product of the other axes' Gram matrices.
        entries = size_of(task.grams, 1) * size_of(task.grams, 2) ** 2
        for entry in range(entries):
            value = 1.0
            for other in range(order):
                if other != axis:
                    value *= doubles(task.grams)[other * entries + entry]
            doubles(gram)[entry] = value


EXPORTS = (multiply, all_modes, axis_equations)
