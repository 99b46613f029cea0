"""Calls of the compiled loops over a block's mask."""

from __future__ import annotations

from array import array
from functools import partial

import numpy as np

from ..._threads.counts import threads_for
from ..._threads.pool import run_together
from ..._utils.types import Array
from ..cuts import even_spans
from .products import operand
from .sizes import STAGGER, WORD, round_up
from .target import VECTOR_BYTES
from .toolchain import functions

# The table is visited at random, so it should fit the second-level cache.
_TABLE_BYTES = 7 * 2**16
_SHORTEST_PART = 256
_ENTRIES_PER_THREAD = 2**18


def contract_mask(mask: Array, weights: Array, by_holes: bool) -> Array:
    """Contract the middle axis of a boolean P × C × S array, visiting only its rarer value."""
    (before, length, after), table = mask.shape, _aligned_transpose(weights)
    sums = np.zeros((before, after, table.shape[1]), table.dtype)
    count = min(-(-table.nbytes // _TABLE_BYTES), max(1, length // _SHORTEST_PART))
    pieces = [(span, table[span], table[span].sum(axis=0)) for span in even_spans(length, count)]

    def add(rows: slice, columns: slice) -> None:
        for span, part, totals in pieces:
            _add_pattern(mask[rows, span, columns], part, totals, by_holes, sums[rows, columns])

    threads = threads_for(mask.size // _ENTRIES_PER_THREAD)
    spans = even_spans(max(before, after), 1 if threads == 1 else 2 * threads)
    boxes = [(span, slice(None)) if before >= after else (slice(None), span) for span in spans]
    run_together([partial(add, *box) for box in boxes], threads)
    return sums[:, :, : len(weights)].transpose(2, 0, 1).copy()


def _add_pattern(mask: Array, table: Array, totals: Array, by_holes: bool, out: Array) -> None:
    offsets = np.empty((min(WORD, mask.shape[2]), len(table) | STAGGER), np.int64)
    scratch = offsets, np.empty(WORD, np.int64), np.empty_like(totals), totals
    places = (part.ctypes.data for part in scratch)
    inputs = *operand(mask, 3), *mask.shape, *operand(table, 1), len(totals), by_holes
    record = array("q", (*inputs, *places, *operand(out, 2)))
    functions.gather(record.buffer_info()[0])


def _aligned_transpose(weights: Array) -> Array:
    """With each row padded to whole vectors."""
    (rank, length), lanes = weights.shape, VECTOR_BYTES // weights.itemsize
    width = round_up(rank, lanes)
    memory = np.zeros(length * width + lanes, weights.dtype)
    skip = -memory.ctypes.data % VECTOR_BYTES // weights.itemsize
    table = memory[skip : skip + length * width].reshape(length, width)
    table[:, :rank] = weights.T
    return table


def clear(values: Array, mask: Array | None, observed: Array | None) -> Array:
    """See `masks.clear`. Arrays are of order 3 with contiguous rows, and `observed` is written."""
    out = np.empty(values.shape, values.dtype)
    outputs = *operand(out, 0), *operand(observed, 0)
    record = array("q", (*operand(values, 2), *operand(mask, 2), *values.shape, *outputs))
    fill = functions.fill_float32 if out.itemsize == 4 else functions.fill_float64
    fill(record.buffer_info()[0])
    return out


def subtract_observed(model: Array, values: Array, observed: Array) -> None:
    """For contiguous arrays."""
    subtract = functions.subtract_float32 if model.itemsize == 4 else functions.subtract_float64
    subtract(model, values, observed, model.size)
