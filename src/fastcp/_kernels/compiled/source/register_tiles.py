"""The innermost loops of the compiled kernel, as Numba intrinsics.

Each keeps TILE × up to MAX_VECTORS vectors of sums in registers, so that what is loaded of the
tensor serves several ranks. A `view` is (address, bytes between rows). Ragged edges use
masked loads and stores. Every step also prefetches a little of the next block, at the
pace that ends with the present block: memory and arithmetic then work at the same time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..blocking import LINE, MAX_FUSED_RANKS, MAX_VECTORS, MIN_SHARED_VECTORS, TILE, shares
from ..target import VECTOR_BYTES
from .vector_ir import I64, VectorBuilder


class _Prefetcher:
    """Walks through the next block, TILE rows at a time, from a cursor kept in memory.

    The cursor holds: address, end of the row, row width, row stride.
    """

    def __init__(self, code: VectorBuilder, cursor: Any, pace: Any) -> None:
        self.code, ir = code, code.ir
        # At a slow pace the steps are fewer and longer, or they would crowd out the arithmetic.
        self.skipped = I64(0)
        for every in (2, 4, 8, 16):
            slow = ir.icmp_signed("<=", pace, I64(LINE // every))
            self.skipped = ir.select(slow, I64(every - 1), self.skipped)
        self.pace = ir.mul(pace, code.offset(self.skipped, 1))
        self.slots = [code.pointer(code.offset(cursor, i, 8), I64) for i in range(4)]
        address, end, self.width, self.stride = map(code.ir.load, self.slots)
        self.address, self.end = code.variable(address), code.variable(end)

    def step(self, index: Any) -> None:
        ir = self.code.ir
        with ir.if_then(ir.icmp_signed("==", ir.and_(index, self.skipped), I64(0)), likely=False):
            self._advance()

    def _advance(self) -> None:
        code, ir = self.code, self.code.ir
        address, end = ir.load(self.address), ir.load(self.end)
        for row in range(TILE):
            code.prefetch(code.offset(address, row, self.stride))
        address = ir.add(address, self.pace)
        row_done = ir.icmp_signed(">=", address, end)
        below = ir.sub(code.offset(address, TILE, self.stride), self.width)
        ir.store(ir.select(row_done, below, address), self.address)
        ir.store(ir.select(row_done, code.offset(end, TILE, self.stride), end), self.end)

    def save(self) -> None:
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
        self.squares = [code.variable(code.zero) for _ in range(2)]

    def add_run(self, at: Any, weights_at: Any, count: Any = None) -> list[Any]:
        """Take `depth` columns, or only `count`, from `at` bytes into the rows."""
        code = self.code
        weights = [code.load(code.offset(weights_at, v, VECTOR_BYTES)) for v in range(len(self))]
        runs = []
        for i, start in enumerate(self.starts):
            runs.append(run := code.repeat(code.ir.add(start, at), self.depth, count))
            for sums, weight in zip(self.sums, weights, strict=True):
                code.add_product(sums[i], run, weight)
        return runs

    def add_squares(self, at: Any, count: Any) -> None:
        """Take the squares of a vector of columns, or of only `count`."""
        code = self.code
        mask = None if count is None else code.first_lanes(count)
        for i, start in enumerate(self.starts):
            values = code.ir.select(
                self.present[i], code.load(code.ir.add(start, at), mask), code.zero
            )
            code.add_product(self.squares[i % 2], values, values)

    def write(self, out: Any, ranks: Any, keep: Any) -> None:
        """Store the first `ranks` sums of each row, added to what is there if `keep`."""
        code, ir = self.code, self.code.ir
        old, new = (code.first_lanes(count, TILE) for count in (ir.mul(self.rows, keep), self.rows))
        for v, sums in enumerate(self.sums):
            totals = code.run_sums([ir.load(part) for part in sums], self.depth)
            for r, total in enumerate(totals, v * self.share):
                address = code.offset(out[0], r, out[1])
                with ir.if_then(ir.icmp_signed("<", I64(r), ranks), likely=True):
                    code.store(ir.fadd(total, code.load(address, old)), address, new)

    def write_squares(self, address: Any) -> None:
        """Add to the vector at an address."""
        ir = self.code.ir
        total = ir.fadd(*map(ir.load, self.squares))
        self.code.store(ir.fadd(total, self.code.load(address)), address)

    def __len__(self) -> int:
        return len(self.sums)


def _emit_right(
    share: int, vectors: int, code: VectorBuilder, ahead: _Prefetcher, args: list[Any]
) -> None:
    """out[r, i] (+)= Σ_p Σ_k y[p, i, k] · w[r, p, k], and Σ y² if `squares_at` is not 0."""
    y, rows, columns, (planes, plane_stride), w, ranks, out, keep, squares_at = args
    ir, sums = code.ir, _RightSums(code, share, vectors, y, rows)
    weights_at, with_squares = code.variable(w), ir.icmp_signed("!=", squares_at, I64(0))

    def run(at: Any, index: Any, count: Any = None) -> None:
        sums.add_run(code.offset(at, index, VECTOR_BYTES // share), ir.load(weights_at), count)
        ir.store(code.offset(ir.load(weights_at), vectors, VECTOR_BYTES), weights_at)

    def vector(number: Any, at: Any, count: Any) -> None:
        with ir.if_then(with_squares, likely=False):
            sums.add_squares(at, count)
        if count is None:
            with code.plain_loop(I64(share)) as index:
                run(at, index)
        else:
            with code.plain_loop(ir.udiv(code.offset(count, sums.depth - 1), I64(sums.depth))) as i:
                run(at, i, ir.sub(count, ir.mul(i, I64(sums.depth))))
        ahead.step(number)

    with code.plain_loop(planes) as plane:
        _each_vector(code, ir.mul(plane, plane_stride), columns, vector)
    sums.write(out, ranks, keep)
    with ir.if_then(with_squares, likely=False):
        sums.write_squares(squares_at)


def _each_vector(
    code: VectorBuilder, start: Any, columns: Any, emit: Callable[[Any, Any, Any], None]
) -> None:
    """emit(number, offset, None) for each whole vector of a row, then with a count for the rest."""
    ir = code.ir
    whole, rest = ir.udiv(columns, I64(code.lanes)), ir.urem(columns, I64(code.lanes))
    with code.plain_loop(whole) as index:
        emit(index, code.offset(start, index, VECTOR_BYTES), None)
    with ir.if_then(ir.icmp_signed(">", rest, I64(0))):
        emit(whole, code.offset(start, whole, VECTOR_BYTES), rest)


def _emit_both(ranks: int, code: VectorBuilder, ahead: _Prefetcher, args: list[Any]) -> None:
    """The right product, and q[r, k] += Σ_i a[r, i] · y[i, k] from the same loads.

    Rows of q are padded to whole vectors.
    """
    y, rows, columns, w, out, keep, squares_at, a, q = args
    ir, sums = code.ir, _RightSums(code, 1, ranks, y, rows)
    with_squares = ir.icmp_signed("!=", squares_at, I64(0))

    def scale(first: Any, i: int) -> Any:
        address = ir.select(sums.present[i], code.offset(first, i, code.itemsize), first)
        return ir.select(sums.present[i], code.repeat(address), code.zero)

    scales = [[scale(code.offset(a[0], r, a[1]), i) for i in range(TILE)] for r in range(ranks)]

    def vector(number: Any, at: Any, count: Any) -> None:
        with ir.if_then(with_squares, likely=False):
            sums.add_squares(at, count)
        values = sums.add_run(at, code.offset(w, at, ranks), count)
        for r in range(ranks):
            address = ir.add(code.offset(q[0], r, q[1]), at)
            total = code.variable(code.load(address))
            for row, weight in zip(values, scales[r], strict=True):
                code.add_product(total, row, weight)
            code.store(ir.load(total), address)
        ahead.step(number)

    _each_vector(code, I64(0), columns, vector)
    sums.write(out, I64(ranks), keep)
    with ir.if_then(with_squares, likely=False):
        sums.write_squares(squares_at)


def _emit_left(ranks: int, code: VectorBuilder, ahead: _Prefetcher, args: list[Any]) -> None:
    """out[r, k] = old[r, k] + Σ_i w[r, i] · y[i, k] for up to TILE vectors of columns."""
    ir, columns = code.ir, args[2]
    masks = [code.first_lanes(code.offset(columns, -v, code.lanes)) for v in range(TILE)]
    # By the number of vectors that need no mask, except that a strip has at least two.
    strips = {whole: [None] * whole + masks[whole : whole + 1] for whole in range(2, TILE + 1)}
    strips[1] = masks[:2]
    case = ir.udiv(code.offset(columns, -1), I64(code.lanes))
    case = ir.select(ir.icmp_signed("==", columns, I64(TILE * code.lanes)), I64(TILE), case)
    case = ir.select(ir.icmp_signed("==", case, I64(0)), I64(1), case)
    code.switch(case, strips, lambda whole: _left_strip(code, ranks, ahead, args, strips[whole]))


def _left_strip(
    code: VectorBuilder, ranks: int, ahead: _Prefetcher, args: list[Any], masks: list[Any]
) -> None:
    """`old` is the address of ranks × TILE whole vectors, or 0 for zeros."""
    ir, (y, rows, _, w, old, out) = code.ir, args
    sums = {(r, v): code.variable(code.zero) for r in range(ranks) for v in range(len(masks))}
    with code.plain_loop(rows) as i:
        row, weights = code.offset(y[0], i, y[1]), code.offset(w[0], i, code.itemsize)
        scales = [code.repeat(code.offset(weights, r, w[1])) for r in range(ranks)]
        for v, mask in enumerate(masks):
            values = code.load(code.offset(row, v, VECTOR_BYTES), mask)
            for r in range(ranks):
                code.add_product(sums[r, v], values, scales[r])
        ahead.step(i)
    with ir.if_then(ir.icmp_signed("!=", old, I64(0))):
        for (r, v), total in sums.items():
            before = code.load(code.offset(old, r * TILE + v, VECTOR_BYTES), masks[v])
            ir.store(ir.fadd(ir.load(total), before), total)
    for (r, v), total in sums.items():
        address = code.offset(code.offset(out[0], r, out[1]), v, VECTOR_BYTES)
        code.store(ir.load(total), address, masks[v])


def _as_intrinsic(cases: Callable[[int], dict[int, Callable[..., None]]]) -> Any:
    """`tile(like, case, (cursor, pace), arguments)`, where `like` gives the float type.

    `cases` maps the size of an entry to the emitter of each case.
    """

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        like, case, prefetch, packed = values
        code = VectorBuilder(builder, like.type)
        arguments = [
            value if value.type == I64 else cgutils.unpack_tuple(builder, value)
            for value in cgutils.unpack_tuple(builder, packed)
        ]
        ahead = _Prefetcher(code, *cgutils.unpack_tuple(builder, prefetch))
        emitters = cases(code.itemsize)
        code.switch(case, emitters, lambda case: emitters[case](code, ahead, arguments))
        ahead.save()
        return context.get_dummy_value()

    def tile(typing_context: Any, like: Any, case: Any, prefetch: Any, arguments: Any) -> Any:
        return types.void(like, types.int64, prefetch, arguments), generate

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
left_tile = _by_ranks(_emit_left, MAX_VECTORS)
both_tile = _by_ranks(_emit_both, MAX_FUSED_RANKS)


@intrinsic
def copy_run(
    typing_context: Any, like: Any, source: Any, count: Any, target: Any, room: Any
) -> Any:
    """Copy `count` entries and pad them with zeros to `room`, which is at most a vector."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        like, source, count, target, room = values
        code = VectorBuilder(builder, like.type)
        code.store(code.load(source, code.first_lanes(count)), target, code.first_lanes(room))
        return context.get_dummy_value()

    return types.void(like, *[types.int64] * 4), generate
