"""Explicit SIMD for Numba: a small builder of LLVM vector code."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..target import VECTOR_BYTES

I32, I64 = ir.IntType(32), ir.IntType(64)


class VectorBuilder:
    """Emits vector instructions on one float type. Addresses are plain 64-bit integers."""

    def __init__(self, builder: Any, scalar: Any, lanes: int = 0) -> None:
        self.ir = builder
        self.scalar = scalar
        self.itemsize = 8 if isinstance(scalar, ir.DoubleType) else 4
        self.lanes = lanes or VECTOR_BYTES // self.itemsize
        self.vector = ir.VectorType(scalar, self.lanes)
        self.zero = ir.Constant(self.vector, None)

    def offset(self, address: Any, count: Any, stride: Any = 1) -> Any:
        """address + count · stride, where count and stride may be Python integers."""
        count, stride = (I64(x) if isinstance(x, int) else x for x in (count, stride))
        return self.ir.add(address, self.ir.mul(count, stride))

    def variable(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.ir, value)

    def pointer(self, address: Any, pointee: Any) -> Any:
        return self.ir.inttoptr(address, pointee.as_pointer())

    def splat(self, value: Any, lanes: int) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
        first = self.ir.insert_element(empty, value, I32(0))
        return self.shuffle(first, first, [0] * lanes)

    def shuffle(self, first: Any, second: Any, picks: Iterable[int]) -> Any:
        lanes = list(picks)
        return self.ir.shuffle_vector(first, second, ir.VectorType(I32, len(lanes))(lanes))

    def first_lanes(self, count: Any, lanes: int | None = None) -> Any:
        """A mask of the lanes below `count`."""
        lanes = lanes or self.lanes
        limit = self.splat(self.ir.trunc(count, I32), lanes)
        return self.ir.icmp_signed("<", ir.VectorType(I32, lanes)(list(range(lanes))), limit)

    def at_most(self, count: Any, most: int) -> Any:
        return self.ir.select(self.ir.icmp_signed("<", count, I64(most)), count, I64(most))

    def whole_or_masked(self, count: Any, lanes: int, emit: Callable[[Any], None]) -> None:
        """emit(None) if `count` fills the lanes, else emit(mask). AMD's masked stores are slow."""
        is_whole = self.ir.icmp_signed(">=", count, I64(lanes))
        with self.ir.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                emit(None)
            with part:
                emit(self.first_lanes(count, lanes))

    def repeat(self, address: Any, run: int = 1, count: Any = None) -> Any:
        """Fill a vector with copies of a run of entries, of which only `count` need exist."""
        if run == 1:
            return self.splat(self.ir.load(self.pointer(address, self.scalar)), self.lanes)
        if count is None:
            kind = ir.VectorType(self.scalar, run)
            values = self.ir.load(self.pointer(address, kind), align=self.itemsize)
        else:
            values = self.load(address, self.first_lanes(count, run))
        return self.shuffle(values, values, (lane % run for lane in range(self.lanes)))

    def load(self, address: Any, mask: Any = None) -> Any:
        """Load a vector. Lanes outside `mask` are zero, and their memory is not touched."""
        if mask is None:
            return self.ir.load(self.pointer(address, self.vector), align=self.itemsize)
        kind = ir.VectorType(self.scalar, mask.type.count)
        arguments = [self.pointer(address, kind), I32(self.itemsize), mask, kind(None)]
        return self.call(f"llvm.masked.load.{self._suffix(kind)}.p0", kind, arguments)

    def store(self, value: Any, address: Any, mask: Any = None) -> None:
        pointer = self.pointer(address, value.type)
        if mask is None:
            self.ir.store(value, pointer, align=self.itemsize)
            return
        name = f"llvm.masked.store.{self._suffix(value.type)}.p0"
        self.call(name, ir.VoidType(), [value, pointer, I32(self.itemsize), mask])

    def add_product(self, total: Any, first: Any, second: Any) -> None:
        """total += first · second, fused where the CPU can."""
        name = f"llvm.fmuladd.{self._suffix(self.vector)}"
        self.ir.store(self.call(name, self.vector, [first, second, self.ir.load(total)]), total)

    def prefetch(self, address: Any) -> None:
        """Ask for a line in the second-level cache. This cannot fault, whatever the address."""
        arguments = [self.pointer(address, ir.IntType(8)), I32(0), I32(2), I32(1)]
        self.call("llvm.prefetch.p0", ir.VoidType(), arguments)

    def run_sums(self, vectors: list[Any], run: int) -> list[Any]:
        """For each run of lanes, one short vector of its sums in the given vectors.

        The run and the number of vectors are powers of two.
        """
        count, runs = len(vectors), self.lanes // run
        while len(vectors) > 1 or run > 1:
            if len(vectors) == 1:
                pairs = [self.halves(vectors[0])]
            else:
                pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
            vectors = [self._joined(*pair, add_neighbours=run > 1) for pair in pairs]
            run = max(1, run // 2)
        (sums,) = vectors
        return [self.shuffle(sums, sums, range(first, count * runs, runs)) for first in range(runs)]

    def halves(self, vector: Any) -> tuple[Any, Any]:
        half = vector.type.count // 2
        first, second = range(half), range(half, 2 * half)
        return self.shuffle(vector, vector, first), self.shuffle(vector, vector, second)

    def _joined(self, first: Any, second: Any, add_neighbours: bool) -> Any:
        lanes = range(2 * first.type.count)
        if not add_neighbours:
            return self.shuffle(first, second, lanes)
        return self.ir.fadd(*(self.shuffle(first, second, lanes[odd::2]) for odd in (0, 1)))

    @contextmanager
    def plain_loop(self, count: Any) -> Iterator[Any]:
        """A loop that LLVM does not unroll, which would only make compiling slower."""
        with cgutils.for_range(self.ir, count) as loop:
            yield loop.index
            body = self.ir.block
        module = self.ir.module
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        identity = module.add_metadata([hint, I64(len(module.metadata))])
        identity.operands = (identity, hint)
        body.terminator.set_metadata("llvm.loop", identity)

    def switch(self, value: Any, cases: Iterable[int], emit: Callable[[int], None]) -> None:
        """Emit one specialised copy of some code for each value in `cases`."""
        end = self.ir.append_basic_block()
        jump = self.ir.switch(value, end)
        for case in cases:
            block = self.ir.append_basic_block()
            jump.add_case(I64(case), block)
            self.ir.position_at_end(block)
            emit(case)
            self.ir.branch(end)
        self.ir.position_at_end(end)

    def _suffix(self, kind: Any) -> str:
        return f"v{kind.count}f{8 * self.itemsize}"

    def call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.ir.module, signature, name)
        return self.ir.call(function, arguments)
