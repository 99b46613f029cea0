"""Raw memory for compiled code, which takes plain addresses: they are the fastest to pass."""

from __future__ import annotations

from typing import Any, TypeAlias, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from ..sizes import LINE
from ..target import TRIPLE
from .vector_ir import I64, VectorBuilder

# A NumPy array, which arrives as the address of the Python object. Reading its fields here is
# several times faster than asking for them in Python. It must be aligned, and C-contiguous
# unless its strides are read.
ArrayObject: TypeAlias = int
_DATA, _NDIM, _SHAPE, _STRIDES = range(object.__basicsize__, object.__basicsize__ + 32, 8)


@intrinsic
def pointer_to(typing_context: Any, like: Any, address: Any) -> Any:
    """An address as a pointer to values of the type of `like`."""
    kind = types.CPointer(like)

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(kind))

    return kind(like, types.int64), generate


@register_jitable
def data_of(array: ArrayObject) -> int:
    return pointer_to(array, array + _DATA)[0]


@register_jitable
def doubles(array: ArrayObject) -> Any:
    return pointer_to(0.0, data_of(array))


@register_jitable
def aligned_doubles(array: ArrayObject, skip: int) -> Any:
    """Scratch memory from `skip` lines after its first whole line of the cache."""
    return pointer_to(0.0, (data_of(array) + LINE - 1) // LINE * LINE + skip * LINE)


@register_jitable
def ndim_of(array: ArrayObject) -> int:
    return pointer_to(np.int32(0), array + _NDIM)[0]


@register_jitable
def size_of(array: ArrayObject, axis: int) -> int:
    return pointer_to(array, pointer_to(array, array + _SHAPE)[0])[axis]


@register_jitable
def stride_of(array: ArrayObject, axis: int) -> int:
    return pointer_to(array, pointer_to(array, array + _STRIDES)[0])[axis]


@intrinsic
def pause(typing_context: Any) -> Any:
    """Tell the CPU that this thread is waiting, which takes some tens of nanoseconds."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        name, arguments = "llvm.x86.sse2.pause", []
        if TRIPLE.startswith(("aarch64", "arm64")):
            name, arguments = "llvm.aarch64.isb", [ir.IntType(32)(15)]
        if arguments or TRIPLE.startswith("x86"):
            kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        VectorBuilder(builder, ir.DoubleType()).prefetch(values[0])
        return context.get_dummy_value()

    return types.void(types.int64), generate


def _zeros(record: Any) -> Any:
    if get_origin(record) is tuple:
        return tuple(map(_zeros, get_args(record)))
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
def write_record(typing_context: Any, address: Any, record: Any) -> Any:
    """The inverse of a `record_reader`."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()))
        return context.get_dummy_value()

    return types.void(types.int64, record), generate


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
