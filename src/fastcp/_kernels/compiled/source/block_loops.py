"""Solves and products with one R × R matrix that all the indices of a mode share.

A solve factorises Γ = L D Lᵀ and substitutes, in single or in double precision. Both work on a
strip: a copy of a few columns, whose rows are `STRIP_ROW_BYTES` long. A tile is `TILE_ROWS` rows
of a strip, which stay in registers while multiples of other rows are subtracted from them.

The factorisation is kept in one matrix, with L below the diagonal, 1/D on it and D Lᵀ above. It is
padded with zeros to whole tiles.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from ..sizes import LANES, LINE
from ..target import VECTOR_BYTES
from .addresses import (
    ArrayObject,
    aligned_doubles,
    data_of,
    doubles,
    pointer_to,
    prefetch,
    size_of,
    stride_of,
)
from .lanes import get, load, put, splat, store, total
from .vector_ir import I64, VectorBuilder

# Eight registers of sums keep two multipliers busy. `../updates.py` provides the scratch memory.
TILE_ROWS = 4
STRIP_ROW_BYTES = max(2 * VECTOR_BYTES, LINE)
_DOUBLE = ir.DoubleType()
# The columns of a strip in double precision, and how many values of `lanes.py` they fill.
_DOUBLE_WIDTH = STRIP_ROW_BYTES // 8
_ROW_VECTORS = _DOUBLE_WIDTH // LANES


def _strip_intrinsic(emit: Callable[..., None]) -> Any:
    """Make an intrinsic of `emit(code, strip, *others)`, for the type that `strip` points to.

    The intrinsic takes the other arguments as one tuple. `emit` gets all pointers as integers.
    """

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        strip, packed = values
        others = [builder.extract_value(packed, place) for place in range(len(signature.args[1]))]
        integers = [x if x.type == I64 else builder.ptrtoint(x, I64) for x in (strip, *others)]
        scalar = context.get_value_type(signature.args[0].dtype)
        emit(VectorBuilder(builder, scalar), *integers)
        return context.get_dummy_value()

    return intrinsic(lambda context, strip, others: (types.void(strip, others), generate))


class _Tile:
    """Emits code for `height` rows of a strip, from row `first` on, and those of a matrix."""

    def __init__(self, code: VectorBuilder, strip: Any, first: Any, height: int) -> None:
        self._code = code
        self._first = first
        start = code.offset(strip, first, STRIP_ROW_BYTES)
        self._addresses = [self._vectors_of(start, row) for row in range(height)]
        self._rows = [[code.variable(code.load(at)) for at in row] for row in self._addresses]
        self._matrix_rows: list[Any] = []

    def _vectors_of(self, strip: Any, row: Any) -> list[Any]:
        code = self._code
        start = code.offset(strip, row, STRIP_ROW_BYTES)
        steps = range(0, STRIP_ROW_BYTES, code.lanes * code.itemsize)
        return [code.offset(start, step) for step in steps]

    def use_matrix(self, matrix: Any, stride: Any, last_row: Any = None) -> None:
        """In a matrix that is not padded, `last_row` stands in for the rows beyond it."""
        code = self._code
        row_bytes = code.ir.mul(stride, I64(code.itemsize))
        for place in range(len(self._rows)):
            row = code.offset(self._first, place)
            if last_row is not None:
                row = code.ir.select(code.ir.icmp_signed("<", row, last_row), row, last_row)
            self._matrix_rows.append(code.offset(matrix, row, row_bytes))

    def _entry(self, row: int, column: Any) -> Any:
        code = self._code
        return code.repeat(code.offset(self._matrix_rows[row], column, code.itemsize))

    def _subtract(self, row: int, column: Any, vectors: list[Any]) -> None:
        multiple = self._code.ir.fneg(self._entry(row, column))
        for accumulator, vector in zip(self._rows[row], vectors, strict=True):
            self._code.add_product(accumulator, multiple, vector)

    def subtract_rows(self, strip: Any, begin: Any, end: Any) -> None:
        """Subtract matrix[:, begin:end] @ strip[begin:end]."""
        code = self._code
        with code.plain_loop(code.ir.sub(end, begin)) as step:
            column = code.ir.add(begin, step)
            vectors = [code.load(at) for at in self._vectors_of(strip, column)]
            for row in range(len(self._rows)):
                self._subtract(row, column, vectors)

    def subtract_own_row(self, row: int, other: int) -> None:
        vectors = [self._code.ir.load(x) for x in self._rows[other]]
        self._subtract(row, self._code.offset(self._first, other), vectors)

    def multiply_by_diagonal(self, row: int) -> None:
        builder = self._code.ir
        entry = self._entry(row, self._code.offset(self._first, row))
        for accumulator in self._rows[row]:
            builder.store(builder.fmul(builder.load(accumulator), entry), accumulator)

    def store(self) -> None:
        for addresses, accumulators in zip(self._addresses, self._rows, strict=True):
            for address, accumulator in zip(addresses, accumulators, strict=True):
                self._code.store(self._code.ir.load(accumulator), address)


@_strip_intrinsic
def _forward_tile(code: VectorBuilder, strip: Any, first: Any, factors: Any, stride: Any) -> None:
    """One tile of the substitution with L."""
    tile = _Tile(code, strip, first, TILE_ROWS)
    tile.use_matrix(factors, stride)
    tile.subtract_rows(strip, I64(0), first)
    for row in range(TILE_ROWS):
        for other in range(row):
            tile.subtract_own_row(row, other)
    tile.store()


@_strip_intrinsic
def _backward_tile(
    code: VectorBuilder, strip: Any, first: Any, factors: Any, stride: Any, height: Any
) -> None:
    """One tile of the substitution with D Lᵀ."""
    tile = _Tile(code, strip, first, TILE_ROWS)
    tile.use_matrix(factors, stride)
    tile.subtract_rows(strip, code.offset(first, TILE_ROWS), height)
    for row in reversed(range(TILE_ROWS)):
        for other in reversed(range(row + 1, TILE_ROWS)):
            tile.subtract_own_row(row, other)
        tile.multiply_by_diagonal(row)
    tile.store()


@_strip_intrinsic
def _subtract_from_tile(
    code: VectorBuilder,
    strip: Any,
    first: Any,
    matrix: Any,
    stride: Any,
    last_row: Any,
    other_strip: Any,
    end: Any,
) -> None:
    """Subtract the tile's rows of matrix[:, :end] @ other_strip[:end]."""
    tile = _Tile(code, strip, first, TILE_ROWS)
    tile.use_matrix(matrix, stride, last_row)
    tile.subtract_rows(other_strip, I64(0), end)
    tile.store()


@_strip_intrinsic
def _eliminate_row(
    code: VectorBuilder, strip: Any, row: Any, factors: Any, stride: Any, begin: Any
) -> None:
    """Subtract factors[row, begin:row] @ strip[begin:row] from one row."""
    tile = _Tile(code, strip, row, 1)
    tile.use_matrix(factors, stride)
    tile.subtract_rows(strip, begin, row)
    tile.store()


def _for_pieces(code: VectorBuilder, count: Any, emit: Callable[[int, Any], None]) -> None:
    """emit(column, mask) for each `LANES` columns of a strip, of which `count` exist."""
    columns = range(0, STRIP_ROW_BYTES // code.itemsize, LANES)
    is_whole = code.ir.icmp_signed(">=", count, I64(columns.stop))
    with code.ir.if_else(is_whole, likely=True) as (whole, part):
        with whole:
            for column in columns:
                emit(column, None)
        with part:
            for column in columns:
                emit(column, code.first_lanes(code.offset(count, -column), LANES))


@_strip_intrinsic
def _load_row(code: VectorBuilder, strip: Any, row: Any, source: Any, count: Any) -> None:
    """Fill a row with the `count` doubles at an address, and then with zeros."""
    own = VectorBuilder(code.ir, code.scalar, LANES)
    wide = VectorBuilder(code.ir, _DOUBLE, LANES)
    start = code.offset(strip, row, STRIP_ROW_BYTES)

    def emit(column: int, mask: Any) -> None:
        values = code.ir.fptrunc(wide.load(code.offset(source, column, 8), mask), own.vector)
        own.store(values, code.offset(start, column, code.itemsize))

    _for_pieces(code, count, emit)


@_strip_intrinsic
def _store_row(code: VectorBuilder, strip: Any, row: Any, destination: Any, count: Any) -> None:
    """The inverse of `_load_row`."""
    own = VectorBuilder(code.ir, code.scalar, LANES)
    wide = VectorBuilder(code.ir, _DOUBLE, LANES)
    start = code.offset(strip, row, STRIP_ROW_BYTES)

    def emit(column: int, mask: Any) -> None:
        values = code.ir.fpext(own.load(code.offset(start, column, code.itemsize)), wide.vector)
        wide.store(values, code.offset(destination, column, 8), mask)

    _for_pieces(code, count, emit)


@register_jitable
def _round_up(length: int, multiple: int) -> int:
    return (length + multiple - 1) // multiple * multiple


@register_jitable
def _stride(rank: int) -> int:
    """Between the rows of a factorisation. It keeps them off the same sets of the cache."""
    return _round_up(rank, 16) | 16


@register_jitable(forceinline=True)
def _load_strip(strip: Any, source: int, stride: int, rows: int, columns: int) -> None:
    """Copy from the matrix of doubles at an address, and pad to whole tiles."""
    for row in range(rows):
        _load_row(strip, (row, source + 8 * row * stride, columns))
        prefetch(source + 8 * row * stride + 4 * LINE)
    for row in range(rows, _round_up(rows, TILE_ROWS)):
        _load_row(strip, (row, source, 0))


@register_jitable
def _factorise(
    gram: int,
    rank: int,
    smallest: float,
    shift: float,
    min_pivot: float,
    factors: Any,
    strip: Any,
    width: int,
) -> bool:
    """Factorise the Γ at an address, with its diagonal raised by the share `shift`.

    Without a shift, give up at the first pivot below the share `min_pivot` of its diagonal entry.
    """
    stride = _stride(rank)
    height = _round_up(rank, TILE_ROWS)
    for first in range(0, rank, width):
        end = min(first + width, height)
        _load_strip(strip, gram + 8 * first, rank, min(end, rank), rank - first)
        for row in range(0, first, TILE_ROWS):
            _forward_tile(strip, (row, factors, stride))
        for row in range(first):
            _record_row(strip, width, first, row, first, end, factors, stride)
        for row in range(first, end, TILE_ROWS):
            _subtract_from_tile(strip, (row, factors, stride, height, strip, first))
        for row in range(first, end):
            _eliminate_row(strip, (row, factors, stride, first))
            inverse = 0.0
            if row < rank:
                diagonal = pointer_to(0.0, gram)[row * rank + row]
                pivot = strip[row * width + row - first] + shift * diagonal
                is_alive = diagonal > smallest
                if not shift and not (is_alive and min_pivot * diagonal < pivot < np.inf):
                    return False
                if is_alive:
                    inverse = 1.0 / max(pivot, shift * diagonal)
            factors[row * stride + row] = inverse
            _record_row(strip, width, first, row, row + 1, end, factors, stride)
    return True


@register_jitable(forceinline=True)
def _record_row(
    strip: Any, width: int, first: int, row: int, begin: int, end: int, factors: Any, stride: int
) -> None:
    """Enter some columns of a finished row of D Lᵀ, and their mirror image in L."""
    inverse_pivot = factors[row * stride + row]
    for column in range(begin, end):
        value = strip[row * width + column - first]
        factors[row * stride + column] = value
        factors[column * stride + row] = value * inverse_pivot


@register_jitable(forceinline=True)
def _substitute(strip: Any, factors: Any, rank: int) -> None:
    stride = _stride(rank)
    height = _round_up(rank, TILE_ROWS)
    for row in range(0, height, TILE_ROWS):
        _forward_tile(strip, (row, factors, stride))
    for row in range(height - TILE_ROWS, -1, -TILE_ROWS):
        _backward_tile(strip, (row, factors, stride, height))


@register_jitable
def _solve_regular(
    strip: Any, width: int, factors: Any, rhs: int, out: int, rank: int, size: int, span: Any
) -> None:
    """For the columns in a span of the R × I matrices at two addresses."""
    for first in range(span[0], span[1], width):
        columns = span[1] - first
        _load_strip(strip, rhs + 8 * first, size, rank, columns)
        _substitute(strip, factors, rank)
        for row in range(rank):
            _store_row(strip, (row, out + 8 * (row * size + first), columns))


@register_jitable
def _solve_for_change(
    strip: Any,
    old: Any,
    factors: Any,
    gram: int,
    rhs: int,
    current: int,
    out: int,
    rank: int,
    size: int,
    span: Any,
) -> None:
    """In double precision. `old` is a second strip."""
    for first in range(span[0], span[1], _DOUBLE_WIDTH):
        columns = span[1] - first
        _load_strip(strip, rhs + 8 * first, size, rank, columns)
        _load_strip(old, current + 8 * first, size, rank, columns)
        for row in range(0, rank, TILE_ROWS):
            _subtract_from_tile(strip, (row, gram, rank, rank - 1, old, rank))
        _substitute(strip, factors, rank)
        for place in range(rank * _DOUBLE_WIDTH):
            strip[place] += old[place]
        for row in range(rank):
            _store_row(strip, (row, out + 8 * (row * size + first), columns))


@register_jitable
def _solve_columns(
    gram: ArrayObject,
    rhs: ArrayObject,
    current: ArrayObject,
    limits: ArrayObject,
    out: ArrayObject,
    scratch: int,
    span: Any,
) -> None:
    """For each start, the cheapest solve that its Γ allows. `scratch` is an address."""
    rank = size_of(rhs, 1)
    size = size_of(rhs, 2)
    smallest = doubles(limits)[0]
    min_pivot = doubles(limits)[1]
    shift = doubles(limits)[2]
    min_single_pivot = doubles(limits)[3]
    strip_at = _round_up(scratch, LINE)
    old_at = strip_at + _round_up(rank, TILE_ROWS) * STRIP_ROW_BYTES
    factors_at = old_at + _round_up(rank, TILE_ROWS) * STRIP_ROW_BYTES
    for start in range(size_of(rhs, 0)):
        gram_at = data_of(gram) + 8 * start * rank * rank
        offset = 8 * start * rank * size
        rhs_at = data_of(rhs) + offset
        out_at = data_of(out) + offset
        if min_single_pivot < 1:
            singles = pointer_to(np.float32(0), strip_at)
            single_factors = pointer_to(np.float32(0), factors_at)
            width = np.int64(2 * _DOUBLE_WIDTH)
            if _factorise(
                gram_at, rank, smallest, 0.0, min_single_pivot, single_factors, singles, width
            ):
                _solve_regular(singles, width, single_factors, rhs_at, out_at, rank, size, span)
                continue
        strip = pointer_to(0.0, strip_at)
        factors = pointer_to(0.0, factors_at)
        width = np.int64(_DOUBLE_WIDTH)
        if _factorise(gram_at, rank, smallest, 0.0, min_pivot, factors, strip, width):
            _solve_regular(strip, width, factors, rhs_at, out_at, rank, size, span)
            continue
        _factorise(gram_at, rank, smallest, shift, 0.0, factors, strip, width)
        old = pointer_to(0.0, old_at)
        current_at = data_of(current) + offset
        _solve_for_change(
            strip, old, factors, gram_at, rhs_at, current_at, out_at, rank, size, span
        )


def solve_shared(
    gram: ArrayObject,
    rhs: ArrayObject,
    current: ArrayObject,
    limits: ArrayObject,
    scratch: ArrayObject,
    out: ArrayObject,
) -> None:
    """`Steps.solve` for a Γ of S × R × R."""
    span = (np.int64(0), size_of(rhs, 2))
    _solve_columns(gram, rhs, current, limits, out, data_of(scratch), span)


def solve_shared_part(record: int, part: int, worker_id: int) -> None:
    """The same for a range of the indices. The record holds its arrays and the number of parts."""
    words = pointer_to(0, record)
    scratch = data_of(words[4]) + worker_id * stride_of(words[4], 0)
    size = size_of(words[1], 2)
    share = _round_up(-(-size // words[6]), 2 * _DOUBLE_WIDTH)
    span = (part * share, min((part + 1) * share, size))
    if span[0] < size:
        _solve_columns(words[0], words[1], words[2], words[3], words[5], scratch, span)


def moves_shared(
    gram: ArrayObject,
    rhs: ArrayObject,
    old: ArrayObject,
    new: ArrayObject,
    from_zero: int,
    scratch: ArrayObject,
    out: ArrayObject,
) -> None:
    """`Steps.moves` for a Γ of S × R × R. `out` is 2 × S."""
    count = size_of(rhs, 0)
    rank = size_of(rhs, 1)
    size = size_of(rhs, 2)
    strip_lines = _round_up(rank, TILE_ROWS) * _ROW_VECTORS
    descent = aligned_doubles(scratch, 0)
    both = aligned_doubles(scratch, strip_lines)
    step = aligned_doubles(scratch, 2 * strip_lines)
    for start in range(count):
        gram_at = data_of(gram) + 8 * start * rank * rank
        change = squares = splat(0.0)
        for first in range(0, size, _DOUBLE_WIDTH):
            offset = 8 * (start * rank * size + first)
            _load_strip(descent, data_of(rhs) + offset, size, rank, size - first)
            _load_strip(both, data_of(new) + offset, size, rank, size - first)
            _load_strip(step, data_of(old) + offset, size, rank, 0 if from_zero else size - first)
            for place in range(rank * _ROW_VECTORS):
                before = get(step, place)
                put(step, place, get(both, place) - before)
                put(both, place, get(both, place) + before)
                put(descent, place, 2.0 * get(descent, place))
            for row in range(0, rank, TILE_ROWS):
                _subtract_from_tile(descent, (row, gram_at, rank, rank - 1, both, rank))
            for place in range(rank * _ROW_VECTORS):
                change -= get(step, place) * get(descent, place)
                squares += get(step, place) * get(step, place)
        trace = 0.0
        for row in range(rank):
            trace += pointer_to(0.0, gram_at)[row * rank + row]
        doubles(out)[start] = total(change)
        doubles(out)[count + start] = abs(trace) / rank * total(squares)


def add_block_product(
    blocks: ArrayObject, sizes: ArrayObject, vector: ArrayObject, out: ArrayObject
) -> None:
    """`Steps.block_diagonal`: add each block times its factor. A vector holds them end to end."""
    matrices = doubles(blocks)
    x = doubles(vector)
    sums = doubles(out)
    rank = size_of(blocks, 1)
    at = 0
    for n in range(size_of(blocks, 0)):
        size = pointer_to(0, data_of(sizes))[n]
        for r in range(rank):
            for i in range(0, size, LANES):
                value = load(sums, at + r * size + i, size - i)
                for q in range(rank):
                    weight = matrices[(n * rank + r) * rank + q]
                    value += weight * load(x, at + q * size + i, size - i)
                store(sums, at + r * size + i, size - i, value)
        at += rank * size


EXPORTS = (solve_shared, solve_shared_part, moves_shared, add_block_product)
