"""The compiled parts of `../masks.py`. The loops are in `source/mask_loops.py`.

A mask is True at the observed entries, and the others are holes. A record is an array of 64-bit
integers that carries the arguments of a compiled loop, which is given its address.
"""

from __future__ import annotations

from array import array
from functools import partial

import numpy as np

from ..._threads.counts import threads_for
from ..._threads.pool import run_together
from ..._utils.types import Array
from ..cuts import even_spans
from .products import address_and_strides, address_or_zero
from .sizes import STAGGER, WORD_BITS, round_up
from .target import VECTOR_BYTES
from .toolchain import functions

# The table of weights is read in no regular order, so it is cut into pieces that fit the L2 cache,
# as long as each piece keeps this many rows.
_MAX_PIECE_BYTES = 7 * 2**16
_MIN_PIECE_ROWS = 256
# The number of the mask's entries that repays giving work to another thread.
_ENTRIES_PER_THREAD = 2**18


def contract_mask(mask: Array, weights: Array, by_holes: bool) -> Array:
    """Contract the middle axis of a P × C × S mask with R × C weights, giving R × P × S.

    This adds up the weights at the observed entries of each fibre. With `by_holes` it subtracts
    those at the holes from the total instead, which is faster if holes are rare.
    """
    before, length, after = mask.shape
    table = _aligned_transpose(weights)
    sums = np.zeros((before, after, table.shape[1]), table.dtype)
    n_pieces = min(-(-table.nbytes // _MAX_PIECE_BYTES), max(1, length // _MIN_PIECE_ROWS))
    spans = even_spans(length, n_pieces)
    totals = [table[span].sum(axis=0) for span in spans]

    def contract_part(rows: slice, columns: slice) -> None:
        for span, total in zip(spans, totals, strict=True):
            piece = mask[rows, span, columns]
            _add_contraction(piece, table[span], total, by_holes, sums[rows, columns])

    # The threads divide the longer of the two outer axes.
    threads = threads_for(mask.size // _ENTRIES_PER_THREAD)
    parts = even_spans(max(before, after), 1 if threads == 1 else 2 * threads)
    if before >= after:
        calls = [partial(contract_part, part, slice(None)) for part in parts]
    else:
        calls = [partial(contract_part, slice(None), part) for part in parts]
    run_together(calls, threads)
    return sums[:, :, : len(weights)].transpose(2, 0, 1).copy()


def _add_contraction(mask: Array, table: Array, total: Array, by_holes: bool, out: Array) -> None:
    """out[p, s] += Σ_c mask[p, c, s] · table[c], where `total` is the sum of the table's rows."""
    # Scratch memory for the loop. `STAGGER` keeps the rows from mapping to the same cache sets.
    offsets = np.empty((min(WORD_BITS, mask.shape[2]), len(table) | STAGGER), np.int64)
    counts = np.empty(WORD_BITS, np.int64)
    sums = np.empty_like(total)
    # The fields of a `mask_loops._Contraction`.
    fields = (
        *address_and_strides(mask, 3),
        *mask.shape,
        *address_and_strides(table, 1),
        len(total),
        by_holes,
        *map(functions.address, (offsets, counts, sums, total)),
        *address_and_strides(out, 2),
    )
    record = array("q", fields)
    functions.contract_mask(record.buffer_info()[0])


def _aligned_transpose(weights: Array) -> Array:
    """The C × R transpose, with each row aligned to a vector and padded to whole vectors."""
    rank, length = weights.shape
    lanes = VECTOR_BYTES // weights.itemsize
    width = round_up(rank, lanes)
    memory = np.zeros(length * width + lanes, weights.dtype)
    skip = -memory.ctypes.data % VECTOR_BYTES // weights.itemsize
    table = memory[skip : skip + length * width].reshape(length, width)
    table[:, :rank] = weights.T
    return table


def clear(values: Array, mask: Array | None, observed: Array | None) -> Array:
    """A copy of `values` with zeros in the holes.

    `values` and `mask` have three axes, of which the last is contiguous. If `observed` is given,
    NaN counts as a hole too, and the resulting mask is written there.
    """
    out = np.empty(values.shape, values.dtype)
    # The fields of a `mask_loops._Clearing`.
    fields = (
        *address_and_strides(values, 2),
        *address_and_strides(mask, 2),
        *values.shape,
        functions.address(out),
        address_or_zero(observed),
    )
    record = array("q", fields)
    loop = functions.clear_float32 if out.itemsize == 4 else functions.clear_float64
    loop(record.buffer_info()[0])
    return out


def subtract_observed(model: Array, values: Array, observed: Array) -> None:
    """Overwrite `model` with model − values, and with zeros in the holes. All are contiguous."""
    loop = functions.subtract_float32 if model.itemsize == 4 else functions.subtract_float64
    loop(model, values, observed, model.size)
