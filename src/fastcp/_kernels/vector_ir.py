"""Explicit SIMD for Numba: the CPU's vector shape, and a small builder of LLVM vector code."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target

I32, I64 = ir.IntType(32), ir.IntType(64)


def _vector_shape() -> tuple[int, int]:
    """Bytes in a vector register of the CPU that Numba compiles for, and how many it has."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    enabled = set(features.split(","))
    if "+avx512f" in enabled:
        return 64, 32
    if "+avx" in enabled:
        return 32, 16
    return 16, 16 if triple.startswith("x86") else 32


VECTOR_BYTES, REGISTERS = _vector_shape()


class VectorBuilder:
    """Emits vector instructions on one float type. Addresses are plain 64-bit integers."""

    def __init__(self, builder: Any, scalar: Any) -> None:
        self.ir = builder
        self.scalar = scalar
        self.itemsize = 8 if isinstance(scalar, ir.DoubleType) else 4
        self.lanes = VECTOR_BYTES // self.itemsize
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

    def broadcast(self, address: Any) -> Any:
        return self.splat(self.ir.load(self.pointer(address, self.scalar)), self.lanes)

    def load(self, address: Any, mask: Any = None) -> Any:
        """Load a vector. Lanes outside `mask` are zero, and their memory is not touched."""
        if mask is None:
            return self.ir.load(self.pointer(address, self.vector), align=self.itemsize)
        kind = ir.VectorType(self.scalar, mask.type.count)
        arguments = [self.pointer(address, kind), I32(self.itemsize), mask, kind(None)]
        return self._call(f"llvm.masked.load.{self._suffix(kind)}.p0", kind, arguments)

    def store(self, value: Any, address: Any, mask: Any = None) -> None:
        pointer = self.pointer(address, value.type)
        if mask is None:
            self.ir.store(value, pointer, align=self.itemsize)
            return
        name = f"llvm.masked.store.{self._suffix(value.type)}.p0"
        self._call(name, ir.VoidType(), [value, pointer, I32(self.itemsize), mask])

    def add_product(self, total: Any, first: Any, second: Any) -> None:
        """total += first · second, fused where the CPU can."""
        name = f"llvm.fmuladd.{self._suffix(self.vector)}"
        self.ir.store(self._call(name, self.vector, [first, second, self.ir.load(total)]), total)

    def prefetch(self, address: Any) -> None:
        """Ask for a line in the second-level cache. This cannot fault, whatever the address."""
        arguments = [self.pointer(address, ir.IntType(8)), I32(0), I32(2), I32(1)]
        self._call("llvm.prefetch.p0", ir.VoidType(), arguments)

    def lane_sums(self, vectors: list[Any]) -> Any:
        """One short vector of the sums of the given vectors, whose number is a power of two."""
        count = len(vectors)
        while len(vectors) > 1:
            pairs = zip(vectors[::2], vectors[1::2], strict=True)
            vectors = [self._fold(a, b, count // len(vectors)) for a, b in pairs]
        total = vectors[0]
        while (width := total.type.count) > count:
            halves = range(width // 2), range(width // 2, width)
            total = self.ir.fadd(*(self.shuffle(total, total, half) for half in halves))
        return total

    def _fold(self, first: Any, second: Any, run: int) -> Any:
        """Interleave two vectors in runs of lanes, adding neighbouring runs of each."""
        width = first.type.count
        if run >= width:
            return self.shuffle(first, second, range(2 * width))
        low = [i - run + width if i // run % 2 else i for i in range(width)]
        high = [i + run for i in low]
        return self.ir.fadd(self.shuffle(first, second, low), self.shuffle(first, second, high))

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

    def _call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.ir.module, signature, name)
        return self.ir.call(function, arguments)
