"""The innermost loops of the compiled products, as Numba intrinsics that emit LLVM code.

Each loop keeps a tile of sums in registers, so that one load from a block y of the tensor serves
several ranks. The functions here run at compile time, and most of their arguments are LLVM values.
A view is a pair of an address and the bytes between rows.

Two threads often share a core, so the number of instructions sets the speed. The hot loops are
therefore unrolled, have no branch, and leave masks to the edges. They also prefetch the next block,
so that memory and arithmetic work at the same time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..blocking import (
    LEFT_WEIGHTS_STRIDE,
    MAX_FUSED_RANKS,
    MAX_STRIP_RANKS,
    MAX_TILE_VECTORS,
    MIN_SHARED_VECTORS,
    STRIP_BYTES,
    STRIP_VECTORS,
    TILE_ROWS,
    ranks_per_vector_choices,
)
from ..sizes import CACHE_LINE
from ..target import VECTOR_BYTES
from .vector_ir import I64, VectorBuilder

# The case of `right_tile` is RIGHT_CASE_STEP · ranks_per_vector + vectors.
RIGHT_CASE_STEP = 8


class _Prefetcher:
    """Emits prefetches that run through the next block while the present one is being used.

    The next block consists of spans of contiguous bytes. The cursor is five integers in memory: the
    address to fetch next, the end of its span, the length of a span, the jump from one span to the
    next, and a stride. If that is 0, the spans are fetched one at a time. Otherwise `TILE_ROWS`
    spans at that distance are fetched side by side. `pace` is the bytes to fetch per line used.
    """

    def __init__(self, code: VectorBuilder, cursor_at: Any, pace: Any) -> None:
        ir = code.ir
        self.code = code
        self.slots = [code.pointer(code.offset(cursor_at, i, 8), I64) for i in range(5)]
        address, end, self.span, self.jump, stride = map(ir.load, self.slots)
        self.address = code.variable(address)
        self.end = code.variable(end)
        is_one_stream = ir.icmp_signed("==", stride, I64(0))
        # The distance between the prefetches of one step, and that from one step to the next.
        self.gap = ir.select(is_one_stream, pace, stride)
        self.advance = ir.select(is_one_stream, ir.mul(pace, I64(TILE_ROWS)), pace)

    def step(self) -> None:
        """Emit the prefetches that go with using one cache line in each of `TILE_ROWS` rows."""
        address = self.code.ir.load(self.address)
        for i in range(TILE_ROWS):
            self.code.prefetch(self.code.offset(address, i, self.gap))
        self.code.ir.store(self.code.ir.add(address, self.advance), self.address)

    def next_span_if_done(self) -> None:
        """Move on to the next span if this one has been fetched. Call it between hot loops."""
        ir = self.code.ir
        address = ir.load(self.address)
        end = ir.load(self.end)
        is_done = ir.icmp_signed(">=", address, end)
        next_end = ir.add(end, self.jump)
        ir.store(ir.select(is_done, ir.sub(next_end, self.span), address), self.address)
        ir.store(ir.select(is_done, next_end, end), self.end)

    @contextmanager
    def saved_on_exit(self) -> Iterator[_Prefetcher]:
        """Write the cursor back to memory afterwards, so that the next visit continues from it."""
        yield self
        self.code.ir.store(self.code.ir.load(self.address), self.slots[0])
        self.code.ir.store(self.code.ir.load(self.end), self.slots[1])


class _RightSums:
    """Emits Σ_k y[i, k] · w[r, k] for up to `TILE_ROWS` rows i, in `vectors` registers for each.

    A vector of packed weights holds `ranks_per_vector` ranks, each with a run of neighbouring
    columns. The same run of y is repeated across a vector to match. One visit to y thus serves
    vectors · ranks_per_vector ranks.
    """

    def __init__(
        self, code: VectorBuilder, ranks_per_vector: int, vectors: int, y: Any, rows: Any
    ) -> None:
        y_at, y_stride = y
        self.code = code
        self.ranks_per_vector = ranks_per_vector
        self.run_length = code.lanes // ranks_per_vector
        self.rows = rows
        self.row_exists = [code.ir.icmp_signed("<", I64(i), rows) for i in range(TILE_ROWS)]
        # A row past the end reads the first row again, and its sums are dropped.
        self.row_addresses = [
            code.ir.select(exists, code.offset(y_at, i, y_stride), y_at)
            for i, exists in enumerate(self.row_exists)
        ]
        # The accumulators, by vector and row.
        self.sums = [[code.variable(code.zero) for _ in range(TILE_ROWS)] for _ in range(vectors)]

    def add_run(self, offset: Any, weights_at: Any, count: Any) -> list[Any]:
        """Add the run of columns that begins `offset` bytes into the rows.

        `count` is the length of a short last run, or None. Returns the vector loaded from each row.
        """
        code = self.code
        addresses = (code.offset(weights_at, v, VECTOR_BYTES) for v in range(len(self.sums)))
        weights = [code.load(address) for address in addresses]
        runs = []
        for i, row_at in enumerate(self.row_addresses):
            run = code.broadcast(code.ir.add(row_at, offset), self.run_length, count)
            runs.append(run)
            for sums, weight in zip(self.sums, weights, strict=True):
                code.add_product(sums[i], run, weight)
        return runs

    def write(self, out: Any, ranks: Any, accumulate: Any) -> None:
        """Store the first `ranks` ranks into the view `out`, or add them if `accumulate` is 1."""
        code = self.code
        ir = code.ir
        out_at, out_stride = out
        # For each rank, a short vector with its sums for the tile's rows.
        totals = []
        for sums in self.sums:
            totals += code.run_sums([ir.load(row_sum) for row_sum in sums], self.run_length)
        # Without `accumulate` this mask is empty, so the old output loads as zeros.
        old_mask = code.first_lanes(ir.mul(self.rows, accumulate), TILE_ROWS)

        def store(mask: Any) -> None:
            for r, total in enumerate(totals):
                address = code.offset(out_at, r, out_stride)
                # Only the last vector can hold padding, after its first rank. For all other ranks
                # the test is against −1, which always holds.
                may_be_padding = r > len(totals) - self.ranks_per_vector
                exists = ir.icmp_signed("<", I64(r if may_be_padding else -1), ranks)
                with ir.if_then(exists, likely=True):
                    code.store(ir.fadd(total, code.load(address, old_mask)), address, mask)

        code.whole_or_masked(self.rows, TILE_ROWS, store)


@contextmanager
def _row_tiles(code: VectorBuilder, rows: Any) -> Iterator[tuple[Any, Any]]:
    """Emit a loop over tiles of rows, and yield a tile's first row and its number of rows."""
    ir = code.ir
    n_tiles = ir.udiv(code.offset(rows, TILE_ROWS - 1), I64(TILE_ROWS))
    with code.plain_loop(n_tiles) as index:
        first = ir.mul(index, I64(TILE_ROWS))
        yield first, code.minimum(ir.sub(rows, first), TILE_ROWS)


def _each_run(
    code: VectorBuilder,
    columns: Any,
    run_length: int,
    prefetcher: _Prefetcher,
    emit: Callable[[Any, Any], None],
) -> None:
    """Emit a loop along a row that calls emit(byte offset, count) for each run of columns.

    `count` is None for a whole run. The hot loop takes one cache line in each iteration.
    """
    ir = code.ir
    run_bytes = run_length * code.itemsize
    line_length = I64(CACHE_LINE // code.itemsize)
    lines = ir.udiv(columns, line_length)
    rest = ir.urem(columns, line_length)
    with code.plain_loop(lines) as line:
        for offset in range(0, CACHE_LINE, run_bytes):
            emit(code.offset(I64(offset), line, CACHE_LINE), None)
        prefetcher.step()
    with ir.if_then(ir.icmp_signed(">", rest, I64(0))):
        rest_offset = ir.mul(lines, I64(CACHE_LINE))
        runs = ir.udiv(rest, I64(run_length))
        with code.plain_loop(runs) as run:
            emit(code.offset(rest_offset, run, run_bytes), None)
        if run_length > 1:
            count = ir.urem(rest, I64(run_length))
            with ir.if_then(ir.icmp_signed(">", count, I64(0))):
                emit(code.offset(rest_offset, runs, run_bytes), count)
        prefetcher.step()
    prefetcher.next_span_if_done()


def _emit_right(ranks_per_vector: int, vectors: int, code: VectorBuilder, args: list[Any]) -> None:
    """The right product out[r, i] = Σ_p Σ_k y[p, i, k] · w[r, p, k], for one group of ranks.

    `y` and `out` are views. `planes` is the number of planes p and the bytes between them in y.
    `weights` is the address of the packed w, and the bytes between its planes. If `accumulate` is
    1, the product is added to `out`.
    """
    cursor, y, rows, columns, planes, weights, ranks, out, accumulate = args
    y_at, y_stride = y
    n_planes, plane_stride = planes
    weights_at, weights_stride = weights
    out_at, out_stride = out
    with (
        _Prefetcher(code, *cursor).saved_on_exit() as prefetcher,
        _row_tiles(code, rows) as (first, tile_rows),
    ):
        tile = code.offset(y_at, first, y_stride), y_stride
        sums = _RightSums(code, ranks_per_vector, vectors, tile, tile_rows)
        with code.plain_loop(n_planes) as plane:
            plane_offset = code.ir.mul(plane, plane_stride)
            plane_weights_at = code.offset(weights_at, plane, weights_stride)

            def add_run(offset: Any, count: Any) -> None:
                run_weights_at = code.offset(plane_weights_at, offset, ranks_per_vector * vectors)
                sums.add_run(code.ir.add(plane_offset, offset), run_weights_at, count)

            _each_run(code, columns, sums.run_length, prefetcher, add_run)
        sums.write((code.offset(out_at, first, code.itemsize), out_stride), ranks, accumulate)


def _emit_fused(ranks: int, code: VectorBuilder, args: list[Any]) -> None:
    """The right product of one plane, and from the same loads the left product.

    The right product is that of `_emit_right` with one rank in a vector. The left product is
    left_sums[r, k] += Σ_i left[r, i] · y[i, k], for two views. The rows of `left_sums` are padded
    to whole vectors.
    """
    ir = code.ir
    cursor, y, rows, columns, weights_at, out, accumulate, left, left_sums = args
    y_at, y_stride = y
    out_at, out_stride = out
    left_at, left_stride = left
    left_sums_at, left_sums_stride = left_sums
    with (
        _Prefetcher(code, *cursor).saved_on_exit() as prefetcher,
        _row_tiles(code, rows) as (first, tile_rows),
    ):
        tile = code.offset(y_at, first, y_stride), y_stride
        sums = _RightSums(code, 1, ranks, tile, tile_rows)

        def left_weight(r: int, i: int) -> Any:
            """left[r, first + i] in all lanes, or zero for a row past the end."""
            first_at = code.offset(code.offset(left_at, r, left_stride), first, code.itemsize)
            exists = sums.row_exists[i]
            address = ir.select(exists, code.offset(first_at, i, code.itemsize), first_at)
            return ir.select(exists, code.broadcast(address), code.zero)

        left_weights = [[left_weight(r, i) for i in range(TILE_ROWS)] for r in range(ranks)]

        def add_run(offset: Any, count: Any) -> None:
            values = sums.add_run(offset, code.offset(weights_at, offset, ranks), count)
            for r in range(ranks):
                address = ir.add(code.offset(left_sums_at, r, left_sums_stride), offset)
                total = code.variable(code.load(address))
                for row, weight in zip(values, left_weights[r], strict=True):
                    code.add_product(total, row, weight)
                code.store(ir.load(total), address)

        _each_run(code, columns, code.lanes, prefetcher, add_run)
        sums.write((code.offset(out_at, first, code.itemsize), out_stride), I64(ranks), accumulate)


def _emit_left(ranks: int, code: VectorBuilder, args: list[Any]) -> None:
    """The left product out[r, k] = old[r, k] + Σ_i w[r, i] · y[i, k], strip by strip of columns.

    `y` is a view. The rows of w are `LEFT_WEIGHTS_STRIDE` bytes apart. `old_at` is the address of
    earlier sums, stored strip after strip, or 0 for zeros. `out` is an address, the bytes between
    its ranks and between its strips, and its number of columns.
    """
    ir = code.ir
    cursor, y, rows, columns, weights_at, old_at, out = args
    strip_columns = I64(STRIP_VECTORS * code.lanes)
    whole_strips = ir.udiv(columns, strip_columns)
    rest = ir.urem(columns, strip_columns)
    with _Prefetcher(code, *cursor).saved_on_exit() as prefetcher:
        emit_strip = partial(_left_strip, code, ranks, prefetcher, y, rows, weights_at, old_at, out)
        with code.plain_loop(whole_strips) as index:
            emit_strip(index, [None] * STRIP_VECTORS)

        def emit_last_strip(vectors: int) -> None:
            mask = code.first_lanes(code.offset(rest, 1 - vectors, code.lanes))
            emit_strip(whole_strips, [None] * (vectors - 1) + [mask])

        last_vectors = ir.udiv(code.offset(rest, code.lanes - 1), I64(code.lanes))
        code.switch(last_vectors, range(1, STRIP_VECTORS + 1), emit_last_strip)


def _left_strip(
    code: VectorBuilder,
    ranks: int,
    prefetcher: _Prefetcher,
    y: Any,
    rows: Any,
    weights_at: Any,
    old_at: Any,
    out: Any,
    index: Any,
    masks: list[Any],
) -> None:
    """Emit the strip of `_emit_left` with this index. Each of its vectors has a mask, or None."""
    ir = code.ir
    y_at, y_stride = y
    out_at, rank_stride, strip_stride, out_columns = out
    vectors = len(masks)
    sums = {(r, v): code.variable(code.zero) for r in range(ranks) for v in range(vectors)}
    strip_at = code.offset(y_at, index, STRIP_BYTES)

    def add_row(i: Any) -> None:
        row_at = code.offset(strip_at, i, y_stride)
        row_weights_at = code.offset(weights_at, i, code.itemsize)
        values = []
        for v, mask in enumerate(masks):
            values.append(code.load(code.offset(row_at, v, VECTOR_BYTES), mask))
        for r in range(ranks):
            weight = code.broadcast(code.offset(row_weights_at, r, LEFT_WEIGHTS_STRIDE))
            for v, value in enumerate(values):
                code.add_product(sums[r, v], value, weight)

    tiles = ir.udiv(rows, I64(TILE_ROWS))
    with code.plain_loop(tiles) as tile:
        for i in range(TILE_ROWS):
            add_row(code.offset(I64(i), tile, TILE_ROWS))
            # A tile takes one step of prefetching for each cache line in a row of the strip.
            if i * CACHE_LINE < vectors * VECTOR_BYTES:
                prefetcher.step()
    with code.plain_loop(ir.urem(rows, I64(TILE_ROWS))) as i:
        add_row(code.offset(i, tiles, TILE_ROWS))
    prefetcher.next_span_if_done()

    with ir.if_then(ir.icmp_signed("!=", old_at, I64(0))):
        old_strip_at = code.offset(old_at, index, ranks * STRIP_BYTES)
        for (r, v), total in sums.items():
            address = code.offset(old_strip_at, r * STRIP_VECTORS + v, VECTOR_BYTES)
            ir.store(ir.fadd(ir.load(total), code.load(address)), total)

    def store(last_mask: Any) -> None:
        out_strip_at = code.offset(out_at, index, strip_stride)
        for (r, v), total in sums.items():
            address = code.offset(code.offset(out_strip_at, r, rank_stride), v, VECTOR_BYTES)
            code.store(ir.load(total), address, last_mask if v == vectors - 1 else None)

    if masks[-1] is None:
        store(None)
    else:
        # The column at which the last vector begins. A padded output takes that vector whole.
        column = code.offset(I64((vectors - 1) * code.lanes), index, STRIP_VECTORS * code.lanes)
        code.whole_or_masked(ir.sub(out_columns, column), code.lanes, store)


def _emit_packing(ranks_per_vector: int, code: VectorBuilder, args: list[Any]) -> None:
    """Copy `count` contiguous weights into `runs` runs, and pad them with zeros.

    `destination` is the address of the first run and the bytes from one run to the next.
    """
    ir = code.ir
    source_at, count, destination, runs = args
    destination_at, run_stride = destination
    run_length = code.lanes // ranks_per_vector
    run_code = VectorBuilder(ir, code.scalar, run_length)

    def copy(run: Any, mask: Any) -> None:
        values = run_code.load(code.offset(source_at, run, run_length * code.itemsize), mask)
        run_code.store(values, code.offset(destination_at, run, run_stride))

    whole_runs = ir.udiv(count, I64(run_length))
    with code.plain_loop(whole_runs) as run:
        copy(run, None)
    with code.plain_loop(ir.sub(runs, whole_runs)) as index:
        run = ir.add(whole_runs, index)
        copy(run, run_code.first_lanes(code.offset(count, run, -run_length)))


def _emit_squares(_: int, code: VectorBuilder, args: list[Any]) -> None:
    """Store `TILE_ROWS` partial sums at `out_at`, which add up to Σ y² over the view y."""
    ir = code.ir
    y, rows, columns, out_at = args
    y_at, y_stride = y
    sums = [code.variable(code.zero) for _ in range(TILE_ROWS)]
    step_columns = I64(TILE_ROWS * code.lanes)

    def add(address: Any, count: Any) -> None:
        for v, total in enumerate(sums):
            mask = None if count is None else code.first_lanes(code.offset(count, -v, code.lanes))
            values = code.load(code.offset(address, v, VECTOR_BYTES), mask)
            code.add_product(total, values, values)

    with code.plain_loop(rows) as i:
        row_at = code.offset(y_at, i, y_stride)
        steps = ir.udiv(columns, step_columns)
        with code.plain_loop(steps) as step:
            add(code.offset(row_at, step, TILE_ROWS * VECTOR_BYTES), None)
        add(code.offset(row_at, steps, TILE_ROWS * VECTOR_BYTES), ir.urem(columns, step_columns))
    (totals,) = code.run_sums([ir.load(total) for total in sums], code.lanes)
    code.store(totals, out_at)


def _as_intrinsic(cases: Callable[[int], dict[int, Callable[..., None]]]) -> Any:
    """An intrinsic `tile(zero, case, arguments)` that jumps to specialised code for each case.

    `zero` gives the float type, and `arguments` is a tuple of integers and of tuples of integers.
    `cases(itemsize)` maps each case to its emitter, a function of (code, arguments).
    """

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        zero, case, packed = values
        code = VectorBuilder(builder, zero.type)
        arguments = [
            value if value.type == I64 else cgutils.unpack_tuple(builder, value)
            for value in cgutils.unpack_tuple(builder, packed)
        ]
        emitters = cases(code.itemsize)
        code.switch(case, emitters, lambda case: emitters[case](code, arguments))
        return context.get_dummy_value()

    def tile(typing_context: Any, zero: Any, case: Any, arguments: Any) -> Any:
        return types.void(zero, types.int64, arguments), generate

    return intrinsic(tile)


def _right_cases(itemsize: int) -> dict[int, Callable[..., None]]:
    cases: dict[int, Callable[..., None]] = {}
    for ranks_per_vector in ranks_per_vector_choices(itemsize):
        min_vectors = 1 if ranks_per_vector == 1 else MIN_SHARED_VECTORS
        for vectors in range(min_vectors, MAX_TILE_VECTORS + 1):
            case = RIGHT_CASE_STEP * ranks_per_vector + vectors
            cases[case] = partial(_emit_right, ranks_per_vector, vectors)
    return cases


def _packing_cases(itemsize: int) -> dict[int, Callable[..., None]]:
    """The case is the number of ranks in a vector."""
    return {case: partial(_emit_packing, case) for case in ranks_per_vector_choices(itemsize)}


def _by_ranks(emit: Callable[..., None], max_ranks: int) -> Any:
    """An intrinsic whose case is the number of ranks."""
    cases: dict[int, Callable[..., None]] = {
        ranks: partial(emit, ranks) for ranks in range(1, max_ranks + 1)
    }
    return _as_intrinsic(lambda itemsize: cases)


right_tile = _as_intrinsic(_right_cases)
left_tile = _by_ranks(_emit_left, MAX_STRIP_RANKS)
fused_tile = _by_ranks(_emit_fused, MAX_FUSED_RANKS)
pack_weights = _as_intrinsic(_packing_cases)
# `sum_squares` has the single case 1.
sum_squares = _by_ranks(_emit_squares, 1)
