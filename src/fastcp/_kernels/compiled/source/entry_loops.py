"""The loops of `_kernels/entrywise.py`: a formula over a matrix, and the products of its values.

The matrix is cut into strips of columns, and a tile is four rows of a strip. For each tile the
loops compute the model's values, replace them by the formula's, and add those into both products,
all within the L1 cache. Each part of the task is a range of rows.

A tile is stored as a table of `lanes.py`: its four rows, of n vectors each, end to end.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from numba.extending import register_jitable

from ..sizes import LANES, LIST_BATCH_VECTORS, LIST_SCRATCH_BYTES
from .addresses import pointer_to, prefetch, record_reader
from .lane_functions import ENTRY_WEIGHTS, LOSSES, MINIMA
from .lanes import (
    four_lane_sums,
    get,
    lane_sum,
    load,
    load_flags,
    load_singles,
    ones,
    put,
    splat,
    store,
    where,
)

# The rows are taken in bands of this height. A band is finished, strip by strip, before the next.
_BAND_ROWS = 64


class _Task(NamedTuple):
    """The record of `project_formula`. Arrays are given by their addresses, and strides in bytes.

    The rows of `model_right`, `right` and `by_column` are padded to whole vectors.
    """

    # The data, in single or double precision.
    values_at: int
    values_stride: int
    value_bytes: int
    # The weights take 1 byte for a mask, 8 for doubles, and 0 if there are none.
    weights_at: int
    weights_stride: int
    weight_bytes: int
    rows: int
    columns: int
    strip_columns: int
    parts: int
    # The model is model_left.T @ model_right, and those matrices have `rank` rows.
    rank: int
    # The number of rows in `left`, `right`, `by_row` and `by_column`.
    operand_rank: int
    model_left_at: int
    model_right_at: int
    left_at: int
    right_at: int
    # For the formula's values D: right @ D.T and left @ D, or 0 for one that is not wanted. Each
    # part has a `by_column` of its own.
    by_row_at: int
    by_column_at: int
    # The indices of the formula's two functions, for `_apply`. `added` is −1 if there is only one.
    formula: int
    added: int
    # Doubles: the formula's parameter, and then each part's excess loss and sum of squares.
    scalars_at: int
    scratch_at: int
    scratch_bytes: int


class _ListTask(NamedTuple):
    """The record of `apply_formula`, for `size` contiguous doubles. See `_Task` for the fields."""

    size: int
    parts: int
    values_at: int
    # 0 if there are no weights.
    weights_at: int
    model_at: int
    formula: int
    added: int
    scalars_at: int
    scratch_at: int


class _Tile(NamedTuple):
    """The tables that a formula works on, each of `vectors` vectors."""

    vectors: int
    # If False, the table of weights is not read.
    is_weighted: bool
    values: Any
    weights: Any
    # The model's values, which the formula replaces by its own.
    terms: Any
    # Two vectors of running sums: the excess loss, and the squared residuals.
    sums: Any


_read_task = record_reader(_Task)
_read_list_task = record_reader(_ListTask)


@register_jitable
def _vectors(count: int) -> int:
    """The number of vectors that hold `count` doubles."""
    return (count + LANES - 1) // LANES


@register_jitable
def _left_weights(task: _Task, matrix_at: int, r: int, row: int) -> Any:
    """matrix[r, row : row + 4], each entry in all lanes. Past the end, the last repeats."""
    entries = pointer_to(0.0, matrix_at + 8 * r * task.rows)
    last = task.rows - 1
    first = entries[row]
    second = entries[min(row + 1, last)]
    third = entries[min(row + 2, last)]
    return splat(first), splat(second), splat(third), splat(entries[min(row + 3, last)])


@register_jitable(forceinline=True)
def _fill_model(task: _Task, row: int, column: int, n: int, left: Any, tile: Any) -> None:
    """Compute the model's values in the tile at (row, column). `left` is room for 4 R doubles."""
    for r in range(task.rank):
        for k in range(4):
            index = r * task.rows + min(row + k, task.rows - 1)
            left[4 * r + k] = pointer_to(0.0, task.model_left_at)[index]
    right = pointer_to(0.0, task.model_right_at + 8 * column)
    right_stride = _vectors(task.columns)
    for j in range(0, n, 2):
        # Two vectors of four rows make eight independent sums, which hide the latency of adding.
        # If n is odd, the last vector is computed twice.
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
        k = min(j + 1, n - 1)
        for r in range(task.rank):
            right_a = get(right, r * right_stride + j)
            right_b = get(right, r * right_stride + k)
            left0 = left[4 * r]
            left1 = left[4 * r + 1]
            left2 = left[4 * r + 2]
            left3 = left[4 * r + 3]
            a0 += left0 * right_a
            a1 += left1 * right_a
            a2 += left2 * right_a
            a3 += left3 * right_a
            b0 += left0 * right_b
            b1 += left1 * right_b
            b2 += left2 * right_b
            b3 += left3 * right_b
        _put_column(tile, n, j, a0, a1, a2, a3)
        _put_column(tile, n, k, b0, b1, b2, b3)
        # Prefetch the data under these two vectors, in the four rows of the next tile.
        row_at = task.values_at + row * task.values_stride
        data_at = row_at + (column + j * LANES) * task.value_bytes
        for rows_ahead in range(4, 8):
            prefetch(data_at + rows_ahead * task.values_stride)
            prefetch(data_at + rows_ahead * task.values_stride + LANES * task.value_bytes)


@register_jitable(forceinline=True)
def _put_column(tile: Any, n: int, j: int, a: Any, b: Any, c: Any, d: Any) -> None:
    """Write vector j of each of a tile's four rows."""
    put(tile, j, a)
    put(tile, n + j, b)
    put(tile, 2 * n + j, c)
    put(tile, 3 * n + j, d)


@register_jitable(forceinline=True)
def _fill_values(task: _Task, row: int, column: int, n: int, values: Any) -> None:
    """Copy the data of a tile, as doubles. Past the last row, that row repeats."""
    for k in range(4):
        row_at = task.values_at + min(row + k, task.rows - 1) * task.values_stride
        for j in range(n):
            first = column + j * LANES
            if task.value_bytes == 8:
                put(values, k * n + j, load(pointer_to(0.0, row_at), first, task.columns - first))
            else:
                put(values, k * n + j, load_singles(row_at + 4 * first, task.columns - first))


@register_jitable(forceinline=True)
def _fill_weights(task: _Task, row: int, column: int, n: int, weights: Any) -> None:
    """Copy the weights of a tile, or ones if there are none. Outside the matrix they are zero."""
    for k in range(4):
        row_at = task.weights_at + (row + k) * task.weights_stride
        for j in range(n):
            first = column + j * LANES
            count = task.columns - first if row + k < task.rows else 0
            if task.weight_bytes == 1:
                weight = load_flags(row_at + first, count)
            elif task.weight_bytes:
                weight = load(pointer_to(0.0, row_at), first, count)
            else:
                weight = ones(count)
            put(weights, k * n + j, weight)


@register_jitable(forceinline=True)
def _weighted(value: Any, weights: Any, j: int) -> Any:
    # A formula may be NaN in the holes, which a weight of zero would not clear.
    return where(get(weights, j), get(weights, j) * value, splat(0.0))


def _loss_loop(function: Any) -> Any:
    """The loop for a loss, which stores its derivatives and adds to both sums of the tile."""

    def loop(tile: _Tile, p: float) -> None:
        excesses = get(tile.sums, 0)
        squares = get(tile.sums, 1)
        for j in range(tile.vectors):
            y = get(tile.values, j)
            excess, derivative, expected = function(y, get(tile.terms, j), p)
            residual = y - expected
            if tile.is_weighted:
                excess = _weighted(excess, tile.weights, j)
                derivative = _weighted(derivative, tile.weights, j)
                residual = where(get(tile.weights, j), residual, splat(0.0))
            excesses += excess
            squares += residual * residual
            put(tile.terms, j, derivative)
        put(tile.sums, 0, excesses)
        put(tile.sums, 1, squares)

    return register_jitable(loop)


def _entry_weight_loop(function: Any) -> Any:
    """The loop for a function with a single value, which it stores."""

    def loop(tile: _Tile, p: float) -> None:
        for j in range(tile.vectors):
            term = function(get(tile.values, j), get(tile.terms, j), p)
            if tile.is_weighted:
                term = _weighted(term, tile.weights, j)
            put(tile.terms, j, term)

    return register_jitable(loop)


def _minimum_loop(function: Any) -> Any:
    """The loop for the minimum of a loss, which it adds to the sum of the excess."""

    def loop(tile: _Tile, p: float) -> None:
        for j in range(tile.vectors):
            minimum = function(get(tile.values, j), p)
            if tile.is_weighted:
                minimum = _weighted(minimum, tile.weights, j)
            put(tile.sums, 0, get(tile.sums, 0) + minimum)

    return register_jitable(loop)


def _dispatcher(loops: Sequence[Any], first: int = 0) -> Any:
    """A compiled function of (index, tile, p) that runs loops[index − first].

    Compiled code cannot index a list of functions, so this builds a binary tree of branches.
    """
    if len(loops) == 1:
        (only,) = loops
        return register_jitable(forceinline=True)(lambda index, tile, p: only(tile, p))
    half = len(loops) // 2
    middle = first + half
    lower = _dispatcher(loops[:half], first)
    upper = _dispatcher(loops[half:], middle)

    def run(index: int, tile: _Tile, p: float) -> None:
        if index < middle:
            lower(index, tile, p)
        else:
            upper(index, tile, p)

    return register_jitable(forceinline=True)(run)


# The order is that of `formula_indices` in `../entrywise.py`.
_apply = _dispatcher(
    [
        *map(_loss_loop, LOSSES),
        *map(_entry_weight_loop, ENTRY_WEIGHTS),
        *map(_minimum_loop, MINIMA),
    ]
)


@register_jitable(forceinline=True)
def _project(task: _Task, row: int, column: int, n: int, tile: Any, by_column_at: int) -> None:
    """Add the formula's values in a tile into `by_row`, and into this part's `by_column`."""
    padded_row_bytes = 8 * LANES * _vectors(task.columns)
    zero = splat(0.0)
    for r in range(task.operand_rank):
        right = pointer_to(0.0, task.right_at + r * padded_row_bytes + 8 * column)
        out = pointer_to(0.0, by_column_at + r * padded_row_bytes + 8 * column)
        left0, left1, left2, left3 = _left_weights(task, task.left_at, r, row)
        sum0 = sum1 = sum2 = sum3 = zero
        for j in range(n):
            d0 = get(tile, j)
            d1 = get(tile, n + j)
            d2 = get(tile, 2 * n + j)
            d3 = get(tile, 3 * n + j)
            if task.by_row_at:
                weight = get(right, j)
                sum0 += d0 * weight
                sum1 += d1 * weight
                sum2 += d2 * weight
                sum3 += d3 * weight
            if task.by_column_at:
                put(out, j, get(out, j) + left0 * d0 + left1 * d1 + left2 * d2 + left3 * d3)
        if task.by_row_at:
            by_row = pointer_to(0.0, task.by_row_at)
            count = min(task.rows - row, 4)
            # The first strip initialises `by_row`, and the later ones add to it.
            before = load(by_row, r * task.rows + row, count) if column else zero
            after = before + four_lane_sums(sum0, sum1, sum2, sum3)
            store(by_row, r * task.rows + row, count, after)


def project_formula(record: int, part: int, worker_id: int) -> None:
    """Evaluate the formula and both products for one range of rows. The record is a `_Task`."""
    task = _read_task(record)
    # Parts begin at multiples of eight rows, so that threads share few cache lines of `by_row`.
    groups = _vectors(task.rows)
    begin = LANES * (groups * part // task.parts)
    end = min(LANES * (groups * (part + 1) // task.parts), task.rows)

    # The scratch memory holds two vectors of sums, three tiles, and four columns of model_left.
    sums_at = task.scratch_at + worker_id * task.scratch_bytes
    tiles_at = sums_at + 2 * 8 * LANES
    tile_bytes = 4 * 8 * task.strip_columns
    sums = pointer_to(0.0, sums_at)
    terms = pointer_to(0.0, tiles_at)
    values = pointer_to(0.0, tiles_at + tile_bytes)
    weights = pointer_to(0.0, tiles_at + 2 * tile_bytes)
    model_left = pointer_to(0.0, tiles_at + 3 * tile_bytes)
    scalars = pointer_to(0.0, task.scalars_at)
    by_column_at = task.by_column_at + part * task.operand_rank * 8 * LANES * _vectors(task.columns)

    put(sums, 0, splat(0.0))
    put(sums, 1, splat(0.0))
    for band in range(begin, end, _BAND_ROWS):
        for column in range(0, task.columns, task.strip_columns):
            n = _vectors(min(task.strip_columns, task.columns - column))
            for row in range(band, min(band + _BAND_ROWS, end), 4):
                _fill_model(task, row, column, n, model_left, terms)
                _fill_values(task, row, column, n, values)
                # A tile that overhangs the matrix needs weights too, which clear its padding.
                is_weighted = (
                    task.weight_bytes > 0 or column + n * LANES > task.columns or row + 4 > end
                )
                if is_weighted:
                    _fill_weights(task, row, column, n, weights)
                tile = _Tile(4 * n, is_weighted, values, weights, terms, sums)
                # `_apply` is inlined, so a loop with one call is half the code of two calls.
                for is_added in range(2 if task.added >= 0 else 1):
                    _apply(task.added if is_added else task.formula, tile, scalars[0])
                _project(task, row, column, n, terms, by_column_at)
    excess = lane_sum(get(sums, 0))
    squares = lane_sum(get(sums, 1))
    scalars[1 + 2 * part] = excess
    scalars[2 + 2 * part] = squares


def apply_formula(record: int, part: int, worker_id: int) -> None:
    """Replace the model's values by the formula's, in one range of a `_ListTask`'s entries."""
    task = _read_list_task(record)
    batch_size = LIST_BATCH_VECTORS * LANES
    begin = task.size * part // task.parts
    end = task.size * (part + 1) // task.parts

    # The scratch memory holds two vectors of sums, and three tables for a batch.
    sums_at = task.scratch_at + worker_id * LIST_SCRATCH_BYTES
    tables_at = sums_at + 2 * 8 * LANES
    sums = pointer_to(0.0, sums_at)
    values = pointer_to(0.0, tables_at)
    weights = pointer_to(0.0, tables_at + 8 * batch_size)
    terms = pointer_to(0.0, tables_at + 2 * 8 * batch_size)
    scalars = pointer_to(0.0, task.scalars_at)
    model = pointer_to(0.0, task.model_at)
    all_weights = pointer_to(0.0, task.weights_at)

    put(sums, 0, splat(0.0))
    put(sums, 1, splat(0.0))
    for start in range(begin, end, batch_size):
        n = _vectors(min(batch_size, end - start))
        for j in range(n):
            first = start + j * LANES
            count = end - first
            put(values, j, load(pointer_to(0.0, task.values_at), first, count))
            put(weights, j, load(all_weights, first, count) if task.weights_at else ones(count))
            put(terms, j, load(model, first, count))
        # A short last batch needs weights too, which clear its padding.
        is_weighted = task.weights_at != 0 or start + batch_size > end
        tile = _Tile(n, is_weighted, values, weights, terms, sums)
        for is_added in range(2 if task.added >= 0 else 1):
            _apply(task.added if is_added else task.formula, tile, scalars[0])
        for j in range(n):
            store(model, start + j * LANES, end - start - j * LANES, get(terms, j))
    excess = lane_sum(get(sums, 0))
    squares = lane_sum(get(sums, 1))
    scalars[1 + 2 * part] = excess
    scalars[2 + 2 * part] = squares


EXPORTS = (project_formula, apply_formula)
