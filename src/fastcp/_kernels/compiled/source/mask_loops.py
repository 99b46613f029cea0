"""The loops of `_kernels/masks.py`: setting holes to zero, and contracting a lopsided mask.

A mask is contracted along its middle axis, and a fibre is one line of flags along that axis. The
loops list each fibre's observed entries, or its holes, and add up those rows of a table of weights.

An argument `zero` is a zero of the float type to work in, which selects the compiled version.
"""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from ..sizes import STAGGER, WORD_BITS
from ..target import VECTOR_BYTES
from .addresses import ArrayObject, data_of, pointer_to, prefetch, record_reader
from .vector_ir import I64, VectorBuilder

# The sums of this many vectors stay in registers.
_MAX_VECTORS = 8
_LITTLE_ENDIAN = sys.byteorder == "little"


class _Contraction(NamedTuple):
    """The record of `contract_mask`. Strides are in bytes."""

    # The address and the three strides of the mask, and its shape P × C × S.
    mask: tuple[int, int, int, int]
    shape: tuple[int, int, int]
    # The address of the table of weights, the stride of its C rows, and the doubles in a row.
    table: tuple[int, int, int]
    # 1 to subtract the rows at the holes from the total, and 0 to add those at the other entries.
    by_holes: int
    # The addresses of room for the lists, for their lengths and for one sum, and of that total.
    scratch: tuple[int, int, int, int]
    # The address and the first two strides of the output, which has a row for each fibre.
    out: tuple[int, int, int]


class _Clearing(NamedTuple):
    """The record of `clear_float32` and `clear_float64`, for stacks with contiguous rows."""

    # The address and the first two strides of each. The mask's address is 0 if there is none.
    values: tuple[int, int, int]
    mask: tuple[int, int, int]
    shape: tuple[int, int, int]
    out_at: int
    # If this is not 0, NaN counts as a hole too, and the resulting mask is written here.
    observed_at: int


_read_contraction = record_reader(_Contraction)
_read_clearing = record_reader(_Clearing)


@intrinsic
def _sum_rows(
    typing_context: Any, zero: Any, vectors: Any, table: Any, offsets: Any, count: Any, out: Any
) -> Any:
    """Sum the table's rows at `count` byte offsets into `out`, each row `vectors` vectors long.

    `table`, `offsets` and `out` are addresses.
    """

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        zero, vectors, table, offsets, count, out = values
        code = VectorBuilder(builder, zero.type)

        def emit(width: int) -> None:
            sums = [code.variable(code.zero) for _ in range(width)]
            with cgutils.for_range(builder, count) as loop:
                offset = builder.load(code.pointer(code.offset(offsets, loop.index, 8), I64))
                for v, total in enumerate(sums):
                    row = code.load(code.offset(builder.add(table, offset), v, VECTOR_BYTES))
                    builder.store(builder.fadd(builder.load(total), row), total)
            for v, total in enumerate(sums):
                code.store(builder.load(total), code.offset(out, v, VECTOR_BYTES))

        code.switch(vectors, range(1, _MAX_VECTORS + 1), emit)
        return context.get_dummy_value()

    return types.void(zero, *[types.int64] * 5), generate


@intrinsic
def _pack_flags(typing_context: Any, address: Any) -> Any:
    """The 64 one-byte flags at an address, as the bits of an integer."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        kind = ir.VectorType(ir.IntType(8), WORD_BITS)
        flags = builder.load(builder.inttoptr(values[0], kind.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", flags, kind(None)), I64)

    return types.int64(types.int64), generate


@intrinsic
def _lowest_bit(typing_context: Any, word: Any) -> Any:
    """The index of the lowest set bit of an integer that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@register_jitable
def _marked_bits(address: int, stride: int, count: int, holes: bool) -> int:
    """A bit for each of the first 64 of `count` flags, set at the holes or else at the others."""
    if count >= WORD_BITS and stride == 1 and _LITTLE_ENDIAN:
        return ~_pack_flags(address) if holes else _pack_flags(address)
    flags = pointer_to(np.uint8(0), address)
    word = 0
    for i in range(min(count, WORD_BITS)):
        is_hole = flags[i * stride] == 0
        word |= (is_hole == holes) << i
    return word


@register_jitable
def _list_fibre(
    address: int, strides: Any, length: int, holes: bool, row_bytes: int, offsets: Any
) -> int:
    """List the table's byte offsets at a fibre's holes, or else at its observed entries.

    `strides` are the mask's first two: to the next fibre, and along this one. Returns the count.
    """
    next_fibre, stride = strides
    count = 0
    for start in range(0, length, WORD_BITS):
        word = _marked_bits(address + start * stride, stride, length - start, holes)
        prefetch(address + start * stride + next_fibre)
        while word:
            offsets[count] = (start + _lowest_bit(word)) * row_bytes
            count += 1
            # Clear the lowest set bit.
            word &= word - 1
    return count


@register_jitable
def _list_neighbours(
    origin: int,
    mask: Any,
    length: int,
    fibres: int,
    holes: bool,
    row_bytes: int,
    offsets: Any,
    counts: Any,
) -> None:
    """`_list_fibre` for up to 64 fibres from the address `origin` on, whose flags lie side by side.

    The lists are `length | STAGGER` items apart in `offsets`, and their lengths go into `counts`.
    """
    _, _, stride, fibre_stride = mask
    for fibre in range(fibres):
        counts[fibre] = 0
    for i in range(length):
        word = _marked_bits(origin + i * stride, fibre_stride, fibres, holes)
        prefetch(origin + i * stride + 2 * WORD_BITS - 1)
        while word:
            fibre = _lowest_bit(word)
            offsets[fibre * (length | STAGGER) + counts[fibre]] = i * row_bytes
            counts[fibre] += 1
            word &= word - 1


@register_jitable
def _sum_table_rows(zero: Any, table: Any, list_at: int, count: int, sums_at: int) -> None:
    """Sum the listed rows of the table, in pieces as wide as the registers allow."""
    table_at, row_bytes, _ = table
    vectors = row_bytes // VECTOR_BYTES
    for first in range(0, vectors, _MAX_VECTORS):
        skip = first * VECTOR_BYTES
        piece = min(_MAX_VECTORS, vectors - first)
        _sum_rows(zero, piece, table_at + skip, list_at, count, sums_at + skip)


def contract_mask(record: int) -> None:
    """For each fibre, add the table's rows at its observed entries to its row of the output."""
    mask, shape, table, by_holes, scratch, out = _read_contraction(record)
    by_holes = by_holes != 0
    before, length, after = shape
    mask_at, plane_stride, stride, fibre_stride = mask
    strides = (plane_stride, stride)
    _, row_bytes, width = table
    out_at, out_plane_stride, out_row_stride = out
    offsets_at, counts_at, sums_at, total_at = scratch
    offsets = pointer_to(length, offsets_at)
    counts = pointer_to(length, counts_at)
    sums = pointer_to(0.0, sums_at)
    total = pointer_to(0.0, total_at)
    for p in range(before):
        for s in range(0, after, WORD_BITS):
            origin = mask_at + p * plane_stride + s * fibre_stride
            fibres = min(WORD_BITS, after - s)
            if after == 1:
                counts[0] = _list_fibre(origin, strides, length, by_holes, row_bytes, offsets)
            else:
                _list_neighbours(origin, mask, length, fibres, by_holes, row_bytes, offsets, counts)
            for fibre in range(fibres):
                list_at = offsets_at + 8 * fibre * (length | STAGGER)
                count = counts[fibre]
                subtracts = by_holes and 2 * count <= length
                if by_holes and not subtracts:
                    # This fibre is mostly holes. Subtracting most of the total would lose digits,
                    # so its observed entries are listed instead.
                    fibre_at = origin + fibre * fibre_stride
                    listed = pointer_to(length, list_at)
                    count = _list_fibre(fibre_at, strides, length, subtracts, row_bytes, listed)
                _sum_table_rows(0.0, table, list_at, count, sums_at)
                row = pointer_to(0.0, out_at + p * out_plane_stride + (s + fibre) * out_row_stride)
                for r in range(width):
                    row[r] += total[r] - sums[r] if subtracts else sums[r]


@register_jitable
def _clear(zero: Any, itemsize: int, task: _Clearing) -> None:
    """Copy the values to the contiguous output, with zeros in the holes."""
    values_at, values_plane_stride, values_row_stride = task.values
    mask_at, mask_plane_stride, mask_row_stride = task.mask
    planes, rows, columns = task.shape
    for flat_row in range(planes * rows):
        i = flat_row // rows
        j = flat_row % rows
        row = pointer_to(zero, values_at + i * values_plane_stride + j * values_row_stride)
        given = pointer_to(np.uint8(0), mask_at + i * mask_plane_stride + j * mask_row_stride)
        flags = given
        if task.observed_at:
            flags = pointer_to(np.uint8(0), task.observed_at + flat_row * columns)
            for k in range(columns):
                # Only NaN differs from itself.
                flags[k] = row[k] == row[k]
            n_given = columns if mask_at else 0
            for k in range(n_given):
                flags[k] &= given[k] != 0
        out = pointer_to(zero, task.out_at + flat_row * columns * itemsize)
        for k in range(columns):
            # Loading the value whatever the flag lets the loop be vectorised.
            value = row[k]
            out[k] = value if flags[k] else zero


@register_jitable
def _subtract(
    zero: Any, model: ArrayObject, values: ArrayObject, observed: ArrayObject, count: int
) -> None:
    """Overwrite `model` with model − values, and with zeros in the holes."""
    out = pointer_to(zero, data_of(model))
    data = pointer_to(zero, data_of(values))
    flags = pointer_to(np.uint8(0), data_of(observed))
    for k in range(count):
        difference = out[k] - data[k]
        out[k] = difference if flags[k] else zero


def subtract_float32(
    model: ArrayObject, values: ArrayObject, observed: ArrayObject, count: int
) -> None:
    _subtract(np.float32(0), model, values, observed, count)


def subtract_float64(
    model: ArrayObject, values: ArrayObject, observed: ArrayObject, count: int
) -> None:
    _subtract(0.0, model, values, observed, count)


def clear_float32(record: int) -> None:
    _clear(np.float32(0), 4, _read_clearing(record))


def clear_float64(record: int) -> None:
    _clear(0.0, 8, _read_clearing(record))


def address(array: ArrayObject) -> int:
    """The address of an array's data. Callers use this because it is faster than `ctypes.data`."""
    return data_of(array)


EXPORTS = (contract_mask, clear_float32, clear_float64, subtract_float32, subtract_float64, address)
