"""A vector of eight doubles as one Numba value, so that SIMD loops read like scalar ones.

LLVM splits a vector into as many registers as the CPU needs. The operators + − * / < > work lane by
lane, also between a vector and a float, and a comparison gives 1.0 or 0.0 in each lane.

`load` and `store` address an array of doubles, whose end may fall inside a vector. `get` and `put`
address a table, which is an array of whole vectors.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from ..sizes import LANES
from .addresses import pointer_to
from .vector_ir import I32, I64, VectorBuilder

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_POINTER = types.CPointer(types.float64)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _code(builder: Any) -> VectorBuilder:
    return VectorBuilder(builder, ir.DoubleType(), LANES)


def _define_operator(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    """Let a binary operator take two vectors, or a vector and a float in either order.

    `emit(builder, a, b)` emits the operation for two vectors.
    """
    pairs = [(lanes, lanes), (lanes, types.float64), (types.float64, lanes)]
    type_callable(function)(lambda _: lambda a, b: lanes if (a, b) in pairs else None)

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        vectors = [v if v.type == _VECTOR else _code(builder).splat(v, LANES) for v in values]
        return emit(builder, *vectors)

    for pair in pairs:
        lower_builtin(function, *pair)(generate)


def _arithmetic(name: str) -> Callable[[Any, Any, Any], Any]:
    # "contract" lets a product and a sum be fused, and allows no other reordering.
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(sign: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(sign, a, b), _VECTOR)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    # Both the plain operator and its in-place form, such as + and +=.
    _define_operator(getattr(operator, _name), _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
_define_operator(operator.gt, _comparison(">"))
_define_operator(operator.lt, _comparison("<"))


def lane_intrinsic(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that turns `emit(code, *values)` into a Numba intrinsic with this signature.

    Compiled code calls the result without the first argument, which is a `VectorBuilder`.
    """

    def make(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: list[Any]) -> Any:
            result = emit(_code(builder), *values)
            return context.get_dummy_value() if result is None else result

        # Numba reads the number of arguments from the typing function's own signature.
        typers: list[Any] = [
            lambda context, a: (signature, generate),
            lambda context, a, b: (signature, generate),
            lambda context, a, b, c: (signature, generate),
            lambda context, a, b, c, d: (signature, generate),
        ]
        return intrinsic(typers[len(signature.args) - 1])

    return make


def _address(code: VectorBuilder, pointer: Any, index: Any, stride: int) -> Any:
    return code.offset(code.ir.ptrtoint(pointer, I64), index, stride)


def _mask_below(code: VectorBuilder, count: Any) -> Any:
    # `first_lanes` compares 32-bit integers, so a large count is clamped first.
    return code.first_lanes(code.minimum(count, LANES))


@lane_intrinsic(lanes(types.float64))
def splat(code: VectorBuilder, value: Any) -> Any:
    """A vector with this value in every lane."""
    return code.splat(value, LANES)


@lane_intrinsic(lanes(_POINTER, types.int64, types.int64))
def load(code: VectorBuilder, pointer: Any, index: Any, count: Any) -> Any:
    """The vector from pointer[index] on. Lanes from `count` on are zero, and are not read."""
    address = _address(code, pointer, index, 8)
    value = code.variable(code.zero)
    code.whole_or_masked(count, LANES, lambda mask: code.ir.store(code.load(address, mask), value))
    return code.ir.load(value)


@lane_intrinsic(types.void(_POINTER, types.int64, types.int64, lanes))
def store(code: VectorBuilder, pointer: Any, index: Any, count: Any, value: Any) -> None:
    """Write the first `count` lanes of a vector, or all if it has fewer, from pointer[index] on."""
    address = _address(code, pointer, index, 8)
    code.whole_or_masked(count, LANES, lambda mask: code.store(value, address, mask))


@lane_intrinsic(lanes(types.int64, types.int64))
def load_singles(code: VectorBuilder, address: Any, count: Any) -> Any:
    """Up to `count` float32 numbers at an address, as doubles. The other lanes are zero."""
    singles = VectorBuilder(code.ir, ir.FloatType(), LANES)
    return code.ir.fpext(singles.load(address, _mask_below(code, count)), _VECTOR)


@lane_intrinsic(lanes(types.int64))
def ones(code: VectorBuilder, count: Any) -> Any:
    """1 in the lanes below `count`, and 0 in the rest."""
    return code.ir.uitofp(_mask_below(code, count), _VECTOR)


@lane_intrinsic(lanes(types.int64))
def _bytes_as_flags(code: VectorBuilder, word: Any) -> Any:
    """1 in each lane whose byte of a 64-bit integer is not zero, and 0 in the others."""
    parts = code.ir.bitcast(word, ir.VectorType(ir.IntType(8), LANES))
    return code.ir.uitofp(code.ir.icmp_unsigned("!=", parts, parts.type(None)), _VECTOR)


@register_jitable(forceinline=True)
def load_flags(address: int, count: int) -> Any:
    """Up to `count` booleans at an address, as 1 or 0. The other lanes are zero."""
    if count >= LANES:
        return _bytes_as_flags(_unaligned_word(address))
    word = np.int64(0)
    for lane in range(count):
        word |= np.int64(pointer_to(np.uint8(0), address)[lane]) << 8 * lane
    return _bytes_as_flags(word)


@lane_intrinsic(types.int64(types.int64))
def _unaligned_word(code: VectorBuilder, address: Any) -> Any:
    return code.ir.load(code.pointer(address, I64), align=1)


@lane_intrinsic(lanes(_POINTER, types.int64))
def get(code: VectorBuilder, table: Any, index: Any) -> Any:
    """The vector at an index of a table."""
    return code.load(_address(code, table, index, 8 * LANES))


@lane_intrinsic(types.void(_POINTER, types.int64, lanes))
def put(code: VectorBuilder, table: Any, index: Any, value: Any) -> None:
    """Write the vector at an index of a table."""
    code.store(value, _address(code, table, index, 8 * LANES))


@lane_intrinsic(lanes(lanes, lanes, lanes))
def where(code: VectorBuilder, condition: Any, first: Any, second: Any) -> Any:
    """`first` in the lanes where the condition is neither zero nor NaN, and `second` elsewhere."""
    return code.ir.select(code.ir.fcmp_ordered("!=", condition, code.zero), first, second)


@lane_intrinsic(lanes(lanes, lanes))
def maximum(code: VectorBuilder, value: Any, floor: Any) -> Any:
    """The larger of the two in each lane. A NaN in `value` is kept."""
    return code.ir.select(code.ir.fcmp_ordered("<", value, floor), floor, value)


@lane_intrinsic(lanes(lanes))
def sqrt(code: VectorBuilder, value: Any) -> Any:
    return code.call(f"llvm.sqrt.v{LANES}f64", _VECTOR, [value])


@lane_intrinsic(types.float64(lanes))
def lane_sum(code: VectorBuilder, value: Any) -> Any:
    """The sum of the lanes."""
    while value.type.count > 1:
        value = code.ir.fadd(*code.halves(value))
    return code.ir.extract_element(value, I32(0))


@lane_intrinsic(lanes(lanes, lanes, lanes, lanes))
def four_lane_sums(code: VectorBuilder, *vectors: Any) -> Any:
    """The `lane_sum` of each of four vectors, in the first four lanes."""
    (sums,) = code.run_sums(list(vectors), LANES)
    return code.shuffle(sums, sums, [0, 1, 2, 3] * (LANES // 4))


@register_jitable
def dot(first: Any, first_start: int, second: Any, second_start: int, size: int) -> float:
    """The dot product of `size` doubles from first[first_start] and second[second_start] on."""
    products = splat(0.0)
    for i in range(0, size, LANES):
        count = size - i
        products += load(first, first_start + i, count) * load(second, second_start + i, count)
    return lane_sum(products)
