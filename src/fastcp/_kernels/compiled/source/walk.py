"""The compiled kernel's way through one part of a product: cache blocking around the tiles.

A panel is a range of columns. It is walked downwards in blocks that fit the second-level
cache. Both products are taken from a block while it is there, so the tensor is read once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from ..blocking import LEFT_SUMS_AT, LINE, MAX_VECTORS, SQUARES_AT, STRIP_BYTES, TILE, Blocking
from ..target import VECTOR_BYTES
from .addresses import pointer_to, prefetch, record_reader
from .register_tiles import both_tile, copy_run, left_tile, right_tile


class Operand(NamedTuple):
    """An array of order 3 whose rows are contiguous. Its address is 0 if it is absent."""

    address: int
    first_stride: int
    second_stride: int


class ProductRecord(NamedTuple):
    """A `Product` and its `Cuts` as addresses."""

    # Absent if the observed entries count as ones.
    stack: Operand
    observed: Operand
    left: Operand
    left_out: Operand
    right: Operand
    right_out: Operand
    # `left_out` has a fourth axis, before the others, for the terms of its sum.
    left_term_stride: int
    parts_at: int
    # A float64 for each part, or 0 if squares are not wanted.
    squares_at: int
    scratch_at: int
    blocking: Blocking


class _Part(NamedTuple):
    """A row of `Cuts.table`."""

    first_matrix: int
    end_matrix: int
    first_row: int
    end_row: int
    first_column: int
    end_column: int
    left_term: int
    right_term: int


class _Block(NamedTuple):
    matrix: int
    planes: int
    row: int
    rows: int
    column: int
    columns: int
    address: int
    stride: int


_read_record, _read_part = record_reader(ProductRecord), record_reader(_Part)
_PART_BYTES = 8 * len(_Part._fields)

# Numba would compile the tiles anew for each level of calls that is not inlined.
_inlined = numba.njit(inline="always")


@register_jitable
def _at(operand: Operand, item: int, first: int, second: int, third: int) -> int:
    offset = first * operand.first_stride + second * operand.second_stride
    return operand.address + offset + third * item


@register_jitable
def _even_part(length: int, most: int, multiple: int) -> int:
    """The size of near-equal parts of `length`, so that no sliver is left at the end."""
    parts = -(-length // most)
    return -(-length // (parts * multiple)) * multiple


@register_jitable
def _rows_of(panel: _Block, first: int, most: int) -> _Block:
    matrix, planes, row, rows, column, columns, address, stride = panel
    rows, address = min(most, rows - first), address + first * stride
    return _Block(matrix, planes, row + first, rows, column, columns, address, stride)


@register_jitable
def _group(plan: Blocking, group: int) -> tuple[int, int, int]:
    """The first rank of a group of the right product, its ranks, and its vectors."""
    vectors = -(-plan.rank // plan.share)
    first, end = group * vectors // plan.groups, (group + 1) * vectors // plan.groups
    return first * plan.share, min(end * plan.share, plan.rank) - first * plan.share, end - first


@register_jitable
def _pack_right_weights(
    like: Any, item: int, record: ProductRecord, panel: _Block, scratch: int
) -> None:
    """For each group, in the order in which the tile loads them, and padded with zeros."""
    plan = record.blocking
    depth = VECTOR_BYTES // item // plan.share
    for group in range(plan.groups):
        first, ranks, vectors = _group(plan, group)
        target = scratch + plan.right_weights_at + group * plan.group_stride
        for matrix in range(panel.matrix, panel.matrix + panel.planes):
            for k in range(0, panel.columns, depth):
                source = _at(record.right, item, first, matrix, panel.column + k)
                count = min(depth, panel.columns - k)
                for r in range(vectors * plan.share):
                    if depth == 1 and r < ranks:
                        pointer_to(like, target)[0] = pointer_to(like, source)[0]
                    else:
                        copy_run(like, source, count if r < ranks else 0, target, depth)
                    source += record.right.first_stride
                    target += depth * item


@register_jitable
def _aim_prefetch(
    item: int, record: ProductRecord, block: _Block, ahead: int, scratch: int
) -> None:
    span, stride = block.columns * item + LINE, record.stack.second_stride
    if record.blocking.planes > 1:
        span, stride = block.rows * stride + LINE, record.stack.first_stride
    elif block.columns * item == stride:
        # Contiguous rows are fetched as one stream, which memory serves fastest.
        span = stride = LINE
    if not record.stack.address:
        # Nothing is to be fetched, and asking for an unmapped page is slow.
        ahead = scratch
    cursor = pointer_to(ahead, scratch)
    cursor[0], cursor[1], cursor[2], cursor[3] = ahead, ahead + span, span, stride


@register_jitable
def _staged(like: Any, record: ProductRecord, block: _Block, scratch: int) -> _Block:
    """A copy of a block of one plane in the scratch memory, with zeros in its holes."""
    matrix, planes, first, rows, column, columns, address, stride = block
    stage, step = scratch + record.blocking.stage_at, record.blocking.row_stride
    for i in range(rows):
        flags_at = _at(record.observed, 1, matrix, first + i, column)
        flags, target = pointer_to(np.uint8(0), flags_at), pointer_to(like, stage + i * step)
        values = pointer_to(like, address + i * stride)
        for k in range(0, columns + LINE, LINE):
            prefetch(flags_at + rows * record.observed.second_stride + k)
        if record.stack.address:
            for k in range(columns):
                value = values[k]
                target[k] = value if flags[k] else like
        else:
            for k in range(columns):
                target[k] = flags[k] != 0
    return _Block(matrix, planes, first, rows, column, columns, stage, step)


@register_jitable
def _take_squares(like: Any, item: int, scratch: int) -> float:
    sums, total = pointer_to(like, scratch + SQUARES_AT), 0.0
    for lane in range(VECTOR_BYTES // item):
        total += sums[lane]
        sums[lane] = 0
    return total


@register_jitable
def _move_left_sums(
    like: Any, item: int, record: ProductRecord, columns: int, out: int, scratch: int
) -> None:
    """Copy the fused tile's sums to `out`, unless that is 0, and clear them."""
    plan = record.blocking
    for r in range(plan.rank):
        sums = pointer_to(like, scratch + LEFT_SUMS_AT + r * plan.row_stride)
        row = pointer_to(like, out + r * record.left_out.first_stride)
        for k in range(columns if out else 0):
            row[k] = sums[k]
        for k in range(columns + VECTOR_BYTES // item):
            sums[k] = 0


@_inlined
def _right_product(
    like: Any, item: int, record: ProductRecord, block: _Block, term: int, keep: int, scratch: int
) -> None:
    plan, stack = record.blocking, record.stack
    for group in range(plan.groups):
        first, ranks, vectors = _group(plan, group)
        weights = scratch + plan.right_weights_at + group * plan.group_stride
        squares = scratch + SQUARES_AT if record.squares_at and group == 0 else 0
        for i in range(0, block.rows, TILE):
            y = block.address + i * block.stride, block.stride
            out = (
                _at(record.right_out, item, term, first, block.row + i),
                record.right_out.second_stride,
            )
            rows, planes = min(TILE, block.rows - i), (block.planes, stack.first_stride)
            arguments = y, rows, block.columns, planes, weights, ranks, out, keep, squares
            right_tile(like, 8 * plan.share + vectors, (scratch, plan.right_pace), arguments)


@_inlined
def _both_products(
    like: Any, item: int, record: ProductRecord, block: _Block, term: int, keep: int, scratch: int
) -> None:
    """At a low rank, where a second visit to the block would take longer than its arithmetic."""
    plan, stride = record.blocking, block.stride
    weights, squares = scratch + plan.right_weights_at, scratch + SQUARES_AT
    sums, squares = (scratch + LEFT_SUMS_AT, plan.row_stride), squares * (record.squares_at > 0)
    for i in range(0, block.rows, TILE):
        y, rows = (block.address + i * stride, stride), min(TILE, block.rows - i)
        out = _at(record.right_out, item, term, 0, block.row + i), record.right_out.second_stride
        scales = _at(record.left, item, 0, 0, block.row + i), record.left.first_stride
        arguments = y, rows, block.columns, weights, out, keep, squares, scales, sums
        both_tile(like, plan.rank, (scratch, VECTOR_BYTES), arguments)


@_inlined
def _left_product(
    like: Any, item: int, record: ProductRecord, block: _Block, keep: bool, out: int, scratch: int
) -> None:
    """One strip of columns at a time, so that it stays in the first-level cache.

    The sums stay in the scratch memory, where they are aligned, until `out` is given.
    """
    plan, strip = record.blocking, STRIP_BYTES // item
    groups, sums = -(-plan.rank // MAX_VECTORS), scratch + LEFT_SUMS_AT
    fewest, larger = divmod(plan.rank, groups)
    k = 0
    while k < block.columns:
        y, r = (block.address + k * item, block.stride), 0
        columns = min(strip, block.columns - k)
        if strip < block.columns - k <= strip + strip // TILE:
            # Leave the last strip two vectors, which take no longer than one.
            columns -= strip // TILE
        for group in range(groups):
            ranks, stride = fewest + (group < larger), record.left_out.first_stride
            weights = _at(record.left, item, r, 0, block.row), record.left.first_stride
            target = (out + r * stride + k * item, stride) if out else (sums, STRIP_BYTES)
            arguments = y, block.rows, columns, weights, sums * keep, target
            left_tile(like, ranks, (scratch, plan.left_pace), arguments)
            r, sums = r + ranks, sums + ranks * STRIP_BYTES
        k += columns


@_inlined
def _walk_panel(
    like: Any,
    item: int,
    record: ProductRecord,
    part: _Part,
    panel: _Block,
    next_panel: int,
    scratch: int,
) -> float:
    plan, total = record.blocking, 0.0
    height = _even_part(panel.rows, plan.height, TILE)
    keep = int(panel.matrix > part.first_matrix or panel.column > part.first_column)
    out = _at(record.left_out, item, 0, panel.matrix, panel.column)
    out += part.left_term * record.left_term_stride
    if record.right.address:
        _pack_right_weights(like, item, record, panel, scratch)
    if plan.fused:
        _move_left_sums(like, item, record, panel.columns, 0, scratch)
    for j in range(0, panel.rows, height):
        block, last = _rows_of(panel, j, height), j + height >= panel.rows
        ahead = next_panel if last else block.address + height * block.stride
        _aim_prefetch(item, record, block, ahead, scratch)
        if record.observed.address:
            block = _staged(like, record, block, scratch)
        if plan.fused:
            _both_products(like, item, record, block, part.right_term, keep, scratch)
        elif record.right.address:
            _right_product(like, item, record, block, part.right_term, keep, scratch)
        if record.left.address and not plan.fused:
            _left_product(like, item, record, block, j > 0, out * last, scratch)
        if record.squares_at:
            total += _take_squares(like, item, scratch)
    if plan.fused:
        _move_left_sums(like, item, record, panel.columns, out, scratch)
    return total


@_inlined
def _walk_part(like: Any, item: int, record_at: int, index: int, worker_id: int) -> None:
    record = _read_record(record_at)
    part, plan = _read_part(record.parts_at + index * _PART_BYTES), record.blocking
    scratch, row, total = record.scratch_at + worker_id * plan.scratch_bytes, part.first_row, 0.0
    width = _even_part(part.end_column - part.first_column, plan.width, STRIP_BYTES // item)
    _take_squares(like, item, scratch)
    for matrix in range(part.first_matrix, part.end_matrix, plan.planes):
        planes = min(plan.planes, part.end_matrix - matrix)
        for k in range(part.first_column, part.end_column, width):
            columns, address = (
                min(width, part.end_column - k),
                _at(record.stack, item, matrix, row, k),
            )
            panel = _Block(
                matrix,
                planes,
                row,
                part.end_row - row,
                k,
                columns,
                address,
                record.stack.second_stride,
            )
            next_panel = address + width * item
            if k + width >= part.end_column:
                next_panel = _at(record.stack, item, matrix + planes, row, part.first_column)
            total += _walk_panel(like, item, record, part, panel, next_panel, scratch)
    if record.squares_at:
        pointer_to(total, record.squares_at)[index] = total


def walk_float32(record_at: int, index: int, worker_id: int) -> None:
    _walk_part(np.float32(0), 4, record_at, index, worker_id)


def walk_float64(record_at: int, index: int, worker_id: int) -> None:
    _walk_part(np.float64(0), 8, record_at, index, worker_id)


EXPORTS = (walk_float32, walk_float64)
