"""What a thread does with its part of a product: describe it as a `Walk`, and have that taken."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..blocking import WALK_BYTES, Blocking
from ..sizes import LANES, LINE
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
    """A `Product` and its `Cuts`. An array that is absent is 0."""

    # The address of the function of `walk.py` for this type.
    walk_at: int
    # Absent if the observed entries count as ones.
    stack: ArrayObject
    observed: ArrayObject
    left: ArrayObject
    left_out: ArrayObject
    right: ArrayObject
    right_out: ArrayObject
    parts: ArrayObject
    # A double for each part.
    squares: ArrayObject
    scratch: ArrayObject
    blocking: Blocking


class _AllModes(NamedTuple):
    """A contiguous tensor of doubles, whose parts are ranges of its first axis."""

    walk_at: int
    tensor: ArrayObject
    # A row of zeros for each part, for its R × I products end to end and its sum of squares.
    out: ArrayObject
    scratch: ArrayObject
    wants_squares: int
    parts: int
    split: int
    # The doubles that one component takes in `_khatri_rao`, left and right of the split.
    left_length: int
    right_length: int
    thread_bytes: int
    blocking: Blocking
    # The record goes on with the factors, which are contiguous.


class _Equations(NamedTuple):
    """A contiguous tensor of doubles, and what its sweeps keep from one axis to the next."""

    walk_at: int
    tensor: ArrayObject
    # A row for each axis: its S × R × I factor, and 1 if that is new since the last call.
    factors: ArrayObject
    # A row for each axis: the `_Pass` that it takes if the projection at hand cannot serve it.
    passes: ArrayObject
    # The axis whose pass has given that projection, or −1.
    opened: ArrayObject
    projection: ArrayObject
    # Room for a Khatri-Rao product, or for two projections of one component.
    spare: ArrayObject
    scratch: ArrayObject
    # N × S × R × R, or 0 if Γ is not wanted.
    grams: ArrayObject


class _Pass(NamedTuple):
    """The axes from `begin` to `end` are contracted. They are the axis C of a P × C × S cube."""

    begin: int
    end: int
    before: int
    middle: int
    after: int
    blocking: Blocking


_read_equations = record_reader(_Equations)
_read_pass = record_reader(_Pass)
_read_product, _read_all_modes, _read_part = map(record_reader, (_Product, _AllModes, Part))
_PART_BYTES = 8 * len(Part._fields)
_ALL_MODES_BYTES = 8 * (len(_AllModes._fields) - 1 + len(Blocking._fields))


@register_jitable
def _operand(array: ArrayObject, term: int) -> Operand:
    """Of an output, the `term` of its sum, and otherwise `term` is −1. A matrix has one plane."""
    if not array:
        return Operand(0, 0, 0)
    axis, address = int(term >= 0), data_of(array) + max(term, 0) * stride_of(array, 0)
    between = stride_of(array, axis + 1) if ndim_of(array) - axis == 3 else 0
    return Operand(address, stride_of(array, axis), between)


@register_jitable
def _own_memory(scratch: ArrayObject, thread_bytes: int, worker_id: int) -> int:
    return -(-data_of(scratch) // LINE) * LINE + worker_id * thread_bytes


def multiply(record: int, index: int, worker_id: int) -> None:
    task = _read_product(record)
    part = _read_part(data_of(task.parts) + index * _PART_BYTES)
    own = _own_memory(task.scratch, task.blocking.scratch_bytes, worker_id)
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
    write_record(own, walk)
    call(task.walk_at, (own, own + WALK_BYTES))


@register_jitable
def _span(task: _AllModes, axis: int, part: int) -> tuple[int, int]:
    """The first index of an axis that a part has, and how many."""
    size = size_of(task.tensor, axis)
    first, end = (0, size) if axis else (size * part // task.parts, size * (part + 1) // task.parts)
    return first, end - first


@register_jitable
def _component(task: _AllModes, factors: Any, axis: int, part: int, r: int) -> int:
    return data_of(factors[axis]) + 8 * (
        r * size_of(task.tensor, axis) + _span(task, axis, part)[0]
    )


@register_jitable
def _khatri_rao(
    task: _AllModes, factors: Any, part: int, axes: tuple[int, int], r: int, end: int
) -> tuple[int, int]:
    """For one component, the products from each axis to the last, stored backwards from `end`.

    Gives the address and the length of the last and longest.
    """
    at, length = end - 8, 1
    pointer_to(0.0, at)[0] = 1.0
    for axis in range(axes[1] - 1, axes[0] - 1, -1):
        size, rest = _span(task, axis, part)[1], pointer_to(0.0, at)
        at -= 8 * size * length
        own, out = pointer_to(0.0, _component(task, factors, axis, part, r)), pointer_to(0.0, at)
        if length == 1:
            for i in range(size):
                out[i] = own[i] * rest[0]
        for i in range(size if length > 1 else 0):
            for k in range(0, length, LANES):
                # What runs past a row is overwritten by the next one.
                room = (size - i) * length - k
                store(out, i * length + k, room, own[i] * load(rest, k, length - k))
        length *= size
    return at, length


@register_jitable
def _serve(
    task: _AllModes,
    factors: Any,
    part: int,
    axes: tuple[int, int],
    r: int,
    weights: int,
    values: int,
) -> None:
    """From one component's projection, the product of each axis, and the next projection."""
    rank, length, out = task.blocking.rank, 1, data_of(task.out) + part * stride_of(task.out, 0)
    for axis in range(axes[1]):
        length *= _span(task, axis, part)[1] if axis >= axes[0] else 1
        out += 8 * rank * size_of(task.tensor, axis) * (axis < axes[0])
    for axis in range(axes[0], axes[1]):
        (first, size), whole = _span(task, axis, part), size_of(task.tensor, axis)
        y, product = pointer_to(0.0, values), pointer_to(0.0, out + 8 * (r * whole + first))
        if axis == axes[1] - 1:
            for i in range(size):
                product[i] = y[i]
            return
        weights, values, length = weights + 8 * length, values + 8 * length, length // size
        own = pointer_to(0.0, _component(task, factors, axis, part, r))
        dot_rows(y, 0, size, length, pointer_to(0.0, weights), 0, product)
        add_rows(y, 0, size, length, own, 0, pointer_to(0.0, values))
        out += 8 * rank * whole


def all_modes(record: int, part: int, worker_id: int) -> None:
    """The twin of `all_modes` in `_core/projections.py`, for one part. All stays in one cache."""
    task, factors = _read_all_modes(record), pointer_to(0, record + _ALL_MODES_BYTES)
    rank, own = task.blocking.rank, _own_memory(task.scratch, task.thread_bytes, worker_id)
    sides = (np.int64(0), task.split), (task.split, np.int64(ndim_of(task.tensor)))
    # Each side has the Khatri-Rao products of all components, and then their projections.
    strides = 8 * task.left_length, 8 * task.right_length
    left_end = own + task.blocking.scratch_bytes + rank * strides[0]
    right_end = left_end + rank * (strides[0] + strides[1])
    left = right = rows = columns = 0
    for back in range(rank):
        r = rank - 1 - back
        left, rows = _khatri_rao(task, factors, part, sides[0], r, left_end - back * strides[0])
        right, columns = _khatri_rao(
            task, factors, part, sides[1], r, right_end - back * strides[1]
        )
    first, size = _span(task, 0, part)
    squares = data_of(task.out) + (part + 1) * stride_of(task.out, 0) - 8
    walk = Walk(
        Operand(data_of(task.tensor) + 8 * first * (rows // size) * columns, 0, 8 * columns),
        Operand(0, 0, 0),
        Operand(left, strides[0], 0),
        Operand(right + rank * strides[1], strides[1], 0),
        Operand(right, strides[1], 0),
        Operand(left + rank * strides[0], strides[0], 0),
        squares * task.wants_squares,
        Part(0, 1, 0, rows, 0, columns, 0, 0),
        task.blocking,
    )
    write_record(own, walk)
    call(task.walk_at, (own, own + WALK_BYTES))
    for side in range(2):
        for r in range(rank):
            weights = (left, right)[side] + r * strides[side]
            _serve(task, factors, part, sides[side], r, weights, weights + rank * strides[side])


@register_jitable
def _pass_of(task: _Equations, axis: int) -> _Pass:
    return _read_pass(data_of(task.passes) + 8 * axis * size_of(task.passes, 1))


@register_jitable
def _factor_of(task: _Equations, axis: int) -> Any:
    return doubles(pointer_to(0, data_of(task.factors))[2 * axis])


@register_jitable
def _project(task: _Equations, step: _Pass) -> None:
    """Contract the axes of a pass, for all components of all starts."""
    weights_at = data_of(task.spare)
    for r in range(step.blocking.rank):
        # Each axis multiplies the product so far, from its last index down, so in place.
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
    thin = Operand(weights_at, 8 * step.middle, 0)
    out = Operand(data_of(task.projection), 8 * step.before * step.after, 8 * step.after)
    if step.after == 1:
        matrix = Operand(data_of(task.tensor), 0, 8 * step.middle)
        part = Part(0, 1, 0, step.before, 0, step.middle, 0, 0)
        walk = Walk(matrix, absent, absent, absent, thin, out, 0, part, step.blocking)
    else:
        stack = Operand(data_of(task.tensor), 8 * step.middle * step.after, 8 * step.after)
        part = Part(0, step.before, 0, step.middle, 0, step.after, 0, 0)
        walk = Walk(stack, absent, thin, out, absent, absent, 0, part, step.blocking)
    own = _own_memory(task.scratch, 0, 0)
    write_record(own, walk)
    call(task.walk_at, (own, own + WALK_BYTES))


@register_jitable
def _product_from_projection(task: _Equations, step: _Pass, kept: int, r: int) -> Any:
    """For one component, contract the projection's other axes, inwards from both ends."""
    length = step.before * step.after
    values = pointer_to(0.0, data_of(task.projection) + 8 * r * length)
    result = doubles(task.spare)
    other = pointer_to(0.0, data_of(task.spare) + 8 * length)
    order = ndim_of(task.tensor)
    for turn in range(order - 1):
        axis = turn if turn < kept else order - 1 - (turn - kept)
        if step.begin <= axis < step.end:
            continue
        size = size_of(task.tensor, axis)
        length //= size
        if axis < kept:
            add_rows(values, 0, size, length, _factor_of(task, axis), r * size, result)
        else:
            dot_rows(values, 0, length, size, _factor_of(task, axis), r * size, result)
        values = result
        result, other = other, result
    return values


@register_jitable
def _renew_grams(task: _Equations, axis: int) -> None:
    count = size_of(task.grams, 1)
    rank = size_of(task.grams, 2)
    size = size_of(task.tensor, axis)
    factor = _factor_of(task, axis)
    for start in range(count):
        gram = pointer_to(0.0, data_of(task.grams) + 8 * (axis * count + start) * rank * rank)
        for r in range(rank):
            for q in range(r, rank):
                at = start * rank * size
                value = dot(factor, at + r * size, factor, at + q * size, size)
                gram[r * rank + q] = gram[q * rank + r] = value


def axis_equations(
    record: int, axis: int, scale: float, gram: ArrayObject, rhs: ArrayObject
) -> None:
    """The twin of `SweepEquations.at`: Γ, and the product for an axis times `scale`."""
    task = _read_equations(record)
    order = ndim_of(task.tensor)
    factors = pointer_to(0, data_of(task.factors))
    opened = pointer_to(0, data_of(task.opened))
    step = _pass_of(task, max(opened[0], 0))
    is_stale = opened[0] < 0 or step.begin <= axis < step.end
    for other in range(order):
        if factors[2 * other + 1]:
            factors[2 * other + 1] = 0
            is_stale |= step.begin <= other < step.end
            if task.grams:
                _renew_grams(task, other)
    if is_stale:
        opened[0] = axis
        step = _pass_of(task, axis)
        _project(task, step)
    size = size_of(task.tensor, axis)
    out = doubles(rhs)
    for r in range(step.blocking.rank):
        product = _product_from_projection(task, step, axis, r)
        for i in range(0, size, LANES):
            store(out, r * size + i, size - i, scale * load(product, i, size - i))
    if task.grams:
        entries = size_of(task.grams, 1) * size_of(task.grams, 2) ** 2
        for place in range(entries):
            value = 1.0
            for other in range(order):
                if other != axis:
                    value *= doubles(task.grams)[other * entries + place]
            doubles(gram)[place] = value


EXPORTS = (multiply, all_modes, axis_equations)
