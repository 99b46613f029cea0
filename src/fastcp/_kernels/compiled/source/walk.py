"""One thread's part of a `cuts.Product`: the cache blocking around `register_tiles.py`.

For a matrix Y of the stack, the left product is left @ Y and the right product is right @ Y.T. A
panel is a range of Y's columns, and is walked downwards in blocks that fit the L2 cache. Both
products are taken from a block while it is there, so the tensor is read from memory once.

`zero` is a zero of the float type to work in, and `itemsize` is its size. `scratch` is the address
of the thread's scratch memory, whose layout is in `../blocking.py`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import register_jitable

from ..blocking import (
    LEFT_WEIGHTS_OFFSET,
    LEFT_WEIGHTS_STRIDE,
    SQUARES_OFFSET,
    STRIP_BYTES,
    TILE_ROWS,
    Blocking,
)
from ..sizes import CACHE_LINE
from ..target import VECTOR_BYTES
from .addresses import pointer_to, prefetch, record_reader
from .register_tiles import (
    RIGHT_CASE_STEP,
    fused_tile,
    left_tile,
    pack_weights,
    right_tile,
    sum_squares,
)
from .walk_records import Operand, Walk


class _Block(NamedTuple):
    """A panel or a block of the stack."""

    # Its first index and its length along each of the three axes.
    matrix: int
    planes: int
    row: int
    rows: int
    column: int
    columns: int
    # The address of its first entry, and the bytes between its rows.
    address: int
    stride: int


_read_walk = record_reader(Walk)
# A length in bytes that no prefetch reaches the end of.
_ENDLESS = 2**48

# Numba would compile the tiles anew for each level of calls that is not inlined.
_inlined = numba.njit(inline="always")


@register_jitable
def _address(operand: Operand, itemsize: int, first: int, second: int, third: int) -> int:
    """The address of operand[first, second, third]."""
    offset = first * operand.first_stride + second * operand.second_stride
    return operand.address + offset + third * itemsize


@register_jitable
def _even_part(length: int, max_size: int, multiple: int) -> int:
    """The size of nearly equal parts of `length`, rounded up to a multiple.

    Parts of exactly `max_size` could leave a sliver at the end.
    """
    parts = -(-length // max_size)
    return -(-length // (parts * multiple)) * multiple


@register_jitable
def _block_of(panel: _Block, first: int, max_rows: int) -> _Block:
    """The block of up to `max_rows` rows that begins at row `first` of a panel."""
    matrix, planes, row, rows, column, columns, address, stride = panel
    rows = min(max_rows, rows - first)
    address += first * stride
    return _Block(matrix, planes, row + first, rows, column, columns, address, stride)


@register_jitable
def _right_group(plan: Blocking, group: int) -> tuple[int, int, int]:
    """A group of the right product: its first rank, and its numbers of ranks and of vectors."""
    all_vectors = -(-plan.rank // plan.ranks_per_vector)
    first_vector = group * all_vectors // plan.right_groups
    end_vector = (group + 1) * all_vectors // plan.right_groups
    first_rank = first_vector * plan.ranks_per_vector
    end_rank = min(end_vector * plan.ranks_per_vector, plan.rank)
    return first_rank, end_rank - first_rank, end_vector - first_vector


@register_jitable
def _pack_right_weights(zero: Any, itemsize: int, walk: Walk, panel: _Block, scratch: int) -> None:
    """Copy a panel's right weights to the scratch memory, in the order that `right_tile` loads.

    That order is by group, plane, run of columns, rank, and column within the run. Zeros pad the
    last run, and the ranks that do not fill a vector.
    """
    plan = walk.blocking
    run_bytes = VECTOR_BYTES // plan.ranks_per_vector
    runs = -(-panel.columns * itemsize // run_bytes)
    for group in range(plan.right_groups):
        first, ranks, vectors = _right_group(plan, group)
        packed_at = scratch + plan.right_weights_offset + group * plan.group_stride
        run_stride = vectors * VECTOR_BYTES
        for matrix in range(panel.matrix, panel.matrix + panel.planes):
            for r in range(vectors * plan.ranks_per_vector):
                source_rank = first + min(r, ranks - 1)
                source_at = _address(walk.right, itemsize, source_rank, matrix, panel.column)
                count = panel.columns if r < ranks else 0
                destination = (packed_at + r * run_bytes, run_stride)
                pack_weights(zero, plan.ranks_per_vector, (source_at, count, destination, runs))
            packed_at += runs * run_stride


@register_jitable
def _aim_prefetch(itemsize: int, walk: Walk, block: _Block, next_at: int, scratch: int) -> None:
    """Set the cursor of `register_tiles._Prefetcher` to the next block, which is like this one."""
    # In general a span is a row of the block, and a tile's rows are fetched side by side.
    span = block.columns * itemsize
    jump = TILE_ROWS * block.stride
    stride = block.stride
    if block.planes > 1:
        # The rows are short, so a span is all the block's rows in one plane.
        span = block.rows * block.stride
        jump = walk.stack.first_stride
        stride = 0
    elif span == block.stride:
        # Contiguous rows are fetched as one stream, which memory serves fastest.
        span = _ENDLESS
        stride = 0
    if not walk.stack.address:
        # There are no values to fetch. Prefetching an unmapped page is slow, so aim at the scratch.
        next_at = scratch
        span = 0
        jump = 0
        stride = 0
    cursor = pointer_to(next_at, scratch)
    cursor[0] = next_at
    cursor[1] = next_at + span
    cursor[2] = span
    cursor[3] = jump
    cursor[4] = stride


@register_jitable
def _staged(zero: Any, walk: Walk, block: _Block, scratch: int) -> _Block:
    """A copy of a masked block of one plane in the scratch memory, with zeros in its holes.

    If the walk has no values, the observed entries are ones.
    """
    matrix, planes, first, rows, column, columns, address, stride = block
    copy_at = scratch + walk.blocking.stage_offset
    copy_stride = walk.blocking.row_stride
    for i in range(rows):
        flags_at = _address(walk.observed, 1, matrix, first + i, column)
        flags = pointer_to(np.uint8(0), flags_at)
        copy = pointer_to(zero, copy_at + i * copy_stride)
        values = pointer_to(zero, address + i * stride)
        # Prefetch the mask of this row in the next block.
        for k in range(0, columns + CACHE_LINE, CACHE_LINE):
            prefetch(flags_at + rows * walk.observed.second_stride + k)
        if walk.stack.address:
            for k in range(columns):
                # Loading the value whatever the flag lets the loop be vectorised.
                value = values[k]
                copy[k] = value if flags[k] else zero
        else:
            for k in range(columns):
                copy[k] = flags[k] != 0
    return _Block(matrix, planes, first, rows, column, columns, copy_at, copy_stride)


@register_jitable
def _squares(zero: Any, block: _Block, sums_at: int) -> float:
    """A block's sum of squares. `sums_at` is room for `TILE_ROWS` partial sums."""
    sum_squares(zero, 1, ((block.address, block.stride), block.rows, block.columns, sums_at))
    total = 0.0
    for i in range(TILE_ROWS):
        total += pointer_to(zero, sums_at)[i]
    return total


@register_jitable
def _flush_left_sums(
    zero: Any, itemsize: int, walk: Walk, columns: int, out_at: int, scratch: int
) -> None:
    """Copy the left sums of `fused_tile` to `out_at`, unless that is 0, and then clear them."""
    plan = walk.blocking
    for r in range(plan.rank):
        sums = pointer_to(zero, scratch + plan.left_sums_offset + r * plan.row_stride)
        row = pointer_to(zero, out_at + r * walk.left_out.first_stride)
        n_copied = columns if out_at else 0
        for k in range(n_copied):
            row[k] = sums[k]
        for k in range(columns + VECTOR_BYTES // itemsize):
            sums[k] = 0


@_inlined
def _right_product(
    zero: Any, itemsize: int, walk: Walk, block: _Block, accumulate: int, scratch: int
) -> None:
    """Write a block's right product to the output, or add it there if `accumulate` is 1."""
    plan = walk.blocking
    y = (block.address, block.stride)
    runs = -(-block.columns * itemsize * plan.ranks_per_vector // VECTOR_BYTES)
    cursor = (scratch, plan.right_pace)
    planes = (block.planes, walk.stack.first_stride)
    for group in range(plan.right_groups):
        first, ranks, vectors = _right_group(plan, group)
        weights_at = scratch + plan.right_weights_offset + group * plan.group_stride
        out_at = _address(walk.right_out, itemsize, first, 0, block.row)
        out = (out_at, walk.right_out.first_stride)
        weights = (weights_at, runs * vectors * VECTOR_BYTES)
        arguments = (cursor, y, block.rows, block.columns, planes, weights, ranks, out, accumulate)
        right_tile(zero, RIGHT_CASE_STEP * plan.ranks_per_vector + vectors, arguments)


@_inlined
def _fused_products(
    zero: Any, itemsize: int, walk: Walk, block: _Block, accumulate: int, scratch: int
) -> None:
    """Both products of a block in one visit, for a rank so low that loads outweigh arithmetic.

    The left product is added to sums in the scratch memory, for `_flush_left_sums` to collect.
    """
    plan = walk.blocking
    y = (block.address, block.stride)
    out = (_address(walk.right_out, itemsize, 0, 0, block.row), walk.right_out.first_stride)
    left = (_address(walk.left, itemsize, 0, 0, block.row), walk.left.first_stride)
    weights_at = scratch + plan.right_weights_offset
    sums = (scratch + plan.left_sums_offset, plan.row_stride)
    cursor = (scratch, plan.right_pace)
    arguments = (cursor, y, block.rows, block.columns, weights_at, out, accumulate, left, sums)
    fused_tile(zero, plan.rank, arguments)


@_inlined
def _left_product(
    zero: Any, itemsize: int, walk: Walk, block: _Block, accumulate: bool, out_at: int, scratch: int
) -> None:
    """A block's left product, plus the sums of the panel's earlier blocks if `accumulate`.

    The sums stay in the scratch memory, where they are aligned, while `out_at` is 0. The last block
    of a panel passes the address of the output.
    """
    plan = walk.blocking
    strip_columns = STRIP_BYTES // itemsize
    out_stride = walk.left_out.first_stride
    cursor = (scratch, plan.left_pace)
    sums_at = scratch + plan.left_sums_offset
    weights_at = scratch + LEFT_WEIGHTS_OFFSET
    vectors = -(-block.rows * itemsize // VECTOR_BYTES)
    for r in range(plan.rank):
        source_at = _address(walk.left, itemsize, r, 0, block.row)
        row_at = weights_at + r * LEFT_WEIGHTS_STRIDE
        pack_weights(zero, 1, (source_at, block.rows, (row_at, VECTOR_BYTES), vectors))

    # The first `n_larger` groups have one rank more than the others.
    min_ranks, n_larger = divmod(plan.rank, plan.left_groups)
    y = (block.address, block.stride)
    strips = -(-block.columns // strip_columns)
    r = 0
    for group in range(plan.left_groups):
        ranks = min_ranks + 1 if group < n_larger else min_ranks
        group_weights_at = weights_at + r * LEFT_WEIGHTS_STRIDE
        # An address, the bytes between ranks, the bytes between strips, and the columns.
        out = (sums_at, STRIP_BYTES, ranks * STRIP_BYTES, strips * strip_columns)
        if out_at:
            out = (out_at + r * out_stride, out_stride, STRIP_BYTES, block.columns)
        old_at = sums_at if accumulate else 0
        arguments = (cursor, y, block.rows, block.columns, group_weights_at, old_at, out)
        left_tile(zero, ranks, arguments)
        r += ranks
        sums_at += strips * ranks * STRIP_BYTES


@_inlined
def _walk_panel(
    zero: Any,
    itemsize: int,
    walk: Walk,
    panel: _Block,
    accumulate: int,
    next_panel_at: int,
    scratch: int,
) -> float:
    """Take the products of a panel, block by block. Returns its sum of squares if that is wanted.

    `accumulate` is 1 if an earlier panel has written the right product's output.
    """
    plan = walk.blocking
    squares = 0.0
    height = _even_part(panel.rows, plan.height, TILE_ROWS)
    left_out_at = _address(walk.left_out, itemsize, 0, panel.matrix, panel.column)
    if walk.right.address:
        _pack_right_weights(zero, itemsize, walk, panel, scratch)
    if plan.fused:
        _flush_left_sums(zero, itemsize, walk, panel.columns, 0, scratch)
    for j in range(0, panel.rows, height):
        block = _block_of(panel, j, height)
        is_last = j + height >= panel.rows
        next_at = next_panel_at if is_last else block.address + height * block.stride
        _aim_prefetch(itemsize, walk, block, next_at, scratch)
        if walk.observed.address:
            block = _staged(zero, walk, block, scratch)
        if plan.fused:
            _fused_products(zero, itemsize, walk, block, accumulate, scratch)
        elif walk.right.address:
            _right_product(zero, itemsize, walk, block, accumulate, scratch)
        if walk.left.address and not plan.fused:
            out_at = left_out_at if is_last else 0
            _left_product(zero, itemsize, walk, block, j > 0, out_at, scratch)
        if walk.squares_at:
            squares += _squares(zero, block, scratch + SQUARES_OFFSET)
    if plan.fused:
        _flush_left_sums(zero, itemsize, walk, panel.columns, left_out_at, scratch)
    return squares


@_inlined
def _walk(zero: Any, itemsize: int, record_at: int, scratch: int) -> None:
    """Carry out the `Walk` at an address, panel by panel."""
    walk = _read_walk(record_at)
    part = walk.part
    plan = walk.blocking
    row = part.first_row
    squares = 0.0
    width = _even_part(part.end_column - part.first_column, plan.width, STRIP_BYTES // itemsize)
    rows = part.end_row - row
    stride = walk.stack.second_stride
    for matrix in range(part.first_matrix, part.end_matrix, plan.planes):
        planes = min(plan.planes, part.end_matrix - matrix)
        for column in range(part.first_column, part.end_column, width):
            address = _address(walk.stack, itemsize, matrix, row, column)
            columns = min(width, part.end_column - column)
            panel = _Block(matrix, planes, row, rows, column, columns, address, stride)
            next_at = address + width * itemsize
            if column + width >= part.end_column:
                next_at = _address(walk.stack, itemsize, matrix + planes, row, part.first_column)
            accumulate = int(matrix > part.first_matrix or column > part.first_column)
            squares += _walk_panel(zero, itemsize, walk, panel, accumulate, next_at, scratch)
    if walk.squares_at:
        pointer_to(squares, walk.squares_at)[0] = squares


def walk_float32(record_at: int, scratch: int) -> None:
    _walk(np.float32(0), 4, record_at, scratch)


def walk_float64(record_at: int, scratch: int) -> None:
    _walk(np.float64(0), 8, record_at, scratch)


EXPORTS = (walk_float32, walk_float64)
