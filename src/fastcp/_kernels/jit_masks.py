"""Compiled loops for missing data. Importing this imports Numba."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from .._types import Array
from .addresses import operand, pointer_to, prefetch
from .compiling import compile_kernel, integers, once_for_each_type
from .cuts import even_spans
from .pool import run_together
from .threads import thread_count
from .vector_ir import I64, VECTOR_BYTES, VectorBuilder

_MAX_VECTORS = 8
# The table is visited at random, so it should fit the second-level cache.
_TABLE_BYTES = 7 * 2**16
_SHORTEST_PART = 256
_ENTRIES_PER_THREAD = 2**18
_WORD = 64
# Keeps the lists of neighbouring fibres off the same lines of the cache.
_STAGGER = 8
_LITTLE_ENDIAN = sys.byteorder == "little"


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
        kind = ir.VectorType(ir.IntType(8), _WORD)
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
    if count >= _WORD and stride == 1 and _LITTLE_ENDIAN:
        return ~_whole_word(address) if holes else _whole_word(address)
    flags, word = pointer_to(np.uint8(0), address), 0
    for i in range(min(count, _WORD)):
        word |= ((flags[i * stride] == 0) == holes) << i
    return word


@register_jitable
def _list_fibre(
    address: int, strides: Any, length: int, holes: bool, step: int, offsets: Any
) -> int:
    """List `step` times the index of each marked flag along one fibre."""
    count, (ahead, stride) = 0, strides
    for start in range(0, length, _WORD):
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
        prefetch(origin + i * mask[2] + 2 * _WORD - 1)
        while word:
            fibre = _lowest_bit(word)
            offsets[fibre * (length | _STAGGER) + counts[fibre]] = i * step
            counts[fibre] += 1
            word &= word - 1


@register_jitable
def _sum_table_rows(like: Any, table: Any, listed: int, count: int, sums_at: int) -> None:
    vectors = table[1] // VECTOR_BYTES
    for first in range(0, vectors, _MAX_VECTORS):
        skip, part = first * VECTOR_BYTES, min(_MAX_VECTORS, vectors - first)
        _sum_rows(like, part, table[0] + skip, listed, count, sums_at + skip)


def _gather(
    like: Any, mask: Any, shape: Any, table: Any, by_holes: bool, scratch: Any, out: Any
) -> None:
    """For each fibre of the mask, add up the table's rows at its entries, or at its holes."""
    (before, length, after), (_, step, width) = shape, table
    offsets_at, counts_at, sums_at, totals_at = scratch
    offsets, counts = pointer_to(length, offsets_at), pointer_to(length, counts_at)
    sums, totals = pointer_to(like, sums_at), pointer_to(like, totals_at)
    for p in range(before):
        for s in range(0, after, _WORD):
            origin, fibres = mask[0] + p * mask[1] + s * mask[3], min(_WORD, after - s)
            if after == 1:
                counts[0] = _list_fibre(origin, mask[1:3], length, by_holes, step, offsets)
            else:
                _list_neighbours(origin, mask, length, fibres, by_holes, step, offsets, counts)
            for fibre in range(fibres):
                listed, count = offsets_at + 8 * fibre * (length | _STAGGER), counts[fibre]
                holes = by_holes and 2 * count <= length
                if by_holes and not holes:
                    # Taking most of the total away again would cancel.
                    flags, entries = origin + fibre * mask[3], pointer_to(length, listed)
                    count = _list_fibre(flags, mask[1:3], length, holes, step, entries)
                _sum_table_rows(like, table, listed, count, sums_at)
                target = pointer_to(like, out[0] + p * out[1] + (s + fibre) * out[2])
                for r in range(width):
                    target[r] += totals[r] - sums[r] if holes else sums[r]


def _fill(like: Any, values: Any, mask: Any, shape: Any, out_at: int) -> None:
    out, done = pointer_to(like, out_at), 0
    for i in range(shape[0]):
        for j in range(shape[1]):
            row = pointer_to(like, values[0] + i * values[1] + j * values[2])
            flags = pointer_to(np.uint8(0), mask[0] + i * mask[1] + j * mask[2])
            for k in range(shape[2]):
                value = row[k]
                out[done + k] = value if flags[k] else like
            done += shape[2]


@once_for_each_type
def _compiled_gather(dtype: np.dtype[Any]) -> Any:
    arguments = integers(4), integers(3), integers(3), numba.boolean, integers(4), integers(3)
    return compile_kernel(_gather, numba.void(numba.from_dtype(dtype), *arguments))


@once_for_each_type
def _compiled_fill(dtype: np.dtype[Any]) -> Any:
    arguments = integers(3), integers(3), integers(3), numba.int64
    return compile_kernel(_fill, numba.void(numba.from_dtype(dtype), *arguments))


def project_pattern(mask: Array, weights: Array, by_holes: bool) -> Array:
    """Contract the middle axis of a boolean P × C × S array, visiting only its rarer value."""
    (before, length, after), table = mask.shape, _aligned_transpose(weights)
    sums = np.zeros((before, after, table.shape[1]), table.dtype)
    count = min(-(-table.nbytes // _TABLE_BYTES), max(1, length // _SHORTEST_PART))
    pieces = [(span, table[span], table[span].sum(axis=0)) for span in even_spans(length, count)]

    def add(rows: slice, columns: slice) -> None:
        for span, part, totals in pieces:
            _add_pattern(mask[rows, span, columns], part, totals, by_holes, sums[rows, columns])

    threads = max(1, min(thread_count(), mask.size // _ENTRIES_PER_THREAD))
    spans = even_spans(max(before, after), 1 if threads == 1 else 2 * threads)
    boxes = [(span, slice(None)) if before >= after else (slice(None), span) for span in spans]
    run_together([partial(add, *box) for box in boxes], threads)
    return sums[:, :, : len(weights)].transpose(2, 0, 1).copy()


def _add_pattern(mask: Array, table: Array, totals: Array, by_holes: bool, out: Array) -> None:
    offsets = np.empty((min(_WORD, mask.shape[2]), len(table) | _STAGGER), np.int64)
    scratch = offsets, np.empty(_WORD, np.int64), np.empty_like(totals), totals
    _compiled_gather(table.dtype)(
        0.0,
        operand(mask, 3),
        mask.shape,
        (*operand(table, 1), len(totals)),
        by_holes,
        tuple(array.ctypes.data for array in scratch),
        operand(out, 2),
    )


def _aligned_transpose(weights: Array) -> Array:
    """With each row padded to whole vectors."""
    (rank, length), lanes = weights.shape, VECTOR_BYTES // weights.itemsize
    width = -(-rank // lanes) * lanes
    memory = np.zeros(length * width + lanes, weights.dtype)
    skip = -memory.ctypes.data % VECTOR_BYTES // weights.itemsize
    table = memory[skip : skip + length * width].reshape(length, width)
    table[:, :rank] = weights.T
    return table


def zero_where_missing(values: Array, mask: Array) -> Array:
    """For two arrays of order 3 whose rows are contiguous."""
    out = np.empty(values.shape, values.dtype)
    _compiled_fill(values.dtype)(
        0.0, operand(values, 2), operand(mask, 2), values.shape, out.ctypes.data
    )
    return out
