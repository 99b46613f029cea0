"""Explicit SIMD for Numba: a small builder of LLVM vector code."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ..target import VECTOR_BYTES

I32 = ir.IntType(32)
I64 = ir.IntType(64)


class VectorBuilder:
    """Emits vector instructions for one float type, `scalar`, through llvmlite's IR builder, `ir`.

    The methods run at compile time, and their arguments and results are LLVM values unless they are
    annotated otherwise. Addresses are plain 64-bit integers. By default a vector is one register.
    """

    def __init__(self, builder: Any, scalar: Any, lanes: int = 0) -> None:
        self.ir = builder
        self.scalar = scalar
        self.itemsize = 8 if isinstance(scalar, ir.DoubleType) else 4
        self.lanes = lanes or VECTOR_BYTES // self.itemsize
        self.vector = ir.VectorType(scalar, self.lanes)
        self.zero = ir.Constant(self.vector, None)

    def offset(self, address: Any, count: Any, stride: Any = 1) -> Any:
        """address + count · stride, where count and stride may be Python integers."""
        if isinstance(count, int):
            count = I64(count)
        if isinstance(stride, int):
            stride = I64(stride)
        return self.ir.add(address, self.ir.mul(count, stride))

    def variable(self, value: Any) -> Any:
        """A mutable stack slot with this initial value, which LLVM will keep in a register."""
        return cgutils.alloca_once_value(self.ir, value)

    def pointer(self, address: Any, pointee: Any) -> Any:
        return self.ir.inttoptr(address, pointee.as_pointer())

    def splat(self, value: Any, lanes: int) -> Any:
        """A vector with one scalar in every lane."""
        empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
        first = self.ir.insert_element(empty, value, I32(0))
        return self.shuffle(first, first, [0] * lanes)

    def shuffle(self, first: Any, second: Any, picks: Iterable[int]) -> Any:
        """A vector of the lanes `picks`, which are counted through `first` and then `second`."""
        lanes = list(picks)
        return self.ir.shuffle_vector(first, second, ir.VectorType(I32, len(lanes))(lanes))

    def first_lanes(self, count: Any, lanes: int | None = None) -> Any:
        """A mask of the lanes below `count`."""
        lanes = lanes or self.lanes
        limit = self.splat(self.ir.trunc(count, I32), lanes)
        return self.ir.icmp_signed("<", ir.VectorType(I32, lanes)(list(range(lanes))), limit)

    def minimum(self, count: Any, limit: int) -> Any:
        """The smaller of an integer and a constant."""
        return self.ir.select(self.ir.icmp_signed("<", count, I64(limit)), count, I64(limit))

    def whole_or_masked(self, count: Any, lanes: int, emit: Callable[[Any], None]) -> None:
        """Emit two branches: emit(None) if `count` fills the lanes, and otherwise emit(mask).

        Whole vectors get their own branch because masked stores are slow on AMD's CPUs.
        """
        is_whole = self.ir.icmp_signed(">=", count, I64(lanes))
        with self.ir.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                emit(None)
            with part:
                emit(self.first_lanes(count, lanes))

    def broadcast(self, address: Any, run: int = 1, count: Any = None) -> Any:
        """Fill a vector with copies of the `run` consecutive entries at an address.

        If `count` is given, only that many entries are read, and the rest of the run is zero.
        """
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
        """Store a vector. The memory of lanes outside `mask` is not touched."""
        pointer = self.pointer(address, value.type)
        if mask is None:
            self.ir.store(value, pointer, align=self.itemsize)
            return
        name = f"llvm.masked.store.{self._suffix(value.type)}.p0"
        self.call(name, ir.VoidType(), [value, pointer, I32(self.itemsize), mask])

    def add_product(self, total: Any, first: Any, second: Any) -> None:
        """Add first · second to the `variable` total, by a fused multiply-add if possible."""
        name = f"llvm.fmuladd.{self._suffix(self.vector)}"
        self.ir.store(self.call(name, self.vector, [first, second, self.ir.load(total)]), total)

    def prefetch(self, address: Any) -> None:
        """Ask for a cache line in the L2 cache. This cannot fault, whatever the address."""
        # The constants mean: for reading, with the locality of L2, as data.
        arguments = [self.pointer(address, ir.IntType(8)), I32(0), I32(2), I32(1)]
        self.call("llvm.prefetch.p0", ir.VoidType(), arguments)

    def run_sums(self, vectors: list[Any], run: int) -> list[Any]:
        """Sum each run of `run` neighbouring lanes, in several vectors at once.

        Lane v of result k is the sum of run k in vectors[v]. Both `run` and the number of vectors
        must be powers of two.
        """
        count = len(vectors)
        runs = self.lanes // run
        # Each round joins pairs of vectors, and halves the runs by adding neighbouring lanes.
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
        """The lower and the upper half of a vector's lanes."""
        half = vector.type.count // 2
        lower = self.shuffle(vector, vector, range(half))
        upper = self.shuffle(vector, vector, range(half, 2 * half))
        return lower, upper

    def _joined(self, first: Any, second: Any, add_neighbours: bool) -> Any:
        """Two vectors end to end. With `add_neighbours`, each pair of lanes becomes its sum."""
        lanes = range(2 * first.type.count)
        if not add_neighbours:
            return self.shuffle(first, second, lanes)
        even = self.shuffle(first, second, lanes[0::2])
        odd = self.shuffle(first, second, lanes[1::2])
        return self.ir.fadd(even, odd)

    @contextmanager
    def plain_loop(self, count: Any) -> Iterator[Any]:
        """Emit a loop over range(count), and yield its index.

        LLVM is told not to unroll the loop, since that would only make compiling slower.
        """
        with cgutils.for_range(self.ir, count) as loop:
            yield loop.index
            body = self.ir.block
        module = self.ir.module
        hint = module.add_metadata([ir.MetaDataString(module, "llvm.loop.unroll.disable")])
        # A loop's metadata must be a distinct node whose first operand is the node itself.
        identity = module.add_metadata([hint, I64(len(module.metadata))])
        identity.operands = (identity, hint)
        body.terminator.set_metadata("llvm.loop", identity)

    def switch(self, value: Any, cases: Iterable[int], emit: Callable[[int], None]) -> None:
        """Emit a switch on `value` with emit(case) for each case. Other values do nothing."""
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
        """A vector type as it is spelled in the names of LLVM's intrinsics, such as v4f64."""
        return f"v{kind.count}f{8 * self.itemsize}"

    def call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        """Call the LLVM intrinsic with this name and this type of result."""
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.ir.module, signature, name)
        return self.ir.call(function, arguments)
