"""Calls of the compiled loops over lists. `../lists.py` says what each computes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._threads.counts import threads_for
from ..._utils.buffers import MAX_KEPT_BYTES, MIN_BYTES, temporary
from ..._utils.memo import Memo
from ..._utils.types import Array
from ..entrywise import is_compiled
from ..formulas import Formula
from ..grams import sorted_by_index
from ..lists import ListKernel, Term
from .entrywise import formula_numbers
from .products import aligned, operand, scratch
from .sizes import BAND_ROWS, FLAT_SCRATCH, LANES, LINE, round_up
from .toolchain import functions
from .workers import workers

# Rows that are gathered, times their vectors, to repay giving work to another thread.
_WORK_PER_THREAD = 2**14
_LONG_MODE, _ENTRIES_PER_ROW = 4 * BAND_ROWS, 8


class _Bands(NamedTuple):
    """A list in the order of the bands of one mode."""

    size: int
    order: Array
    starts: Array
    target: Array
    others: list[Array]
    memo: Memo


def _threads(work: int) -> int:
    return threads_for(work // _WORK_PER_THREAD)


def _address(array: Array | None) -> int:
    return operand(array, 0)[0]


def _object(array: Array | None) -> int:
    """The array as compiled code takes it. Keep it alive meanwhile."""
    return 0 if array is None else id(array)


def _new_table(*shape: int) -> Array:
    """Doubles that begin with a line of the cache, as a large `temporary` does by itself."""
    if MIN_BYTES <= 8 * math.prod(shape) <= MAX_KEPT_BYTES:
        return temporary(shape)
    return aligned(np.empty, *shape)


class CompiledLists(ListKernel):
    """For doubles and 32-bit indices, all contiguous."""

    def table(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows)
        table = _new_table(rows.shape[1], round_up(len(rows), LANES))
        threads = _threads(table.size // LANES)
        workers.run("fill_table", (id(rows), id(table), threads), threads, threads)
        return table

    def factor(self, table: Array, width: int) -> Array:
        rows = temporary((width, len(table)))
        functions.read_table(table, rows)
        return rows

    def multiply_rows(self, terms: Sequence[Term], count: int) -> Array:
        out = _new_table(count, terms[0][0].shape[1])
        threads = _threads(len(terms) * out.size // LANES)
        self._run("multiply_rows", terms, (0, 0, 0), out, count, threads, threads)
        return out

    def add_up(
        self, terms: Sequence[Term], values: Array | None, target: Array, size: int
    ) -> Array:
        count = len(target)
        width = terms[0][0].shape[1]
        # Each thread has a table of its own, which must be worth clearing and adding.
        threads = _threads(count * (len(terms) + 1) * width // LANES)
        parts = min(threads, count // (2 * size) or 1)
        out = _new_table(parts, size, width)
        self._run("add_up", terms, (_object(values), id(target), size), out, count, parts, parts)
        total = out[0]
        for part in range(1, parts):
            total += out[part]
        return total

    def bands(self, target: Array, size: int, others: Sequence[Array]) -> _Bands | None:
        """A long mode's table outgrows the cache, and takes more memory than the sorted list."""
        if size < _LONG_MODE or len(target) > _ENTRIES_PER_ROW * size:
            return None
        order, starts = sorted_by_index(target // BAND_ROWS, -(-size // BAND_ROWS))
        others = [index.take(order) for index in others]
        return _Bands(size, order, starts.astype(np.int64), target.take(order), others, Memo())

    def add_up_in_bands(
        self, bands: _Bands, tables: Sequence[Array], values: Array | None, rank: int
    ) -> Array:
        if values is not None:
            values = bands.memo.get("values", [values], values.take, bands.order)
        out = temporary((rank, bands.size))
        width = tables[0].shape[1]
        threads = _threads((bands.size + len(bands.order) * len(tables)) * width // LANES)
        room = _new_table(threads, BAND_ROWS, width)
        terms, parts = list(zip(tables, bands.others, strict=True)), len(bands.starts) - 1
        own = _object(values), id(bands.target), bands.size
        sorting = id(bands.starts), rank, id(room)
        self._run("add_up_band", terms, own, out, len(bands.order), parts, threads, sorting)
        return out

    def model_values(self, terms: Sequence[Term], count: int) -> Array:
        out, work = np.empty(count), count * len(terms) * terms[0][0].shape[1] // LANES
        threads = _threads(work)
        self._run("model_values", terms, (0, 0, 0), out, count, threads, threads)
        return out

    def _run(
        self,
        task: str,
        terms: Sequence[Term],
        own: Sequence[int],
        out: Array,
        count: int,
        parts: int,
        threads: int,
        sorting: Sequence[int] = (0, 0, 0),
    ) -> None:
        memory = scratch.of_size(LINE * (len(terms) + 1) * threads)
        vectors = terms[0][0].shape[1] // LANES
        # The fields of a `list_loops._Task`.
        record = [count, parts, len(terms), vectors, *own, id(out), id(memory), *sorting]
        for table, indices in terms:
            record += id(table), _object(indices)
        workers.run(task, record, parts, threads)

    def apply(
        self, formula: Formula, values: Array, weights: Array | None, model: Array
    ) -> tuple[float, float]:
        if not is_compiled("numba", formula):
            return super().apply(formula, values, weights, model)
        parts = _threads(len(values))
        numbers, memory = (
            np.full(1 + 2 * parts, formula.parameter, float),
            scratch.of_size(parts * FLAT_SCRATCH + LINE),
        )
        # The fields of an `entry_loops._FlatTask`.
        record = (
            *(len(values), parts, *map(_address, (values, weights, model))),
            *(*formula_numbers(formula), _address(numbers), round_up(_address(memory), LINE)),
        )
        workers.run("apply_formula", record, parts, parts)
        sums = numbers.tolist()
        return sum(sums[1::2]), sum(sums[2::2])
