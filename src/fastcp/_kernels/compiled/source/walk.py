"""The compiled kernel's way through one part of a product: cache blocking around the tiles.

A panel is a range of columns. It is walked downwards in blocks that fit the second-level
cache. Both products are taken from a block while it is there, so the tensor is read once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from ..blocking import LEFT_WEIGHTS_AT, LEFT_WEIGHTS_STRIDE, SQUARES_AT, STRIP_BYTES, TILE, Blocking
from ..sizes import LINE
from ..target import VECTOR_BYTES
from .addresses import pointer_to, prefetch, record_reader
from .register_tiles import both_tile, left_tile, pack_weights, right_tile, sum_squares
from .walk_records import Operand, Walk


class _Block(NamedTuple):
    matrix: int
    planes: int
    row: int
    rows: int
    column: int
    columns: int
    address: int
    stride: int


_read_walk = record_reader(Walk)
_ENDLESS = 2**48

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
def _pack_right_weights(like: Any, item: int, record: Walk, panel: _Block, scratch: int) -> None:
    """For each group, in the order in which the tile loads them, and padded with zeros."""
    plan = record.blocking
    run_bytes = VECTOR_BYTES // plan.share
    runs = -(-panel.columns * item // run_bytes)
    for group in range(plan.groups):
        first, ranks, vectors = _group(plan, group)
        target, step = (
            scratch + plan.right_weights_at + group * plan.group_stride,
            vectors * VECTOR_BYTES,
        )
        for matrix in range(panel.matrix, panel.matrix + panel.planes):
            for r in range(vectors * plan.share):
                source = _at(record.right, item, first + min(r, ranks - 1), matrix, panel.column)
                arguments = (
                    source,
                    panel.columns * (r < ranks),
                    (target + r * run_bytes, step),
                    runs,
                )
                pack_weights(like, plan.share, arguments)
            target += runs * step


@register_jitable
def _aim_prefetch(item: int, record: Walk, block: _Block, ahead: int, scratch: int) -> None:
    """Set the cursor that `register_tiles._Prefetcher` describes."""
    span, jump, stride = block.columns * item, TILE * block.stride, block.stride
    if block.planes > 1:
        span, jump, stride = block.rows * block.stride, record.stack.first_stride, 0
    elif span == block.stride:
        # Contiguous rows are fetched as one stream, which memory serves fastest.
        span, stride = _ENDLESS, 0
    if not record.stack.address:
        # Nothing is to be fetched, and asking for an unmapped page is slow.
        ahead, span, jump, stride = scratch, 0, 0, 0
    cursor = pointer_to(ahead, scratch)
    cursor[0], cursor[1], cursor[2], cursor[3], cursor[4] = ahead, ahead + span, span, jump, stride


@register_jitable
def _staged(like: Any, record: Walk, block: _Block, scratch: int) -> _Block:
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
def _squares(like: Any, block: _Block, scratch: int) -> float:
    sum_squares(like, 1, ((block.address, block.stride), block.rows, block.columns, scratch))
    total = 0.0
    for lane in range(TILE):
        total += pointer_to(like, scratch)[lane]
    return total


@register_jitable
def _move_left_sums(
    like: Any, item: int, record: Walk, columns: int, out: int, scratch: int
) -> None:
    """Copy the fused tile's sums to `out`, unless that is 0, and clear them."""
    plan = record.blocking
    for r in range(plan.rank):
        sums = pointer_to(like, scratch + plan.left_sums_at + r * plan.row_stride)
        row = pointer_to(like, out + r * record.left_out.first_stride)
        for k in range(columns if out else 0):
            row[k] = sums[k]
        for k in range(columns + VECTOR_BYTES // item):
            sums[k] = 0


@_inlined
def _right_product(
    like: Any, item: int, record: Walk, block: _Block, keep: int, scratch: int
) -> None:
    plan, y = record.blocking, (block.address, block.stride)
    runs = -(-block.columns * item * plan.share // VECTOR_BYTES)
    ahead, planes = (scratch, plan.right_pace), (block.planes, record.stack.first_stride)
    for group in range(plan.groups):
        first, ranks, vectors = _group(plan, group)
        weights = scratch + plan.right_weights_at + group * plan.group_stride
        out = _at(record.right_out, item, first, 0, block.row), record.right_out.first_stride
        w = weights, runs * vectors * VECTOR_BYTES
        arguments = ahead, y, block.rows, block.columns, planes, w, ranks, out, keep
        right_tile(like, 8 * plan.share + vectors, arguments)


@_inlined
def _both_products(
    like: Any, item: int, record: Walk, block: _Block, keep: int, scratch: int
) -> None:
    """At a low rank, where a second visit to the block would take longer than its arithmetic."""
    plan, y = record.blocking, (block.address, block.stride)
    out = _at(record.right_out, item, 0, 0, block.row), record.right_out.first_stride
    scales = _at(record.left, item, 0, 0, block.row), record.left.first_stride
    weights, sums = scratch + plan.right_weights_at, (scratch + plan.left_sums_at, plan.row_stride)
    ahead = scratch, plan.right_pace
    arguments = ahead, y, block.rows, block.columns, weights, out, keep, scales, sums
    both_tile(like, plan.rank, arguments)


@_inlined
def _left_product(
    like: Any, item: int, record: Walk, block: _Block, keep: bool, out: int, scratch: int
) -> None:
    """The sums stay in the scratch memory, where they are aligned, until `out` is given."""
    plan, strip, stride = record.blocking, STRIP_BYTES // item, record.left_out.first_stride
    ahead, sums = (scratch, plan.left_pace), scratch + plan.left_sums_at
    weights, vectors = scratch + LEFT_WEIGHTS_AT, -(-block.rows * item // VECTOR_BYTES)
    for r in range(plan.rank):
        source, row = _at(record.left, item, r, 0, block.row), weights + r * LEFT_WEIGHTS_STRIDE
        pack_weights(like, 1, (source, block.rows, (row, VECTOR_BYTES), vectors))
    fewest, larger = divmod(plan.rank, plan.left_groups)
    y, strips, r = (block.address, block.stride), -(-block.columns // strip), 0
    for group in range(plan.left_groups):
        ranks, w = fewest + (group < larger), weights + r * LEFT_WEIGHTS_STRIDE
        target = sums, STRIP_BYTES, ranks * STRIP_BYTES, strips * strip
        if out:
            target = out + r * stride, stride, STRIP_BYTES, block.columns
        left_tile(like, ranks, (ahead, y, block.rows, block.columns, w, sums * keep, target))
        r, sums = r + ranks, sums + strips * ranks * STRIP_BYTES


@_inlined
def _walk_panel(
    like: Any, item: int, record: Walk, panel: _Block, keep: int, next_panel: int, scratch: int
) -> float:
    plan, total = record.blocking, 0.0
    height = _even_part(panel.rows, plan.height, TILE)
    out = _at(record.left_out, item, 0, panel.matrix, panel.column)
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
            _both_products(like, item, record, block, keep, scratch)
        elif record.right.address:
            _right_product(like, item, record, block, keep, scratch)
        if record.left.address and not plan.fused:
            _left_product(like, item, record, block, j > 0, out * last, scratch)
        if record.squares_at:
            total += _squares(like, block, scratch + SQUARES_AT)
    if plan.fused:
        _move_left_sums(like, item, record, panel.columns, out, scratch)
    return total


@_inlined
def _walk(like: Any, item: int, record_at: int, scratch: int) -> None:
    record = _read_walk(record_at)
    part, plan, row, total = record.part, record.blocking, record.part.first_row, 0.0
    width = _even_part(part.end_column - part.first_column, plan.width, STRIP_BYTES // item)
    rows, stride = part.end_row - row, record.stack.second_stride
    for matrix in range(part.first_matrix, part.end_matrix, plan.planes):
        planes = min(plan.planes, part.end_matrix - matrix)
        for k in range(part.first_column, part.end_column, width):
            address, columns = (
                _at(record.stack, item, matrix, row, k),
                min(width, part.end_column - k),
            )
            panel = _Block(matrix, planes, row, rows, k, columns, address, stride)
            next_panel = address + width * item
            if k + width >= part.end_column:
                next_panel = _at(record.stack, item, matrix + planes, row, part.first_column)
            keep = int(matrix > part.first_matrix or k > part.first_column)
            total += _walk_panel(like, item, record, panel, keep, next_panel, scratch)
    if record.squares_at:
        pointer_to(total, record.squares_at)[0] = total


def walk_float32(record_at: int, scratch: int) -> None:
    _walk(np.float32(0), 4, record_at, scratch)


def walk_float64(record_at: int, scratch: int) -> None:
    _walk(np.float64(0), 8, record_at, scratch)


EXPORTS = (walk_float32, walk_float64)
