"""The innermost loops of the compiled kernel, as Numba intrinsics.

Each keeps TILE × ranks vectors of sums in registers, so that a vector of the tensor is
loaded once for several ranks. A `view` is (address, bytes between rows). Ragged edges use
masked loads and stores. Every step also prefetches a little of the next block, at the
pace that ends with the present block: memory and arithmetic then work at the same time.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vector_ir import I64, REGISTERS, VECTOR_BYTES, VectorBuilder

TILE = 4
MAX_RANKS = 5 if REGISTERS >= 32 else 3
# Up to this rank the sums and weights of both products fit the registers together.
MAX_FUSED_RANKS = 3 if REGISTERS >= 32 else 1


class _Prefetcher:
    """Walks through the next block, TILE rows at a time, from a cursor kept in memory.

    The cursor holds: address, end of the row, bytes per step, row width, row stride.
    """

    def __init__(self, code: VectorBuilder, cursor: Any) -> None:
        self.code = code
        self.slots = [code.pointer(code.offset(cursor, i, 8), I64) for i in range(5)]
        address, end, self.pace, self.width, self.stride = map(code.ir.load, self.slots)
        self.address, self.end = code.variable(address), code.variable(end)

    def step(self) -> None:
        code, ir = self.code, self.code.ir
        address, end = ir.load(self.address), ir.load(self.end)
        for row in range(TILE):
            code.prefetch(code.offset(address, row, self.stride))
        address = ir.add(address, self.pace)
        row_done = ir.icmp_signed(">=", address, end)
        next_end = code.offset(end, TILE, self.stride)
        ir.store(ir.select(row_done, ir.sub(next_end, self.width), address), self.address)
        ir.store(ir.select(row_done, next_end, end), self.end)

    def save(self) -> None:
        self.code.ir.store(self.code.ir.load(self.address), self.slots[0])
        self.code.ir.store(self.code.ir.load(self.end), self.slots[1])


def _emit_dot(code: VectorBuilder, ranks: int, ahead: _Prefetcher, args: list[Any]) -> None:
    """out[r, i] (+)= Σ_k y[i, k] · w[r, k] for up to TILE rows. Negative ranks add Σ y² too.

    Given two more views, a and q, it also does q[r, k] += Σ_i a[r, i] · y[i, k].
    """
    ir = code.ir
    (y, y_stride), rows, columns, (w, w_stride), (out, out_stride), keep, squares_at, *left = args
    with_squares, ranks = ranks < 0, abs(ranks)
    present = [ir.icmp_signed("<", I64(i), rows) for i in range(TILE)]
    # A missing row reads the first again, and its sums are dropped.
    starts = [ir.select(present[i], code.offset(y, i, y_stride), y) for i in range(TILE)]
    sums = [[code.variable(code.zero) for _ in range(TILE)] for _ in range(ranks)]
    squares = [code.variable(code.zero) for _ in range(TILE)]

    add_left = _left_adder(code, ranks, present, *left) if left else None

    def step(index: Any, mask: Any) -> None:
        at = ir.mul(index, I64(VECTOR_BYTES))
        weights = [code.load(ir.add(code.offset(w, r, w_stride), at), mask) for r in range(ranks)]
        vectors = []
        for i in range(TILE):
            vectors.append(values := code.load(ir.add(starts[i], at), mask))
            for r in range(ranks):
                code.add_product(sums[r][i], values, weights[r])
            if with_squares:
                code.add_product(squares[i], values, values)
        if add_left is not None:
            add_left(vectors, at)
        ahead.step()

    def write(totals: list[Any], address: Any, old_count: Any) -> None:
        total = code.lane_sums([ir.load(part) for part in totals])
        total = ir.fadd(total, code.load(address, code.first_lanes(old_count, TILE)))
        code.store(total, address, code.first_lanes(rows, TILE))

    whole, rest = ir.udiv(columns, I64(code.lanes)), ir.urem(columns, I64(code.lanes))
    with cgutils.for_range(ir, whole) as loop:
        step(loop.index, None)
    with ir.if_then(ir.icmp_signed(">", rest, I64(0))):
        step(whole, code.first_lanes(rest))
    for r in range(ranks):
        write(sums[r], code.offset(out, r, out_stride), ir.mul(rows, keep))
    if with_squares:
        write(squares, squares_at, rows)


def _left_adder(
    code: VectorBuilder, ranks: int, present: list[Any], a: Any, q: Any
) -> Callable[[list[Any], Any], None]:
    """Emits the left product of a step's vectors. Rows of q are padded to whole vectors."""
    ir = code.ir

    def scale(r: int, i: int) -> Any:
        first = code.offset(a[0], r, a[1])
        address = ir.select(present[i], code.offset(first, i, code.itemsize), first)
        return ir.select(present[i], code.broadcast(address), code.zero)

    scales = [[scale(r, i) for i in range(TILE)] for r in range(ranks)]

    def add(vectors: list[Any], at: Any) -> None:
        for r in range(ranks):
            address = ir.add(code.offset(q[0], r, q[1]), at)
            total = code.variable(code.load(address))
            for vector, weight in zip(vectors, scales[r], strict=True):
                code.add_product(total, vector, weight)
            code.store(ir.load(total), address)

    return add


def _emit_axpy(code: VectorBuilder, ranks: int, ahead: _Prefetcher, args: list[Any]) -> None:
    """out[r, k] (+)= Σ_i w[i, r] · y[i, k] for up to TILE vectors of columns."""
    ir = code.ir
    (y, y_stride), rows, columns, (w, w_stride), (out, out_stride), keep = args

    def strip(masks: list[Any]) -> None:
        cells = [(r, v) for r in range(ranks) for v in range(len(masks))]
        sums = {cell: code.variable(code.zero) for cell in cells}
        with cgutils.for_range(ir, rows) as loop:
            row, weights = (
                code.offset(a, loop.index, s) for a, s in ((y, y_stride), (w, w_stride))
            )
            scales = [code.broadcast(code.offset(weights, r, code.itemsize)) for r in range(ranks)]
            for v, mask in enumerate(masks):
                values = code.load(code.offset(row, v, VECTOR_BYTES), mask)
                for r in range(ranks):
                    code.add_product(sums[r, v], values, scales[r])
            ahead.step()
        at = {
            (r, v): code.offset(code.offset(out, r, out_stride), v, VECTOR_BYTES) for r, v in cells
        }
        with ir.if_then(ir.icmp_signed("!=", keep, I64(0))):
            for r, v in cells:
                ir.store(ir.fadd(ir.load(sums[r, v]), code.load(at[r, v], masks[v])), sums[r, v])
        for r, v in cells:
            code.store(ir.load(sums[r, v]), at[r, v], masks[v])

    def ragged(count: int) -> list[Any]:
        return [code.first_lanes(code.offset(columns, -v, code.lanes)) for v in range(count)]

    with ir.if_else(ir.icmp_signed("==", columns, I64(TILE * code.lanes))) as (full, partial):
        with full:
            strip([None] * TILE)
        with partial, ir.if_else(ir.icmp_signed(">", columns, I64(2 * code.lanes))) as (wide, thin):
            with wide:
                strip([None, None, *ragged(TILE)[2:]])
            with thin:
                strip(ragged(2))


def _as_intrinsic(emit: Callable[..., None], cases: list[int]) -> Any:
    """Wrap an emitter as `tile(like, ranks, cursor, arguments)`; `like` gives the float type."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        like, ranks, cursor, packed = values
        code = VectorBuilder(builder, like.type)
        arguments = [
            value if value.type == I64 else cgutils.unpack_tuple(builder, value)
            for value in cgutils.unpack_tuple(builder, packed)
        ]
        ahead = _Prefetcher(code, cursor)
        code.switch(ranks, cases, lambda case: emit(code, case, ahead, arguments))
        ahead.save()
        return context.get_dummy_value()

    def tile(typing_context: Any, like: Any, ranks: Any, cursor: Any, arguments: Any) -> Any:
        return types.void(like, types.int64, types.int64, arguments), generate

    return intrinsic(tile)


_FUSED = list(range(1, MAX_FUSED_RANKS + 1))
both_tile = _as_intrinsic(_emit_dot, _FUSED + [-ranks for ranks in _FUSED])
_RANKS = list(range(1, MAX_RANKS + 1))
dot_tile = _as_intrinsic(_emit_dot, _RANKS + [-ranks for ranks in _RANKS])
axpy_tile = _as_intrinsic(_emit_axpy, _RANKS)


@intrinsic
def pointer_to(typing_context: Any, like: Any, address: Any) -> Any:
    """An address as a pointer to values of the type of `like`."""
    kind = types.CPointer(like)

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(kind))

    return kind(like, types.int64), generate
