"""Raw memory for compiled code, which takes plain addresses: they are the fastest to pass."""

from __future__ import annotations

from typing import Any, get_type_hints

from llvmlite import ir
from numba import typeof, types
from numba.extending import intrinsic

from .._types import Array
from .vector_ir import I64, VectorBuilder


def operand(array: Array | None, strides: int) -> tuple[int, ...]:
    """The address of an array and its first strides, or zeros. Keep the array alive meanwhile."""
    if array is None:
        return (0,) * (strides + 1)
    return (array.ctypes.data, *array.strides[:strides])


@intrinsic
def pointer_to(typing_context: Any, like: Any, address: Any) -> Any:
    """An address as a pointer to values of the type of `like`."""
    kind = types.CPointer(like)

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(kind))

    return kind(like, types.int64), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        VectorBuilder(builder, ir.DoubleType()).prefetch(values[0])
        return context.get_dummy_value()

    return types.void(types.int64), generate


def _zeros(record: Any) -> Any:
    return 0 if record is int else record(*map(_zeros, get_type_hints(record).values()))


def record_reader(record: type) -> Any:
    """An intrinsic that reads a named tuple, perhaps nested, from consecutive 64-bit integers."""
    kind = typeof(_zeros(record))

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.load(builder.inttoptr(values[0], context.get_value_type(kind).as_pointer()))

    def read(typing_context: Any, address: Any) -> Any:
        return kind(types.int64), generate

    return intrinsic(read)


@intrinsic
def call(typing_context: Any, function: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple of integers, and drop its result."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [I64] * len(arguments))
        passed = [builder.extract_value(values[1], place) for place in range(len(arguments))]
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate


@intrinsic
def atomic_load(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.load_atomic(builder.inttoptr(values[0], I64.as_pointer()), "seq_cst", 8)

    return types.int64(types.int64), generate


def _atomic_update(operation: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        word = builder.inttoptr(values[0], I64.as_pointer())
        return builder.atomic_rmw(operation, word, values[1], "seq_cst")

    def update(typing_context: Any, address: Any, value: Any) -> Any:
        return types.int64(types.int64, types.int64), generate

    return intrinsic(update)


# Both return what the word held before.
atomic_add = _atomic_update("add")
atomic_swap = _atomic_update("xchg")
