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
    ndim_of,
    pointer_to,
    record_reader,
    size_of,
    stride_of,
    write_record,
)
from .lanes import load, store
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


EXPORTS = (multiply, all_modes)
