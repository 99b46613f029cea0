"""Loops over a block's mask: clearing the holes, and contracting a mask that is mostly alike."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from ..sizes import STAGGER, WORD
from ..target import VECTOR_BYTES
from .addresses import ArrayObject, data_of, pointer_to, prefetch, record_reader
from .vector_ir import I64, VectorBuilder

_MAX_VECTORS = 8
_LITTLE_ENDIAN = sys.byteorder == "little"


class _Gathering(NamedTuple):
    """Arrays are given by their address and strides."""

    mask: tuple[int, int, int, int]
    shape: tuple[int, int, int]
    # Its address, its stride and its width.
    table: tuple[int, int, int]
    by_holes: int
    scratch: tuple[int, int, int, int]
    out: tuple[int, int, int]


class _Filling(NamedTuple):
    values: tuple[int, int, int]
    mask: tuple[int, int, int]
    shape: tuple[int, int, int]
    out_at: int
    # If not 0, NaN is missing too, and the flags of what is left go here.
    observed_at: int


_read_gathering, _read_filling = record_reader(_Gathering), record_reader(_Filling)


@intrinsic
def _sum_rows(
    typing_context: Any, like: Any, vectors: Any, table: Any, offsets: Any, count: Any, out: Any
) -> Any:
    """out = the sum of `vectors` vectors at each of `count` byte offsets into the table."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        like, vectors, table, offsets, count, out = values
        code = VectorBuilder(builder, like.type)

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

    return types.void(like, *[types.int64] * 5), generate


@intrinsic
def _whole_word(typing_context: Any, address: Any) -> Any:
    """64 flags, one a byte, as the bits of an integer."""

    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        kind = ir.VectorType(ir.IntType(8), WORD)
        flags = builder.load(builder.inttoptr(values[0], kind.as_pointer()), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", flags, kind(None)), I64)

    return types.int64(types.int64), generate


@intrinsic
def _lowest_bit(typing_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


@register_jitable
def _word(address: int, stride: int, count: int, holes: bool) -> int:
    """Bits that mark the entries, or the holes, among up to 64 flags."""
    if count >= WORD and stride == 1 and _LITTLE_ENDIAN:
        return ~_whole_word(address) if holes else _whole_word(address)
    flags, word = pointer_to(np.uint8(0), address), 0
    for i in range(min(count, WORD)):
        word |= ((flags[i * stride] == 0) == holes) << i
    return word


@register_jitable
def _list_fibre(
    address: int, strides: Any, length: int, holes: bool, step: int, offsets: Any
) -> int:
    """List `step` times the index of each marked flag along one fibre."""
    count, (ahead, stride) = 0, strides
    for start in range(0, length, WORD):
        word = _word(address + start * stride, stride, length - start, holes)
        prefetch(address + start * stride + ahead)
        while word:
            offsets[count] = (start + _lowest_bit(word)) * step
            count += 1
            word &= word - 1
    return count


@register_jitable
def _list_neighbours(
    origin: int,
    mask: Any,
    length: int,
    fibres: int,
    holes: bool,
    step: int,
    offsets: Any,
    counts: Any,
) -> None:
    """`_list_fibre` for up to 64 fibres at once, whose flags lie side by side."""
    for fibre in range(fibres):
        counts[fibre] = 0
    for i in range(length):
        word = _word(origin + i * mask[2], mask[3], fibres, holes)
        prefetch(origin + i * mask[2] + 2 * WORD - 1)
        while word:
            fibre = _lowest_bit(word)
            offsets[fibre * (length | STAGGER) + counts[fibre]] = i * step
            counts[fibre] += 1
            word &= word - 1


@register_jitable
def _sum_table_rows(like: Any, table: Any, listed: int, count: int, sums_at: int) -> None:
    vectors = table[1] // VECTOR_BYTES
    for first in range(0, vectors, _MAX_VECTORS):
        skip, part = first * VECTOR_BYTES, min(_MAX_VECTORS, vectors - first)
        _sum_rows(like, part, table[0] + skip, listed, count, sums_at + skip)


def gather(record: int) -> None:
    """For each fibre of the mask, add up the table's rows at its entries, or at its holes."""
    mask, shape, table, by_holes, scratch, out = _read_gathering(record)
    like, by_holes = 0.0, by_holes != 0
    (before, length, after), (_, step, width) = shape, table
    offsets_at, counts_at, sums_at, totals_at = scratch
    offsets, counts = pointer_to(length, offsets_at), pointer_to(length, counts_at)
    sums, totals = pointer_to(like, sums_at), pointer_to(like, totals_at)
    for p in range(before):
        for s in range(0, after, WORD):
            origin, fibres = mask[0] + p * mask[1] + s * mask[3], min(WORD, after - s)
            if after == 1:
                counts[0] = _list_fibre(origin, mask[1:3], length, by_holes, step, offsets)
            else:
                _list_neighbours(origin, mask, length, fibres, by_holes, step, offsets, counts)
            for fibre in range(fibres):
                listed, count = offsets_at + 8 * fibre * (length | STAGGER), counts[fibre]
                holes = by_holes and 2 * count <= length
                if by_holes and not holes:
                    # Taking most of the total away again would cancel.
                    flags, entries = origin + fibre * mask[3], pointer_to(length, listed)
                    count = _list_fibre(flags, mask[1:3], length, holes, step, entries)
                _sum_table_rows(like, table, listed, count, sums_at)
                target = pointer_to(like, out[0] + p * out[1] + (s + fibre) * out[2])
                for r in range(width):
                    target[r] += totals[r] - sums[r] if holes else sums[r]


@register_jitable
def _fill(like: Any, item: int, filling: _Filling) -> None:
    """A mask at address 0 is absent."""
    values, mask, (planes, rows, columns), out_at, observed_at = filling
    for line in range(planes * rows):
        i, j = line // rows, line % rows
        row = pointer_to(like, values[0] + i * values[1] + j * values[2])
        flags = given = pointer_to(np.uint8(0), mask[0] + i * mask[1] + j * mask[2])
        if observed_at:
            flags = pointer_to(np.uint8(0), observed_at + line * columns)
            for k in range(columns):
                flags[k] = row[k] == row[k]
            for k in range(columns if mask[0] else 0):
                flags[k] &= given[k] != 0
        out = pointer_to(like, out_at + line * columns * item)
        for k in range(columns):
            value = row[k]
            out[k] = value if flags[k] else like


@register_jitable
def _subtract(
    like: Any, model: ArrayObject, values: ArrayObject, observed: ArrayObject, count: int
) -> None:
    out, data = pointer_to(like, data_of(model)), pointer_to(like, data_of(values))
    flags = pointer_to(np.uint8(0), data_of(observed))
    for k in range(count):
        difference = out[k] - data[k]
        out[k] = difference if flags[k] else like


def subtract_float32(
    model: ArrayObject, values: ArrayObject, observed: ArrayObject, count: int
) -> None:
    _subtract(np.float32(0), model, values, observed, count)


def subtract_float64(
    model: ArrayObject, values: ArrayObject, observed: ArrayObject, count: int
) -> None:
    _subtract(0.0, model, values, observed, count)


def fill_float32(record: int) -> None:
    _fill(np.float32(0), 4, _read_filling(record))


def fill_float64(record: int) -> None:
    _fill(0.0, 8, _read_filling(record))


def address(array: ArrayObject) -> int:
    return data_of(array)


EXPORTS = (gather, fill_float32, fill_float64, subtract_float32, subtract_float64, address)
