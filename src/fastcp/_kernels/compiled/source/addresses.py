"""Raw memory for compiled code: pointers, NumPy arrays, records of integers, and atomic operations.

Compiled functions take plain addresses, because those are the fastest arguments to pass.
"""

from __future__ import annotations

from typing import Any, TypeAlias, get_args, get_origin, get_type_hints

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from ..sizes import CACHE_LINE
from ..target import TRIPLE
from .vector_ir import I64, VectorBuilder

# A NumPy array, which arrives as the address of the Python object. Reading its fields here is
# several times faster than asking for them in Python. It must be aligned, and C-contiguous
# unless its strides are read.
ArrayObject: TypeAlias = int
# The offsets of the first fields of NumPy's C struct, which follow the header of a Python object.
_DATA = object.__basicsize__
_NDIM = _DATA + 8
_SHAPE = _DATA + 16
_STRIDES = _DATA + 24


@intrinsic
def pointer_to(typing_context: Any, like: Any, address: Any) -> Any:
    """Cast an address to a pointer. `like` gives only the type: 0.0 for doubles, 0 for int64."""
    kind = types.CPointer(like)

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.inttoptr(values[1], context.get_value_type(kind))

    return kind(like, types.int64), generate


@register_jitable
def data_of(array: ArrayObject) -> int:
    """The address of an array's data."""
    return pointer_to(array, array + _DATA)[0]


@register_jitable
def doubles(array: ArrayObject) -> Any:
    """A pointer to an array's data, as doubles."""
    return pointer_to(0.0, data_of(array))


@register_jitable
def doubles_from(array: ArrayObject, index: int) -> Any:
    """A pointer to the double at a flat index of an array."""
    return pointer_to(0.0, data_of(array) + 8 * index)


@register_jitable
def aligned_doubles(array: ArrayObject, skip: int) -> Any:
    """A pointer to doubles, `skip` cache lines after the start of an array's first whole line."""
    first_line_at = (data_of(array) + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE
    return pointer_to(0.0, first_line_at + skip * CACHE_LINE)


@register_jitable
def ndim_of(array: ArrayObject) -> int:
    return pointer_to(np.int32(0), array + _NDIM)[0]


@register_jitable
def size_of(array: ArrayObject, axis: int) -> int:
    """array.shape[axis]."""
    shape_at = pointer_to(array, array + _SHAPE)[0]
    return pointer_to(array, shape_at)[axis]


@register_jitable
def stride_of(array: ArrayObject, axis: int) -> int:
    """array.strides[axis], in bytes."""
    strides_at = pointer_to(array, array + _STRIDES)[0]
    return pointer_to(array, strides_at)[axis]


@intrinsic
def pause(typing_context: Any) -> Any:
    """Tell the CPU that this thread is waiting, which takes some tens of nanoseconds."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        if TRIPLE.startswith(("aarch64", "arm64")):
            name = "llvm.aarch64.isb"
            arguments = [ir.IntType(32)(15)]
        else:
            name = "llvm.x86.sse2.pause"
            arguments = []
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def prefetch(typing_context: Any, address: Any) -> Any:
    """Ask for the cache line at an address. This cannot fault, whatever the address."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        VectorBuilder(builder, ir.DoubleType()).prefetch(values[0])
        return context.get_dummy_value()

    return types.void(types.int64), generate


def _zeros(record: Any) -> Any:
    """A record with 0 in every field, from which Numba infers its own type for it."""
    if record is int:
        return 0
    if get_origin(record) is tuple:
        return tuple(map(_zeros, get_args(record)))
    return record(*map(_zeros, get_type_hints(record).values()))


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
    """Write a named tuple to an address, in the layout that a `record_reader` reads."""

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
    """Read the 64-bit integer at an address, with sequential consistency."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.load_atomic(builder.inttoptr(values[0], I64.as_pointer()), "seq_cst", 8)

    return types.int64(types.int64), generate


def _atomic_update(operation: str) -> Any:
    """An intrinsic (address, value) for one of LLVM's atomic read-modify-write operations."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        word = builder.inttoptr(values[0], I64.as_pointer())
        return builder.atomic_rmw(operation, word, values[1], "seq_cst")

    def update(typing_context: Any, address: Any, value: Any) -> Any:
        return types.int64(types.int64, types.int64), generate

    return intrinsic(update)


# `atomic_add` and `atomic_swap` return the integer that was at the address before.
atomic_add = _atomic_update("add")
atomic_swap = _atomic_update("xchg")
