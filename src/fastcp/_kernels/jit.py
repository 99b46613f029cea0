"""The Numba kernel: cache blocking around the register tiles. Importing this imports Numba.

A matrix is walked in blocks that fit the second-level cache. Both products are taken from
a block while it is there, so the tensor is read from memory once.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numba
import numpy as np

from .._types import Array
from .compiling import compile_kernel, integers, operand
from .register_tiles import MAX_RANKS, TILE, axpy_tile, dot_tile, pointer_to
from .vector_ir import VECTOR_BYTES

_LINE = 64
# Rows and row bytes of a block. Two blocks, this and the next, share the second-level cache.
_TALL_BLOCK = (32, 8192)
_WIDE_BLOCK = (16, 16384)


def _walk(
    like: Any, item: int, y: Any, shape: Any, rank: int, block: Any,
    left: Any, left_out: Any, right: Any, right_out: Any, scratch: Any,
) -> float:  # fmt: skip
    """Take the products of each matrix of a stack. Operands are (address, byte strides...)."""
    stack, rows, columns = shape
    height, width, pace, want_squares = block
    cursor_at, squares_at, left_at, right_at, right_stride = scratch
    cursor, squares = pointer_to(item, cursor_at), pointer_to(like, squares_at)
    groups = -(-rank // MAX_RANKS)
    strip = TILE * VECTOR_BYTES // item
    total = 0.0
    for matrix in range(stack):
        origin = y[0] + matrix * y[1]
        for k in range(0, columns, width):
            wide = min(width, columns - k)
            for r in range(rank if right[0] else 0):
                source = pointer_to(like, right[0] + r * right[1] + k * item)
                packed = pointer_to(like, right_at + r * right_stride)
                for i in range(wide):
                    packed[i] = source[i]
            for j in range(0, rows, height):
                high = min(height, rows - j)
                here = origin + j * y[2] + k * item
                if j + height < rows:
                    ahead = here + height * y[2]
                elif k + width < columns:
                    ahead = origin + (k + width) * item
                else:
                    ahead = origin + y[1]
                span, stride = wide * item + _LINE, y[2]
                if wide * item == stride:
                    span = stride = high * stride // TILE
                cursor[0], cursor[1], cursor[2] = ahead, ahead + span, pace
                cursor[3], cursor[4] = span, stride

                for group in range(groups if right[0] else 0):
                    r = group * rank // groups
                    ranks = (group + 1) * rank // groups - r
                    if want_squares and group == 0:
                        ranks = -ranks
                    for i in range(0, high, TILE):
                        dot_tile(like, ranks, cursor_at, (
                            (here + i * y[2], y[2]), min(TILE, high - i), wide,
                            (right_at + r * right_stride, right_stride),
                            (right_out[0] + r * right_out[1] + (j + i) * item, right_out[1]),
                            min(k, 1), squares_at,
                        ))  # fmt: skip
                for i in range(TILE):
                    total += squares[i]
                    squares[i] = 0

                if not left[0]:
                    continue
                packed = pointer_to(like, left_at)
                for r in range(rank):
                    source = pointer_to(like, left[0] + r * left[1] + j * item)
                    for i in range(high):
                        packed[i * rank + r] = source[i]
                out = left_out[0] + matrix * left_out[2] + k * item
                for i in range(0, wide, strip):
                    r = 0
                    for group in range(groups):
                        ranks = rank // groups + (group < rank % groups)
                        axpy_tile(like, ranks, cursor_at, (
                            (here + i * item, y[2]), high, min(strip, wide - i),
                            (left_at + r * item, rank * item),
                            (out + r * left_out[1] + i * item, left_out[1]), min(j, 1),
                        ))  # fmt: skip
                        r += ranks
    return total


@cache
def _compiled(dtype: np.dtype[Any]) -> Any:
    number, pair, triple = numba.int64, integers(2), integers(3)
    arguments = number, triple, triple, number, integers(4), pair, triple, pair, pair, integers(5)
    return compile_kernel(_walk, numba.float64(numba.from_dtype(dtype), *arguments))


def _even_part(length: int, most: int, multiple: int) -> int:
    """The size of near-equal parts of `length`, so that no sliver is left at the end."""
    parts = -(-length // most)
    return -(-length // (parts * multiple)) * multiple


def products(
    stack: Array, left: Array | None, left_out: Array | None,
    right: Array | None, right_out: Array | None, squares: bool,
) -> float:  # fmt: skip
    """See `Kernel` in `choice`."""
    weights = right if left is None else left
    assert weights is not None
    rank, item = len(weights), stack.itemsize
    # Long rows suit memory; many rows spread the cost of storing the left product.
    most_rows, most_bytes = _WIDE_BLOCK if left is None or rank <= 3 else _TALL_BLOCK
    height = _even_part(stack.shape[1], most_rows, TILE)
    width = _even_part(stack.shape[2], most_bytes // item, TILE * VECTOR_BYTES // item)
    visits = -(-rank // MAX_RANKS) * ((left is not None) + (right is not None))
    pace = -(-VECTOR_BYTES // visits)

    right_stride = (width * item // _LINE | 1) * _LINE + 2 * _LINE
    scratch = np.empty(3 * _LINE + rank * (right_stride + height * item), np.uint8)
    scratch[: 3 * _LINE] = 0
    start = -(-operand(scratch, 0)[0] // _LINE) * _LINE
    right_at = start + 2 * _LINE
    return _compiled(stack.dtype)(
        0.0, item, operand(stack, 2), stack.shape, rank, (height, width, pace, int(squares)),
        operand(left, 1), operand(left_out, 2), operand(right, 1), operand(right_out, 1),
        (start, start + _LINE, right_at + rank * right_stride, right_at, right_stride),
    )  # fmt: skip
