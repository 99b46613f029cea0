"""Solves and products with one R × R Gram matrix Γ, which all the indices of a mode share.

These are twins of the `Steps` in `_kernels/updates.py`. A solve factorises Γ = L D Lᵀ and then
substitutes, in single or in double precision. Both stages work on a strip: a copy of a few columns
of a matrix, whose rows are `STRIP_ROW_BYTES` long. A tile is `TILE_ROWS` rows of a strip, which
stay in registers while multiples of other rows are subtracted from them.

The factorisation is kept in one matrix, `ldl`, with L below the diagonal, 1/D on it and D Lᵀ above.
It is padded with zeros to whole tiles. Its `stride` counts entries, not bytes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from ..sizes import CACHE_LINE, LANES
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
from .lanes import get, lane_sum, load, put, splat, store
from .vector_ir import I64, VectorBuilder

# A tile has at least eight registers of sums, enough to keep two fused multiply-add units busy.
# `CompiledSteps` in `../updates.py` sizes the scratch memory for tiles and strips like these.
TILE_ROWS = 4
STRIP_ROW_BYTES = max(2 * VECTOR_BYTES, CACHE_LINE)
_DOUBLE = ir.DoubleType()
# The columns of a strip in double precision, and how many vectors of `lanes.py` they fill.
_DOUBLE_WIDTH = STRIP_ROW_BYTES // 8
_ROW_VECTORS = _DOUBLE_WIDTH // LANES


def _strip_intrinsic(emit: Callable[..., None]) -> Any:
    """Make an intrinsic of `emit(code, strip, *others)`, for the type that `strip` points to.

    The intrinsic takes the other arguments as one tuple. `emit` gets all pointers as integers.
    """

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        strip, packed = values
        others = [builder.extract_value(packed, index) for index in range(len(signature.args[1]))]
        integers = [x if x.type == I64 else builder.ptrtoint(x, I64) for x in (strip, *others)]
        scalar = context.get_value_type(signature.args[0].dtype)
        emit(VectorBuilder(builder, scalar), *integers)
        return context.get_dummy_value()

    return intrinsic(lambda context, strip, others: (types.void(strip, others), generate))


class _Tile:
    """Emits code that holds `height` rows of a strip in registers, from row `first` on.

    The multipliers for row i of the strip come from row i of the matrix given to `use_matrix`.
    """

    def __init__(self, code: VectorBuilder, strip: Any, first: Any, height: int) -> None:
        self._code = code
        self._first = first
        start = code.offset(strip, first, STRIP_ROW_BYTES)
        self._addresses = [self._vectors_of(start, row) for row in range(height)]
        self._rows = []
        for addresses in self._addresses:
            self._rows.append([code.variable(code.load(address)) for address in addresses])
        self._matrix_rows: list[Any] = []

    def _vectors_of(self, strip: Any, row: Any) -> list[Any]:
        """The addresses of the vectors in one row of a strip."""
        code = self._code
        start = code.offset(strip, row, STRIP_ROW_BYTES)
        steps = range(0, STRIP_ROW_BYTES, code.lanes * code.itemsize)
        return [code.offset(start, step) for step in steps]

    def use_matrix(self, matrix: Any, stride: Any, last_row: Any = None) -> None:
        """Set the matrix of multipliers. If it is not padded, `last_row` replaces later rows."""
        code = self._code
        row_bytes = code.ir.mul(stride, I64(code.itemsize))
        for i in range(len(self._rows)):
            row = code.offset(self._first, i)
            if last_row is not None:
                row = code.ir.select(code.ir.icmp_signed("<", row, last_row), row, last_row)
            self._matrix_rows.append(code.offset(matrix, row, row_bytes))

    def _entry(self, row: int, column: Any) -> Any:
        """The matrix's entry for one row of the tile, broadcast to a vector."""
        code = self._code
        return code.broadcast(code.offset(self._matrix_rows[row], column, code.itemsize))

    def _subtract(self, row: int, column: Any, vectors: list[Any]) -> None:
        """Subtract `vectors`, times the matrix's entry in `column`, from one row of the tile."""
        multiple = self._code.ir.fneg(self._entry(row, column))
        for accumulator, vector in zip(self._rows[row], vectors, strict=True):
            self._code.add_product(accumulator, multiple, vector)

    def subtract_rows(self, strip: Any, begin: Any, end: Any) -> None:
        """Subtract the tile's rows of matrix[:, begin:end] @ strip[begin:end]."""
        code = self._code
        with code.plain_loop(code.ir.sub(end, begin)) as step:
            column = code.ir.add(begin, step)
            vectors = [code.load(address) for address in self._vectors_of(strip, column)]
            for row in range(len(self._rows)):
                self._subtract(row, column, vectors)

    def subtract_own_row(self, row: int, other: int) -> None:
        """Subtract the matrix's multiple of the tile's row `other` from its row `row`."""
        vectors = [self._code.ir.load(x) for x in self._rows[other]]
        self._subtract(row, self._code.offset(self._first, other), vectors)

    def multiply_by_diagonal(self, row: int) -> None:
        builder = self._code.ir
        entry = self._entry(row, self._code.offset(self._first, row))
        for accumulator in self._rows[row]:
            builder.store(builder.fmul(builder.load(accumulator), entry), accumulator)

    def store(self) -> None:
        """Write the registers back to the strip."""
        for addresses, accumulators in zip(self._addresses, self._rows, strict=True):
            for address, accumulator in zip(addresses, accumulators, strict=True):
                self._code.store(self._code.ir.load(accumulator), address)


@_strip_intrinsic
def _forward_tile(code: VectorBuilder, strip: Any, first: Any, ldl: Any, stride: Any) -> None:
    """Forward substitution with L for the tile at row `first`. The rows above must be done."""
    tile = _Tile(code, strip, first, TILE_ROWS)
    tile.use_matrix(ldl, stride)
    tile.subtract_rows(strip, I64(0), first)
    for row in range(TILE_ROWS):
        for other in range(row):
            tile.subtract_own_row(row, other)
    tile.store()


@_strip_intrinsic
def _backward_tile(
    code: VectorBuilder, strip: Any, first: Any, ldl: Any, stride: Any, height: Any
) -> None:
    """Back substitution with D Lᵀ for the tile at row `first`. The rows below must be done."""
    tile = _Tile(code, strip, first, TILE_ROWS)
    tile.use_matrix(ldl, stride)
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
    code: VectorBuilder, strip: Any, row: Any, ldl: Any, stride: Any, begin: Any
) -> None:
    """Subtract ldl[row, begin:row] @ strip[begin:row] from one row."""
    tile = _Tile(code, strip, row, 1)
    tile.use_matrix(ldl, stride)
    tile.subtract_rows(strip, begin, row)
    tile.store()


def _for_each_vector(code: VectorBuilder, count: Any, emit: Callable[[int, Any], None]) -> None:
    """Call emit(column, mask) for every `LANES` columns of a strip, of which only `count` exist.

    The mask is None in the branch for a strip that is whole.
    """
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
    """Fill a row of a strip from the doubles at `source`. Columns from `count` on become zero."""
    strip_code = VectorBuilder(code.ir, code.scalar, LANES)
    double_code = VectorBuilder(code.ir, _DOUBLE, LANES)
    start = code.offset(strip, row, STRIP_ROW_BYTES)

    def emit(column: int, mask: Any) -> None:
        loaded = double_code.load(code.offset(source, column, 8), mask)
        values = code.ir.fptrunc(loaded, strip_code.vector)
        strip_code.store(values, code.offset(start, column, code.itemsize))

    _for_each_vector(code, count, emit)


@_strip_intrinsic
def _store_row(code: VectorBuilder, strip: Any, row: Any, destination: Any, count: Any) -> None:
    """Write a row of a strip, but at most `count` columns, as doubles to `destination`."""
    strip_code = VectorBuilder(code.ir, code.scalar, LANES)
    double_code = VectorBuilder(code.ir, _DOUBLE, LANES)
    start = code.offset(strip, row, STRIP_ROW_BYTES)

    def emit(column: int, mask: Any) -> None:
        loaded = strip_code.load(code.offset(start, column, code.itemsize))
        values = code.ir.fpext(loaded, double_code.vector)
        double_code.store(values, code.offset(destination, column, 8), mask)

    _for_each_vector(code, count, emit)


@register_jitable
def _round_up(length: int, multiple: int) -> int:
    return (length + multiple - 1) // multiple * multiple


@register_jitable
def _stride(rank: int) -> int:
    """The entries between rows of a factorisation: an odd multiple of 16, to spread cache sets."""
    return _round_up(rank, 16) | 16


@register_jitable(forceinline=True)
def _load_strip(strip: Any, source: int, stride: int, rows: int, columns: int) -> None:
    """Copy a strip from the doubles at `source`, and pad it with zeros to whole tiles.

    The source's rows are `stride` entries apart, and have `columns` entries left to read.
    """
    for row in range(rows):
        _load_row(strip, (row, source + 8 * row * stride, columns))
        prefetch(source + 8 * row * stride + 4 * CACHE_LINE)
    for row in range(rows, _round_up(rows, TILE_ROWS)):
        _load_row(strip, (row, source, 0))


@register_jitable
def _factorise(
    gram: int,
    rank: int,
    min_diagonal: float,
    shift: float,
    min_pivot: float,
    ldl: Any,
    strip: Any,
    width: int,
) -> bool:
    """Factorise Γ + shift · diag(Γ) into `ldl`, one strip of `width` columns after another.

    `gram` is the address of Γ. With a shift this always returns True. Without one it returns False
    at the first diagonal entry below `min_diagonal`, or pivot below `min_pivot` times that entry.
    """
    stride = _stride(rank)
    height = _round_up(rank, TILE_ROWS)
    for first in range(0, rank, width):
        end = min(first + width, height)
        _load_strip(strip, gram + 8 * first, rank, min(end, rank), rank - first)
        # Above the diagonal block, D Lᵀ follows from Γ by forward substitution.
        for row in range(0, first, TILE_ROWS):
            _forward_tile(strip, (row, ldl, stride))
        for row in range(first):
            _record_row(strip, width, first, row, first, end, ldl, stride)
        # The diagonal block is reduced to its Schur complement, and then eliminated row by row.
        for row in range(first, end, TILE_ROWS):
            _subtract_from_tile(strip, (row, ldl, stride, height, strip, first))
        for row in range(first, end):
            _eliminate_row(strip, (row, ldl, stride, first))
            inverse = 0.0
            if row < rank:
                diagonal = pointer_to(0.0, gram)[row * rank + row]
                pivot = strip[row * width + row - first] + shift * diagonal
                is_nonzero = diagonal > min_diagonal
                if not shift and not (is_nonzero and min_pivot * diagonal < pivot < np.inf):
                    return False
                if is_nonzero:
                    inverse = 1.0 / max(pivot, shift * diagonal)
            ldl[row * stride + row] = inverse
            _record_row(strip, width, first, row, row + 1, end, ldl, stride)
    return True


@register_jitable(forceinline=True)
def _record_row(
    strip: Any, width: int, first: int, row: int, begin: int, end: int, ldl: Any, stride: int
) -> None:
    """Copy columns `begin` to `end` of a finished row of D Lᵀ into `ldl`, and mirror them into L.

    The strip holds the columns from `first` on.
    """
    inverse_pivot = ldl[row * stride + row]
    for column in range(begin, end):
        value = strip[row * width + column - first]
        ldl[row * stride + column] = value
        ldl[column * stride + row] = value * inverse_pivot


@register_jitable(forceinline=True)
def _substitute(strip: Any, ldl: Any, rank: int) -> None:
    """Overwrite a strip of right-hand sides with their solutions."""
    stride = _stride(rank)
    height = _round_up(rank, TILE_ROWS)
    for row in range(0, height, TILE_ROWS):
        _forward_tile(strip, (row, ldl, stride))
    for row in range(height - TILE_ROWS, -1, -TILE_ROWS):
        _backward_tile(strip, (row, ldl, stride, height))


@register_jitable
def _solve_regular(
    strip: Any, width: int, ldl: Any, rhs: int, out: int, rank: int, size: int, span: Any
) -> None:
    """out = Γ⁻¹ rhs for the columns in `span`. `rhs` and `out` are addresses of R × I matrices."""
    for first in range(span[0], span[1], width):
        columns = span[1] - first
        _load_strip(strip, rhs + 8 * first, size, rank, columns)
        _substitute(strip, ldl, rank)
        for row in range(rank):
            _store_row(strip, (row, out + 8 * (row * size + first), columns))


@register_jitable
def _solve_for_change(
    strip: Any,
    old: Any,
    ldl: Any,
    gram: int,
    rhs: int,
    current: int,
    out: int,
    rank: int,
    size: int,
    span: Any,
) -> None:
    """out = current + Γ⁻¹ (rhs − Γ current) for the columns in `span`, in double precision.

    This is the solve for a singular Γ, whose inverse is that of the shifted matrix in `ldl`. The
    matrices are given by their addresses, and `old` is room for a second strip.
    """
    for first in range(span[0], span[1], _DOUBLE_WIDTH):
        columns = span[1] - first
        _load_strip(strip, rhs + 8 * first, size, rank, columns)
        _load_strip(old, current + 8 * first, size, rank, columns)
        for row in range(0, rank, TILE_ROWS):
            _subtract_from_tile(strip, (row, gram, rank, rank - 1, old, rank))
        _substitute(strip, ldl, rank)
        for i in range(rank * _DOUBLE_WIDTH):
            strip[i] += old[i]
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
    """`Steps.solve` for the columns in `span`. `scratch` is an address.

    Each start gets the cheapest solve that its Γ allows: in single precision, in double precision,
    or with a shifted diagonal.
    """
    rank = size_of(rhs, 1)
    size = size_of(rhs, 2)
    min_diagonal = doubles(limits)[0]
    min_pivot = doubles(limits)[1]
    shift = doubles(limits)[2]
    min_single_pivot = doubles(limits)[3]
    strip_at = _round_up(scratch, CACHE_LINE)
    old_at = strip_at + _round_up(rank, TILE_ROWS) * STRIP_ROW_BYTES
    ldl_at = old_at + _round_up(rank, TILE_ROWS) * STRIP_ROW_BYTES
    for start in range(size_of(rhs, 0)):
        gram_at = data_of(gram) + 8 * start * rank * rank
        offset = 8 * start * rank * size
        rhs_at = data_of(rhs) + offset
        out_at = data_of(out) + offset
        if min_single_pivot < 1:
            singles = pointer_to(np.float32(0), strip_at)
            single_ldl = pointer_to(np.float32(0), ldl_at)
            # The cast keeps Numba from compiling the callees again for a literal.
            width = np.int64(2 * _DOUBLE_WIDTH)
            if _factorise(
                gram_at, rank, min_diagonal, 0.0, min_single_pivot, single_ldl, singles, width
            ):
                _solve_regular(singles, width, single_ldl, rhs_at, out_at, rank, size, span)
                continue
        strip = pointer_to(0.0, strip_at)
        ldl = pointer_to(0.0, ldl_at)
        width = np.int64(_DOUBLE_WIDTH)
        if _factorise(gram_at, rank, min_diagonal, 0.0, min_pivot, ldl, strip, width):
            _solve_regular(strip, width, ldl, rhs_at, out_at, rank, size, span)
            continue
        _factorise(gram_at, rank, min_diagonal, shift, 0.0, ldl, strip, width)
        old = pointer_to(0.0, old_at)
        current_at = data_of(current) + offset
        _solve_for_change(strip, old, ldl, gram_at, rhs_at, current_at, out_at, rank, size, span)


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
    """`solve_shared` as a task, whose parts are ranges of the columns.

    The record is an `update_loops._Update`.
    """
    fields = pointer_to(0, record)
    rhs = fields[1]
    all_scratch = fields[4]
    parts = fields[6]
    scratch = data_of(all_scratch) + worker_id * stride_of(all_scratch, 0)
    size = size_of(rhs, 2)
    # A part is a whole number of strips in either precision.
    part_size = _round_up(-(-size // parts), 2 * _DOUBLE_WIDTH)
    span = (part * part_size, min((part + 1) * part_size, size))
    if span[0] < size:
        gram = fields[0]
        current = fields[2]
        limits = fields[3]
        out = fields[5]
        _solve_columns(gram, rhs, current, limits, out, scratch, span)


def moves_shared(
    gram: ArrayObject,
    rhs: ArrayObject,
    old: ArrayObject,
    new: ArrayObject,
    from_zero: int,
    scratch: ArrayObject,
    out: ArrayObject,
) -> None:
    """`Steps.moves` for a Γ of S × R × R. `out` gets the changes and the distances, as 2 × S.

    With `from_zero`, the old factor counts as zero.
    """
    count = size_of(rhs, 0)
    rank = size_of(rhs, 1)
    size = size_of(rhs, 2)
    strip_lines = _round_up(rank, TILE_ROWS) * _ROW_VECTORS
    descent = aligned_doubles(scratch, 0)
    old_plus_new = aligned_doubles(scratch, strip_lines)
    step = aligned_doubles(scratch, 2 * strip_lines)
    for start in range(count):
        gram_at = data_of(gram) + 8 * start * rank * rank
        change = squares = splat(0.0)
        for first in range(0, size, _DOUBLE_WIDTH):
            offset = 8 * (start * rank * size + first)
            columns = size - first
            _load_strip(descent, data_of(rhs) + offset, size, rank, columns)
            _load_strip(old_plus_new, data_of(new) + offset, size, rank, columns)
            _load_strip(step, data_of(old) + offset, size, rank, 0 if from_zero else columns)
            # So far the strips hold G, new and old. They become 2G, old + new and new − old.
            for i in range(rank * _ROW_VECTORS):
                before = get(step, i)
                put(step, i, get(old_plus_new, i) - before)
                put(old_plus_new, i, get(old_plus_new, i) + before)
                put(descent, i, 2.0 * get(descent, i))
            # descent = 2G − Γ (old + new).
            for row in range(0, rank, TILE_ROWS):
                _subtract_from_tile(descent, (row, gram_at, rank, rank - 1, old_plus_new, rank))
            for i in range(rank * _ROW_VECTORS):
                change -= get(step, i) * get(descent, i)
                squares += get(step, i) * get(step, i)
        trace = 0.0
        for row in range(rank):
            trace += pointer_to(0.0, gram_at)[row * rank + row]
        doubles(out)[start] = lane_sum(change)
        doubles(out)[count + start] = abs(trace) / rank * lane_sum(squares)


def add_block_product(
    blocks: ArrayObject, sizes: ArrayObject, vector: ArrayObject, out: ArrayObject
) -> None:
    """The operator of `Steps.block_diagonal`: out += blocks[n] @ factor n, for each mode n.

    `vector` and `out` hold the R × sizes[n] factors end to end.
    """
    matrices = doubles(blocks)
    x = doubles(vector)
    sums = doubles(out)
    rank = size_of(blocks, 1)
    offset = 0
    for n in range(size_of(blocks, 0)):
        size = pointer_to(0, data_of(sizes))[n]
        for r in range(rank):
            for i in range(0, size, LANES):
                value = load(sums, offset + r * size + i, size - i)
                for q in range(rank):
                    weight = matrices[(n * rank + r) * rank + q]
                    value += weight * load(x, offset + q * size + i, size - i)
                store(sums, offset + r * size + i, size - i, value)
        offset += rank * size


EXPORTS = (solve_shared, solve_shared_part, moves_shared, add_block_product)
