"""The Numba kernel: cache blocking around the register tiles. Importing this imports Numba.

A matrix is walked in blocks that fit the second-level cache. Both products are taken from
a block while it is there, so the tensor is read from memory once.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from .._types import Array
from .compiling import compile_kernel, integers, operand
from .register_tiles import (
    MAX_FUSED_RANKS,
    MAX_RANKS,
    TILE,
    axpy_tile,
    both_tile,
    dot_tile,
    pointer_to,
)
from .vector_ir import VECTOR_BYTES

_LINE = 64
# Rows and row bytes of a block. Two blocks, this and the next, share the second-level cache.
_TALL_BLOCK = (32, 8192)
_WIDE_BLOCK = (16, 16384)
_FUSED_BLOCK = (4, 65536)


# An operand is its address, 0 if it is absent, and its strides in bytes. A `block` is the
# address, row stride, rows and columns of a part of the tensor.
_inlined = register_jitable(inline="always")


@_inlined
def _pack(like: Any, source: Any, shape: Any, target: int, strides: Any) -> None:
    """Copy a thin matrix to or from aligned scratch memory. `strides` are in entries."""
    packed = pointer_to(like, target)
    for r in range(shape[0]):
        row = pointer_to(like, source[0] + r * source[1])
        for i in range(shape[1]):
            packed[r * strides[0] + i * strides[1]] = row[i]


@_inlined
def _aim_prefetch(cursor_at: int, ahead: int, block: Any, item: int, pace: int) -> None:
    _, stride, _, columns = block
    span = columns * item + _LINE
    if columns * item == stride:
        # Contiguous rows have no ragged lines between them, and short ones are taken together.
        span = stride = max(stride, 16 * _LINE)
    cursor = pointer_to(item, cursor_at)
    cursor[0], cursor[1], cursor[2], cursor[3], cursor[4] = ahead, ahead + span, pace, span, stride


@_inlined
def _right_product(
    like: Any,
    item: int,
    block: Any,
    rank: int,
    weights: Any,
    out: Any,
    keep: int,
    squares: Any,
    cursor_at: int,
) -> float:
    """One group of ranks at a time, so that its weights stay in the first-level cache."""
    address, stride, rows, columns = block
    want_squares, squares_at = squares
    groups = -(-rank // MAX_RANKS)
    for group in range(groups):
        r = group * rank // groups
        ranks = (group + 1) * rank // groups - r
        case = -ranks if want_squares and group == 0 else ranks
        w = weights[0] + r * weights[1], weights[1]
        for i in range(0, rows, TILE):
            y, target = (address + i * stride, stride), (out[0] + r * out[1] + i * item, out[1])
            dot_tile(
                like,
                case,
                cursor_at,
                (y, min(TILE, rows - i), columns, w, target, keep, squares_at),
            )
    return _take_squares(like, squares_at)


@_inlined
def _take_squares(like: Any, squares_at: int) -> float:
    sums, total = pointer_to(like, squares_at), 0.0
    for i in range(TILE):
        total += sums[i]
        sums[i] = 0
    return total


@_inlined
def _left_product(
    like: Any,
    item: int,
    block: Any,
    rank: int,
    weights_at: int,
    out: Any,
    keep: int,
    cursor_at: int,
) -> None:
    """One strip of columns at a time, so that it stays in the first-level cache."""
    address, stride, rows, columns = block
    groups, strip = -(-rank // MAX_RANKS), TILE * VECTOR_BYTES // item
    for i in range(0, columns, strip):
        y, r = (address + i * item, stride), 0
        for group in range(groups):
            ranks = rank // groups + (group < rank % groups)
            w, target = (
                (weights_at + r * item, rank * item),
                (out[0] + r * out[1] + i * item, out[1]),
            )
            axpy_tile(like, ranks, cursor_at, (y, rows, min(strip, columns - i), w, target, keep))
            r += ranks


@_inlined
def _both_products(
    like: Any, item: int, block: Any, rank: int, views: Any, keep: int, squares: Any, cursor_at: int
) -> float:
    """At a low rank, where a second visit to the block would take longer than its arithmetic."""
    address, stride, rows, columns = block
    weights, out, left, sums = views
    case = -rank if squares[0] else rank
    for i in range(0, rows, TILE):
        y, high = (address + i * stride, stride), min(TILE, rows - i)
        target, scales = (out[0] + i * item, out[1]), (left[0] + i * item, left[1])
        arguments = y, high, columns, weights, target, keep, squares[1], scales, sums
        both_tile(like, case, cursor_at, arguments)
    return _take_squares(like, squares[1])


@_inlined
def _clear(like: Any, address: int, count: int) -> None:
    values = pointer_to(like, address)
    for i in range(count):
        values[i] = 0


def _walk(
    like: Any,
    item: int,
    y: Any,
    shape: Any,
    rank: int,
    blocking: Any,
    left: Any,
    left_out: Any,
    right: Any,
    right_out: Any,
    scratch: Any,
) -> float:
    """Take the products of each matrix of a stack, going down one panel of columns at a time."""
    stack, rows, columns = shape
    height, width, pace, want_squares, fused = blocking
    cursor_at, squares_at, left_at, right_at, right_stride = scratch
    total = 0.0
    for matrix in range(stack):
        origin = y[0] + matrix * y[1]
        for k in range(0, columns, width):
            wide = min(width, columns - k)
            panel_out = left_out[0] + matrix * left_out[2] + k * item, left_out[1]
            next_panel = origin + ((k + width) * item if k + width < columns else y[1])
            if right[0]:
                _pack(
                    like,
                    (right[0] + k * item, right[1]),
                    (rank, wide),
                    right_at,
                    (right_stride // item, 1),
                )
            if fused:
                _clear(like, left_at, rank * right_stride // item)
            for j in range(0, rows, height):
                block = origin + j * y[2] + k * item, y[2], min(height, rows - j), wide
                ahead = block[0] + height * y[2] if j + height < rows else next_panel
                _aim_prefetch(cursor_at, ahead, block, item, pace)
                weights, out = (right_at, right_stride), (right_out[0] + j * item, right_out[1])
                scales, squares = (left[0] + j * item, left[1]), (want_squares, squares_at)
                if fused:
                    views = weights, out, scales, (left_at, right_stride)
                    total += _both_products(
                        like, item, block, rank, views, min(k, 1), squares, cursor_at
                    )
                    continue
                if right[0]:
                    total += _right_product(
                        like, item, block, rank, weights, out, min(k, 1), squares, cursor_at
                    )
                if left[0]:
                    _pack(like, scales, (rank, block[2]), left_at, (1, rank))
                    _left_product(like, item, block, rank, left_at, panel_out, min(j, 1), cursor_at)
            if fused:
                _pack(
                    like,
                    (left_at, right_stride),
                    (rank, wide),
                    panel_out[0],
                    (panel_out[1] // item, 1),
                )
    return total


@cache
def _compiled(dtype: np.dtype[Any]) -> Any:
    number, pair, triple = numba.int64, integers(2), integers(3)
    arguments = number, triple, triple, number, integers(5), pair, triple, pair, pair, integers(5)
    return compile_kernel(_walk, numba.float64(numba.from_dtype(dtype), *arguments))


def _even_part(length: int, most: int, multiple: int) -> int:
    """The size of near-equal parts of `length`, so that no sliver is left at the end."""
    parts = -(-length // most)
    return -(-length // (parts * multiple)) * multiple


def products(
    stack: Array,
    left: Array | None,
    left_out: Array | None,
    right: Array | None,
    right_out: Array | None,
    squares: bool,
) -> float:
    """See `Kernel` in `choice`."""
    weights = right if left is None else left
    assert weights is not None
    rank, item = len(weights), stack.itemsize
    # Long rows suit memory; many rows spread the cost of storing the left product.
    most_rows, most_bytes = _WIDE_BLOCK if left is None or rank <= 3 else _TALL_BLOCK
    if fused := left is not None and right is not None and rank <= MAX_FUSED_RANKS:
        most_rows, most_bytes = _FUSED_BLOCK
    height = _even_part(stack.shape[1], most_rows, TILE)
    width = _even_part(stack.shape[2], most_bytes // item, TILE * VECTOR_BYTES // item)
    visits = -(-rank // MAX_RANKS) * ((left is not None) + (right is not None) - fused)
    pace = -(-VECTOR_BYTES // visits)

    right_stride = (width * item // _LINE | 1) * _LINE + 2 * _LINE
    scratch = np.empty(
        3 * _LINE + rank * (right_stride + max(right_stride, height * item)), np.uint8
    )
    scratch[: 3 * _LINE] = 0
    start = -(-operand(scratch, 0)[0] // _LINE) * _LINE
    right_at = start + 2 * _LINE
    return _compiled(stack.dtype)(
        0.0,
        item,
        operand(stack, 2),
        stack.shape,
        rank,
        (height, width, pace, int(squares), int(fused)),
        operand(left, 1),
        operand(left_out, 2),
        operand(right, 1),
        operand(right_out, 1),
        (start, start + _LINE, right_at + rank * right_stride, right_at, right_stride),
    )
