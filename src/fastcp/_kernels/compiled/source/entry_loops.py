"""A formula over a matrix of entries, with the model before it and both projections after it.

A tile of four rows gets the model's values, turns them into the formula's, and goes into the
projections, all within the first-level cache. Each part of the work is a range of rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from numba.extending import register_jitable

from ..sizes import FLAT_SCRATCH, FLAT_VECTORS, LANES
from .addresses import pointer_to, prefetch, record_reader
from .lane_functions import LEASTS, LOSSES, WEIGHTS
from .lanes import (
    four_totals,
    get,
    load,
    load_flags,
    load_singles,
    ones,
    put,
    splat,
    store,
    total,
    where,
)

# The rows whose strips are gone through before the next rows are begun.
_BAND = 64


class _Task(NamedTuple):
    """All arrays are given by their addresses. Those with a column for each column of the
    entries are padded to whole vectors."""

    values_at: int
    values_stride: int
    value_bytes: int
    # Flags or doubles, or 0 bytes for none.
    weights_at: int
    weights_stride: int
    weight_bytes: int
    rows: int
    columns: int
    strip: int
    parts: int
    # The rows of the model's two matrices, and of the two operands and their results.
    rank: int
    width: int
    model_left_at: int
    model_right_at: int
    left_at: int
    right_at: int
    # Either may be 0. Each part has a `by_column` of its own.
    by_row_at: int
    by_column_at: int
    # Places in the three lists of `formulas.py`, end to end. The second may be -1.
    formula: int
    added: int
    numbers_at: int
    scratch_at: int
    scratch_bytes: int


class _Tile(NamedTuple):
    """Four rows of a strip, as tables of vectors. `terms` first holds the model's values."""

    vectors: int
    is_weighted: bool
    values: Any
    weights: Any
    terms: Any
    sums: Any


class _FlatTask(NamedTuple):
    size: int
    parts: int
    values_at: int
    weights_at: int
    model_at: int
    formula: int
    added: int
    numbers_at: int
    scratch_at: int


_read_task, _read_flat_task = record_reader(_Task), record_reader(_FlatTask)


@register_jitable
def _vectors(count: int) -> int:
    return (count + LANES - 1) // LANES


@register_jitable
def _four_rows(task: _Task, matrix_at: int, r: int, row: int) -> Any:
    """Four entries of a row of a left matrix, each in all lanes. The last may repeat."""
    entries, last = pointer_to(0.0, matrix_at + 8 * r * task.rows), task.rows - 1
    a, b, c = entries[row], entries[min(row + 1, last)], entries[min(row + 2, last)]
    return splat(a), splat(b), splat(c), splat(entries[min(row + 3, last)])


@register_jitable(forceinline=True)
def _fill_model(task: _Task, row: int, column: int, n: int, spare: Any, tile: Any) -> None:
    for r in range(task.rank):
        for k in range(4):
            at = r * task.rows + min(row + k, task.rows - 1)
            spare[4 * r + k] = pointer_to(0.0, task.model_left_at)[at]
    right, step = pointer_to(0.0, task.model_right_at + 8 * column), _vectors(task.columns)
    for j in range(0, n, 2):
        # Eight sums, so that no addition has to wait for the last.
        a = b = c = d = e = f = g = h = splat(0.0)
        k = min(j + 1, n - 1)
        for r in range(task.rank):
            this, that = get(right, r * step + j), get(right, r * step + k)
            s, t, u, v = spare[4 * r], spare[4 * r + 1], spare[4 * r + 2], spare[4 * r + 3]
            a, b, c, d = a + s * this, b + t * this, c + u * this, d + v * this
            e, f, g, h = e + s * that, f + t * that, g + u * that, h + v * that
        _put_column(tile, n, j, a, b, c, d)
        _put_column(tile, n, k, e, f, g, h)
        ahead = task.values_at + row * task.values_stride + (column + j * LANES) * task.value_bytes
        for line in range(4, 8):
            prefetch(ahead + line * task.values_stride)
            prefetch(ahead + line * task.values_stride + LANES * task.value_bytes)


@register_jitable(forceinline=True)
def _put_column(tile: Any, n: int, j: int, a: Any, b: Any, c: Any, d: Any) -> None:
    put(tile, j, a)
    put(tile, n + j, b)
    put(tile, 2 * n + j, c)
    put(tile, 3 * n + j, d)


@register_jitable(forceinline=True)
def _fill_values(task: _Task, row: int, column: int, n: int, values: Any) -> None:
    for k in range(4):
        start = task.values_at + min(row + k, task.rows - 1) * task.values_stride
        for j in range(n):
            at = column + j * LANES
            if task.value_bytes == 8:
                put(values, k * n + j, load(pointer_to(0.0, start), at, task.columns - at))
            else:
                put(values, k * n + j, load_singles(start + 4 * at, task.columns - at))


@register_jitable(forceinline=True)
def _fill_weights(task: _Task, row: int, column: int, n: int, weights: Any) -> None:
    """Zero beyond the last row and column."""
    for k in range(4):
        start = task.weights_at + (row + k) * task.weights_stride
        for j in range(n):
            at = column + j * LANES
            count = task.columns - at if row + k < task.rows else 0
            if task.weight_bytes == 1:
                weight = load_flags(start + at, count)
            else:
                weight = (
                    load(pointer_to(0.0, start), at, count) if task.weight_bytes else ones(count)
                )
            put(weights, k * n + j, weight)


@register_jitable(forceinline=True)
def _weighted(value: Any, weights: Any, j: int) -> Any:
    # A formula need not be finite in the holes.
    return where(get(weights, j), get(weights, j) * value, splat(0.0))


def _loss_loop(function: Any) -> Any:
    def loop(tile: _Tile, p: float) -> None:
        excesses, squares = get(tile.sums, 0), get(tile.sums, 1)
        for j in range(tile.vectors):
            y = get(tile.values, j)
            excess, slope, expected = function(y, get(tile.terms, j), p)
            error = y - expected
            if tile.is_weighted:
                excess, slope = (
                    _weighted(excess, tile.weights, j),
                    _weighted(slope, tile.weights, j),
                )
                error = where(get(tile.weights, j), error, splat(0.0))
            excesses, squares = excesses + excess, squares + error * error
            put(tile.terms, j, slope)
        put(tile.sums, 0, excesses)
        put(tile.sums, 1, squares)

    return register_jitable(loop)


def _weight_loop(function: Any) -> Any:
    def loop(tile: _Tile, p: float) -> None:
        for j in range(tile.vectors):
            term = function(get(tile.values, j), get(tile.terms, j), p)
            put(tile.terms, j, _weighted(term, tile.weights, j) if tile.is_weighted else term)

    return register_jitable(loop)


def _least_loop(function: Any) -> Any:
    def loop(tile: _Tile, p: float) -> None:
        for j in range(tile.vectors):
            least = function(get(tile.values, j), p)
            least = _weighted(least, tile.weights, j) if tile.is_weighted else least
            put(tile.sums, 0, get(tile.sums, 0) + least)

    return register_jitable(loop)


def _by_number(loops: Sequence[Any], first: int = 0) -> Any:
    """A function that runs the loop at a given place in the list."""
    if len(loops) == 1:
        (only,) = loops
        return register_jitable(forceinline=True)(lambda number, tile, p: only(tile, p))
    middle = first + len(loops) // 2
    lower, upper = (
        _by_number(loops[: middle - first], first),
        _by_number(loops[middle - first :], middle),
    )

    def run(number: int, tile: _Tile, p: float) -> None:
        if number < middle:
            lower(number, tile, p)
        else:
            upper(number, tile, p)

    return register_jitable(forceinline=True)(run)


_apply = _by_number(
    [*map(_loss_loop, LOSSES), *map(_weight_loop, WEIGHTS), *map(_least_loop, LEASTS)]
)


@register_jitable(forceinline=True)
def _project(task: _Task, row: int, column: int, n: int, tile: Any, own_at: int) -> None:
    step, zero = 8 * LANES * _vectors(task.columns), splat(0.0)
    for r in range(task.width):
        right = pointer_to(0.0, task.right_at + r * step + 8 * column)
        out = pointer_to(0.0, own_at + r * step + 8 * column)
        first, second, third, fourth = _four_rows(task, task.left_at, r, row)
        a = b = c = d = zero
        for j in range(n):
            s, t = get(tile, j), get(tile, n + j)
            u, v = get(tile, 2 * n + j), get(tile, 3 * n + j)
            if task.by_row_at:
                entry = get(right, j)
                a, b, c, d = a + s * entry, b + t * entry, c + u * entry, d + v * entry
            if task.by_column_at:
                put(out, j, get(out, j) + first * s + second * t + third * u + fourth * v)
        if task.by_row_at:
            sums, count = pointer_to(0.0, task.by_row_at), min(task.rows - row, 4)
            before = load(sums, r * task.rows + row, count) if column else zero
            store(sums, r * task.rows + row, count, before + four_totals(a, b, c, d))


def project_formula(record: int, part: int, worker_id: int) -> None:
    task = _read_task(record)
    # Parts begin at multiples of eight rows, so that few lines of `by_row` are shared.
    groups = _vectors(task.rows)
    begin = LANES * (groups * part // task.parts)
    end = min(LANES * (groups * (part + 1) // task.parts), task.rows)
    sums_at = task.scratch_at + worker_id * task.scratch_bytes
    tile_at, tile_bytes = sums_at + 2 * 8 * LANES, 4 * 8 * task.strip
    sums, terms = pointer_to(0.0, sums_at), pointer_to(0.0, tile_at)
    values, weights = (
        pointer_to(0.0, tile_at + tile_bytes),
        pointer_to(0.0, tile_at + 2 * tile_bytes),
    )
    spare, numbers = pointer_to(0.0, tile_at + 3 * tile_bytes), pointer_to(0.0, task.numbers_at)
    own_at = task.by_column_at + part * task.width * 8 * LANES * _vectors(task.columns)
    put(sums, 0, splat(0.0))
    put(sums, 1, splat(0.0))
    for band in range(begin, end, _BAND):
        for column in range(0, task.columns, task.strip):
            n = _vectors(min(task.strip, task.columns - column))
            for row in range(band, min(band + _BAND, end), 4):
                _fill_model(task, row, column, n, spare, terms)
                _fill_values(task, row, column, n, values)
                is_weighted = (
                    task.weight_bytes > 0 or column + n * LANES > task.columns or row + 4 > end
                )
                if is_weighted:
                    _fill_weights(task, row, column, n, weights)
                tile = _Tile(4 * n, is_weighted, values, weights, terms, sums)
                for turn in range(2 if task.added >= 0 else 1):
                    _apply(task.added if turn else task.formula, tile, numbers[0])
                _project(task, row, column, n, terms, own_at)
    numbers[1 + 2 * part], numbers[2 + 2 * part] = total(get(sums, 0)), total(get(sums, 1))


def apply_formula(record: int, part: int, worker_id: int) -> None:
    """The formula alone, over a list of entries whose model values it replaces."""
    task, step = _read_flat_task(record), FLAT_VECTORS * LANES
    begin, end = task.size * part // task.parts, task.size * (part + 1) // task.parts
    sums_at = task.scratch_at + worker_id * FLAT_SCRATCH
    sums, values = pointer_to(0.0, sums_at), pointer_to(0.0, sums_at + 16 * LANES)
    weights = pointer_to(0.0, sums_at + 16 * LANES + 8 * step)
    terms, numbers = (
        pointer_to(0.0, sums_at + 16 * LANES + 16 * step),
        pointer_to(0.0, task.numbers_at),
    )
    model, given = pointer_to(0.0, task.model_at), pointer_to(0.0, task.weights_at)
    put(sums, 0, splat(0.0))
    put(sums, 1, splat(0.0))
    for start in range(begin, end, step):
        n = _vectors(min(step, end - start))
        for j in range(n):
            at = start + j * LANES
            put(values, j, load(pointer_to(0.0, task.values_at), at, end - at))
            put(weights, j, load(given, at, end - at) if task.weights_at else ones(end - at))
            put(terms, j, load(model, at, end - at))
        tile = _Tile(n, task.weights_at != 0 or start + step > end, values, weights, terms, sums)
        for turn in range(2 if task.added >= 0 else 1):
            _apply(task.added if turn else task.formula, tile, numbers[0])
        for j in range(n):
            store(model, start + j * LANES, end - start - j * LANES, get(terms, j))
    numbers[1 + 2 * part], numbers[2 + 2 * part] = total(get(sums, 0)), total(get(sums, 1))


EXPORTS = (project_formula, apply_formula)
