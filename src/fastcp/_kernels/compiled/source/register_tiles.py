"""The innermost loops of the compiled kernel, as Numba intrinsics.

Each keeps a tile of sums in registers, so that what is loaded of the tensor serves several ranks.
A `view` is (address, bytes between rows). Two threads often share a core, so the count of
instructions sets the speed: the hot loops are unrolled, have no branch, and leave masks to the
edges. They also prefetch the next block, so that memory and arithmetic work at the same time.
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
    MAX_VECTORS,
    MIN_SHARED_VECTORS,
    STRIP_BYTES,
    STRIP_RANKS,
    STRIP_VECTORS,
    TILE,
    shares,
)
from ..sizes import LINE
from ..target import VECTOR_BYTES
from .vector_ir import I64, VectorBuilder


class _Prefetcher:
    """Walks through the next block in the order of memory, at a pace that ends with this block.

    The block is some spans of bytes. A cursor in memory holds: the address, the end of its span,
    the length of a span, the jump to the next, and the stride of TILE spans that are walked side
    by side, or 0 if there is one at a time.
    """

    def __init__(self, code: VectorBuilder, cursor: Any, pace: Any) -> None:
        self.code, ir = code, code.ir
        self.slots = [code.pointer(code.offset(cursor, i, 8), I64) for i in range(5)]
        address, end, self.span, self.jump, stride = map(ir.load, self.slots)
        self.address, self.end = code.variable(address), code.variable(end)
        is_single = ir.icmp_signed("==", stride, I64(0))
        self.gap = ir.select(is_single, pace, stride)
        self.advance = ir.select(is_single, ir.mul(pace, I64(TILE)), pace)

    def step(self) -> None:
        """For one line of each of TILE rows that the tile has used."""
        address = self.code.ir.load(self.address)
        for i in range(TILE):
            self.code.prefetch(self.code.offset(address, i, self.gap))
        self.code.ir.store(self.code.ir.add(address, self.advance), self.address)

    def turn(self) -> None:
        """Between two hot loops, go on to the next span if this one is done."""
        ir = self.code.ir
        address, end = ir.load(self.address), ir.load(self.end)
        is_done, next_end = ir.icmp_signed(">=", address, end), ir.add(end, self.jump)
        ir.store(ir.select(is_done, ir.sub(next_end, self.span), address), self.address)
        ir.store(ir.select(is_done, next_end, end), self.end)

    @contextmanager
    def kept(self) -> Iterator[_Prefetcher]:
        yield self
        self.code.ir.store(self.code.ir.load(self.address), self.slots[0])
        self.code.ir.store(self.code.ir.load(self.end), self.slots[1])


class _RightSums:
    """Σ_k y[i, k] · w[r, k] for up to TILE rows, in `vectors` vectors for each.

    A vector holds `share` ranks, each with `depth` = lanes / share neighbouring columns, and a
    run of that many entries of y is repeated to match. With the weights packed in that order,
    one visit to y serves vectors · share ranks.
    """

    def __init__(self, code: VectorBuilder, share: int, vectors: int, y: Any, rows: Any) -> None:
        self.code, self.share, self.depth, self.rows = code, share, code.lanes // share, rows
        self.present = [code.ir.icmp_signed("<", I64(i), rows) for i in range(TILE)]
        # A missing row reads the first again, and its sums are dropped.
        self.starts = [
            code.ir.select(present, code.offset(y[0], i, y[1]), y[0])
            for i, present in enumerate(self.present)
        ]
        self.sums = [[code.variable(code.zero) for _ in range(TILE)] for _ in range(vectors)]

    def add_run(self, at: Any, weights_at: Any, count: Any) -> list[Any]:
        """Take `depth` columns, or only `count`, from `at` bytes into the rows."""
        code, vectors = self.code, range(len(self.sums))
        weights = [code.load(code.offset(weights_at, v, VECTOR_BYTES)) for v in vectors]
        runs = []
        for i, start in enumerate(self.starts):
            runs.append(run := code.repeat(code.ir.add(start, at), self.depth, count))
            for sums, weight in zip(self.sums, weights, strict=True):
                code.add_product(sums[i], run, weight)
        return runs

    def write(self, out: Any, ranks: Any, keep: Any) -> None:
        """Store the first `ranks` sums of each row, added to what is there if `keep`."""
        code, ir = self.code, self.code.ir
        parts = ([ir.load(part) for part in sums] for sums in self.sums)
        totals = [total for vectors in parts for total in code.run_sums(vectors, self.depth)]
        old = code.first_lanes(ir.mul(self.rows, keep), TILE)

        def store(mask: Any) -> None:
            for r, total in enumerate(totals):
                address = code.offset(out[0], r, out[1])
                # Only the last vector has ranks to spare.
                is_sure = r <= len(totals) - self.share
                with ir.if_then(ir.icmp_signed("<", I64(-1 if is_sure else r), ranks), likely=True):
                    code.store(ir.fadd(total, code.load(address, old)), address, mask)

        code.whole_or_masked(self.rows, TILE, store)


@contextmanager
def _row_tiles(code: VectorBuilder, rows: Any) -> Iterator[tuple[Any, Any]]:
    """A loop that gives the first row of each tile, and its number of rows."""
    ir = code.ir
    with code.plain_loop(ir.udiv(code.offset(rows, TILE - 1), I64(TILE))) as index:
        first = ir.mul(index, I64(TILE))
        yield first, code.at_most(ir.sub(rows, first), TILE)


def _each_run(
    code: VectorBuilder,
    columns: Any,
    depth: int,
    ahead: _Prefetcher,
    emit: Callable[[Any, Any], None],
) -> None:
    """emit(offset, None) for each whole run of `depth` columns, then with a count for the rest."""
    ir, run_bytes, in_line = code.ir, depth * code.itemsize, I64(LINE // code.itemsize)
    lines, rest = ir.udiv(columns, in_line), ir.urem(columns, in_line)
    with code.plain_loop(lines) as line:
        for at in range(0, LINE, run_bytes):
            emit(code.offset(I64(at), line, LINE), None)
        ahead.step()
    with ir.if_then(ir.icmp_signed(">", rest, I64(0))):
        done, runs = ir.mul(lines, I64(LINE)), ir.udiv(rest, I64(depth))
        with code.plain_loop(runs) as run:
            emit(code.offset(done, run, run_bytes), None)
        if depth > 1:
            with ir.if_then(ir.icmp_signed(">", count := ir.urem(rest, I64(depth)), I64(0))):
                emit(code.offset(done, runs, run_bytes), count)
        ahead.step()
    ahead.turn()


def _emit_right(share: int, vectors: int, code: VectorBuilder, args: list[Any]) -> None:
    """out[r, i] (+)= Σ_p Σ_k y[p, i, k] · w[r, p, k]. Each plane's weights take `w[1]` bytes."""
    cursor, y, rows, columns, (planes, plane_stride), w, ranks, out, keep = args
    with _Prefetcher(code, *cursor).kept() as ahead, _row_tiles(code, rows) as (first, count):
        sums = _RightSums(code, share, vectors, (code.offset(y[0], first, y[1]), y[1]), count)
        with code.plain_loop(planes) as plane:
            skip, weights = code.ir.mul(plane, plane_stride), code.offset(w[0], plane, w[1])

            def run(at: Any, count: Any) -> None:
                weights_at = code.offset(weights, at, share * vectors)
                sums.add_run(code.ir.add(skip, at), weights_at, count)

            _each_run(code, columns, sums.depth, ahead, run)
        sums.write((code.offset(out[0], first, code.itemsize), out[1]), ranks, keep)


def _emit_both(ranks: int, code: VectorBuilder, args: list[Any]) -> None:
    """The right product, and q[r, k] += Σ_i a[r, i] · y[i, k] from the same loads.

    Rows of q are padded to whole vectors.
    """
    ir, (cursor, y, rows, columns, w, out, keep, a, q) = code.ir, args
    with _Prefetcher(code, *cursor).kept() as ahead, _row_tiles(code, rows) as (first, count):
        sums = _RightSums(code, 1, ranks, (code.offset(y[0], first, y[1]), y[1]), count)

        def scale(r: int, i: int) -> Any:
            start = code.offset(code.offset(a[0], r, a[1]), first, code.itemsize)
            address = ir.select(sums.present[i], code.offset(start, i, code.itemsize), start)
            return ir.select(sums.present[i], code.repeat(address), code.zero)

        scales = [[scale(r, i) for i in range(TILE)] for r in range(ranks)]

        def run(at: Any, count: Any) -> None:
            values = sums.add_run(at, code.offset(w, at, ranks), count)
            for r in range(ranks):
                address = ir.add(code.offset(q[0], r, q[1]), at)
                total = code.variable(code.load(address))
                for row, weight in zip(values, scales[r], strict=True):
                    code.add_product(total, row, weight)
                code.store(ir.load(total), address)

        _each_run(code, columns, code.lanes, ahead, run)
        sums.write((code.offset(out[0], first, code.itemsize), out[1]), I64(ranks), keep)


def _emit_left(ranks: int, code: VectorBuilder, args: list[Any]) -> None:
    """out[r, k] = old[r, k] + Σ_i w[r, i] · y[i, k], one strip of columns after another.

    Rows of w are LEFT_WEIGHTS_STRIDE apart. `old` is the address of the strips' sums, each of
    `ranks` rows, or 0 for zeros. `out` is a view, the bytes between its strips, and its columns.
    """
    ir, columns, strip = code.ir, args[3], I64(STRIP_VECTORS * code.lanes)
    whole, rest = ir.udiv(columns, strip), ir.urem(columns, strip)
    with _Prefetcher(code, *args[0]).kept() as ahead:
        with code.plain_loop(whole) as index:
            _left_strip(code, ranks, ahead, args, index, [None] * STRIP_VECTORS)

        def ragged(vectors: int) -> None:
            mask = code.first_lanes(code.offset(rest, 1 - vectors, code.lanes))
            _left_strip(code, ranks, ahead, args, whole, [None] * (vectors - 1) + [mask])

        vectors = ir.udiv(code.offset(rest, code.lanes - 1), I64(code.lanes))
        code.switch(vectors, range(1, STRIP_VECTORS + 1), ragged)


def _left_strip(
    code: VectorBuilder,
    ranks: int,
    ahead: _Prefetcher,
    args: list[Any],
    index: Any,
    masks: list[Any],
) -> None:
    ir, (_, y, rows, _, w, old, out), vectors = code.ir, args, len(masks)
    sums = {(r, v): code.variable(code.zero) for r in range(ranks) for v in range(vectors)}
    start = code.offset(y[0], index, STRIP_BYTES)

    def add_row(i: Any) -> None:
        row, weights = code.offset(start, i, y[1]), code.offset(w, i, code.itemsize)
        values = [code.load(code.offset(row, v, VECTOR_BYTES), m) for v, m in enumerate(masks)]
        for r in range(ranks):
            scale = code.repeat(code.offset(weights, r, LEFT_WEIGHTS_STRIDE))
            for v, value in enumerate(values):
                code.add_product(sums[r, v], value, scale)

    with code.plain_loop(tiles := ir.udiv(rows, I64(TILE))) as tile:
        for i in range(TILE):
            add_row(code.offset(I64(i), tile, TILE))
            if i * LINE < vectors * VECTOR_BYTES:
                ahead.step()
    with code.plain_loop(ir.urem(rows, I64(TILE))) as i:
        add_row(code.offset(i, tiles, TILE))
    ahead.turn()
    with ir.if_then(ir.icmp_signed("!=", old, I64(0))):
        before = code.offset(old, index, ranks * STRIP_BYTES)
        for (r, v), total in sums.items():
            address = code.offset(before, r * STRIP_VECTORS + v, VECTOR_BYTES)
            ir.store(ir.fadd(ir.load(total), code.load(address)), total)

    def store(mask: Any) -> None:
        target = code.offset(out[0], index, out[2])
        for (r, v), total in sums.items():
            address = code.offset(code.offset(target, r, out[1]), v, VECTOR_BYTES)
            code.store(ir.load(total), address, mask if v == vectors - 1 else None)

    if masks[-1] is None:
        store(None)
    else:
        first = code.offset(I64((vectors - 1) * code.lanes), index, STRIP_VECTORS * code.lanes)
        code.whole_or_masked(ir.sub(out[3], first), code.lanes, store)


def _emit_packing(share: int, code: VectorBuilder, args: list[Any]) -> None:
    """Copy `count` weights as `runs` runs, `target[1]` bytes apart, and pad them with zeros."""
    ir, (source, count, target, runs), depth = code.ir, args, code.lanes // share
    short = VectorBuilder(ir, code.scalar, depth)

    def copy(run: Any, mask: Any) -> None:
        values = short.load(code.offset(source, run, depth * code.itemsize), mask)
        short.store(values, code.offset(target[0], run, target[1]))

    with code.plain_loop(whole := ir.udiv(count, I64(depth))) as run:
        copy(run, None)
    with code.plain_loop(ir.sub(runs, whole)) as index:
        run = ir.add(whole, index)
        copy(run, short.first_lanes(code.offset(count, run, -depth)))


def _emit_squares(_: int, code: VectorBuilder, args: list[Any]) -> None:
    """Store TILE numbers that add up to Σ y²."""
    ir, (y, rows, columns, out) = code.ir, args
    sums, whole = [code.variable(code.zero) for _ in range(TILE)], I64(TILE * code.lanes)

    def add(at: Any, count: Any) -> None:
        for v, total in enumerate(sums):
            mask = None if count is None else code.first_lanes(code.offset(count, -v, code.lanes))
            values = code.load(code.offset(at, v, VECTOR_BYTES), mask)
            code.add_product(total, values, values)

    with code.plain_loop(rows) as i:
        row = code.offset(y[0], i, y[1])
        with code.plain_loop(steps := ir.udiv(columns, whole)) as step:
            add(code.offset(row, step, TILE * VECTOR_BYTES), None)
        add(code.offset(row, steps, TILE * VECTOR_BYTES), ir.urem(columns, whole))
    (totals,) = code.run_sums([ir.load(total) for total in sums], code.lanes)
    code.store(totals, out)


def _as_intrinsic(cases: Callable[[int], dict[int, Callable[..., None]]]) -> Any:
    """`tile(like, case, arguments)`, where `like` gives the float type.

    `cases` maps the size of an entry to the emitter of each case.
    """

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        like, case, packed = values
        code = VectorBuilder(builder, like.type)
        arguments = [
            value if value.type == I64 else cgutils.unpack_tuple(builder, value)
            for value in cgutils.unpack_tuple(builder, packed)
        ]
        emitters = cases(code.itemsize)
        code.switch(case, emitters, lambda case: emitters[case](code, arguments))
        return context.get_dummy_value()

    def tile(typing_context: Any, like: Any, case: Any, arguments: Any) -> Any:
        return types.void(like, types.int64, arguments), generate

    return intrinsic(tile)


def _right_cases(itemsize: int) -> dict[int, Callable[..., None]]:
    return {
        8 * share + vectors: partial(_emit_right, share, vectors)
        for share in shares(itemsize)
        for vectors in range(1 if share == 1 else MIN_SHARED_VECTORS, MAX_VECTORS + 1)
    }


def _by_ranks(emit: Callable[..., None], most: int) -> Any:
    return _as_intrinsic(lambda _: {ranks: partial(emit, ranks) for ranks in range(1, most + 1)})


# Its case is 8 · share + vectors.
right_tile = _as_intrinsic(_right_cases)
left_tile = _by_ranks(_emit_left, STRIP_RANKS)
both_tile = _by_ranks(_emit_both, MAX_FUSED_RANKS)
pack_weights = _as_intrinsic(lambda item: {n: partial(_emit_packing, n) for n in shares(item)})
# It has only the case 1.
sum_squares = _by_ranks(_emit_squares, 1)
