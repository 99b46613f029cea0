"""The compiled twin of `../entrywise.py`. The loops are in `source/entry_loops.py`."""

from __future__ import annotations

import numpy as np
from numpy import ascontiguousarray as contiguous

from ..._threads.counts import threads_for
from ..._utils.types import Array
from ..formulas import ENTRY_WEIGHTS, LOSSES, MINIMA, Formula
from .products import address_and_strides, address_or_zero, aligned, scratch
from .sizes import CACHE_LINE, LANES, round_up
from .toolchain import functions
from .workers import workers

# The matrix is cut into strips of at most this many columns. Four rows of a strip, and the same
# strip of the model and of the operands, then stay in the L1 cache.
_MAX_STRIP_COLUMNS = 128
# The entries and the rows that repay giving work to another thread.
_ENTRIES_PER_THREAD = 2**13
_ROWS_PER_THREAD = 16
# A thread gets several parts if each has this much, so that a delayed thread holds up less work.
_ENTRIES_PER_PART = 2**16
_ROWS_PER_PART = 128
_MAX_PARTS_PER_THREAD = 8

# Compiled code selects a function of `formulas.py` by its index in these lists, end to end.
_INDICES = {function: index for index, function in enumerate((*LOSSES, *ENTRY_WEIGHTS, *MINIMA))}


def formula_indices(formula: Formula) -> tuple[int, int]:
    """The indices of a formula's function and of its `added` function, or −1 if it has none."""
    added = -1 if formula.added is None else _INDICES[formula.added]
    return _INDICES[formula.function], added


def project_formula(
    formula: Formula,
    matrix: Array,
    weights: Array | None,
    model: tuple[Array, Array],
    operands: tuple[Array, Array],
    wanted: tuple[bool, bool],
) -> tuple[Array | None, Array | None, float, float]:
    """`project_formula` of `../entrywise.py`. Returns the fields of its `Projected`."""
    rows, columns = matrix.shape
    padded_columns = round_up(columns, LANES)
    n_strips = -(-padded_columns // _MAX_STRIP_COLUMNS)
    strip_columns = round_up(-(-padded_columns // n_strips), LANES)
    threads, parts = _threads_and_parts(rows, columns)

    matrix = _with_contiguous_rows(matrix)
    if weights is not None:
        weights = contiguous(weights)
    model_left = contiguous(model[0])
    model_right = _padded(model[1], padded_columns)
    rank = len(model_left)
    operand_rank = len(operands[0]) if any(wanted) else 0
    left = model_left
    right = model_right
    if operand_rank and operands is not model:
        left = contiguous(operands[0])
        right = _padded(operands[1], padded_columns)

    by_row = np.empty((operand_rank, rows)) if wanted[0] else None
    by_column = aligned(np.zeros, parts, operand_rank, padded_columns) if wanted[1] else None
    # The formula's parameter, followed by room for each part's excess and sum of squares.
    scalars = np.full(1 + 2 * parts, formula.parameter, float)
    # A thread needs two vectors of sums, three tiles of four rows, and four columns of model_left.
    thread_bytes = round_up(2 * CACHE_LINE + 4 * 8 * (3 * strip_columns + rank), CACHE_LINE)
    memory = scratch.of_size(threads * thread_bytes + CACHE_LINE)
    # The fields of an `entry_loops._Task`.
    record = (
        *address_and_strides(matrix, 1),
        matrix.itemsize,
        *address_and_strides(weights, 1),
        0 if weights is None else weights.itemsize,
        rows,
        columns,
        strip_columns,
        parts,
        rank,
        operand_rank,
        *map(address_or_zero, (model_left, model_right, left, right, by_row, by_column)),
        *formula_indices(formula),
        functions.address(scalars),
        round_up(functions.address(memory), CACHE_LINE),
        thread_bytes,
    )
    workers.run("project_formula", record, parts, threads)

    if by_column is not None:
        by_column = np.add.reduce(by_column[:, :, :columns])
    sums = scalars.tolist()
    return by_row, by_column, sum(sums[1::2]), sum(sums[2::2])


def _threads_and_parts(rows: int, columns: int) -> tuple[int, int]:
    """The threads that a matrix repays, and the number of ranges into which its rows are cut."""
    entries = rows * columns
    threads = threads_for(min(entries // _ENTRIES_PER_THREAD, rows // _ROWS_PER_THREAD))
    if threads == 1:
        return 1, 1
    parts_per_thread = min(entries // _ENTRIES_PER_PART, rows // _ROWS_PER_PART) // threads
    return threads, threads * min(max(parts_per_thread, 1), _MAX_PARTS_PER_THREAD)


def _with_contiguous_rows(matrix: Array) -> Array:
    if matrix.flags.aligned and matrix.strides[1] == matrix.itemsize:
        return matrix
    return np.array(matrix, order="C")


def _padded(matrix: Array, columns: int) -> Array:
    """An aligned copy, widened with zeros to this many columns."""
    padded = aligned(np.zeros, len(matrix), columns)
    padded[:, : matrix.shape[1]] = matrix
    return padded
