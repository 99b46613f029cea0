"""The compiled twin of `../lists.py`, which defines the terms and says what each method computes.

The loops are in `source/list_loops.py`. The rows of a table are padded to whole vectors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._threads.counts import threads_for
from ..._utils.buffers import MAX_KEPT_BYTES, MIN_BYTES, temporary
from ..._utils.memo import Memo
from ..._utils.types import Array
from ..choice import ALWAYS_COMPILED
from ..entrywise import is_compiled
from ..formulas import Formula
from ..grams import sorted_by_index
from ..lists import ListKernel, Term
from .entrywise import formula_indices
from .products import address_or_zero, aligned, scratch
from .sizes import BAND_ROWS, CACHE_LINE, LANES, LIST_SCRATCH_BYTES, round_up
from .toolchain import functions
from .workers import workers

# The number of gathered vectors that repays giving work to another thread.
_WORK_PER_THREAD = 2**14
# A list is sorted into bands only for a mode at least this long, with at most so many entries for
# each index. The mode's table would then outgrow the cache, and take more memory than the copy.
_MIN_BANDED_LENGTH = 4 * BAND_ROWS
_MAX_BANDED_ENTRIES_PER_INDEX = 8


class _Bands(NamedTuple):
    """A list sorted into bands of `BAND_ROWS` indices of the target mode."""

    # The length of the target mode.
    size: int
    # The permutation that sorts the entries, and the edges of the bands among the sorted entries.
    order: Array
    starts: Array
    # The sorted entries' indices in the target mode, and in each other mode.
    target: Array
    others: list[Array]
    # Keeps the sorted copy of the values that were given last.
    memo: Memo


def _threads(work: int) -> int:
    return threads_for(work // _WORK_PER_THREAD)


def _id_or_zero(array: Array | None) -> int:
    """An optional array as an `ArrayObject` in a record. The caller must keep it alive."""
    return 0 if array is None else id(array)


def _new_table(*shape: int) -> Array:
    """Uninitialised doubles, aligned to a cache line. A pooled `temporary` is aligned already."""
    if MIN_BYTES <= 8 * math.prod(shape) <= MAX_KEPT_BYTES:
        return temporary(shape)
    return aligned(np.empty, *shape)


class CompiledLists(ListKernel):
    """The compiled operations on lists, for contiguous doubles and 32-bit indices."""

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
        self._run("multiply_rows", terms, out, count, threads, threads)
        return out

    def add_up(
        self, terms: Sequence[Term], values: Array | None, target: Array, size: int
    ) -> Array:
        count = len(target)
        width = terms[0][0].shape[1]
        threads = _threads(count * (len(terms) + 1) * width // LANES)
        # Each part has its own table, and needs enough entries to repay clearing and adding it.
        parts = min(threads, max(count // (2 * size), 1))
        out = _new_table(parts, size, width)
        scatter_fields = _id_or_zero(values), id(target), size
        self._run("add_up", terms, out, count, parts, parts, scatter_fields)
        total = out[0]
        for part in range(1, parts):
            total += out[part]
        return total

    def bands(self, target: Array, size: int, others: Sequence[Array]) -> _Bands | None:
        if size < _MIN_BANDED_LENGTH or len(target) > _MAX_BANDED_ENTRIES_PER_INDEX * size:
            return None
        n_bands = -(-size // BAND_ROWS)
        order, starts = sorted_by_index(target // BAND_ROWS, n_bands)
        others = [index.take(order) for index in others]
        return _Bands(size, order, starts.astype(np.int64), target.take(order), others, Memo())

    def add_up_in_bands(
        self, bands: _Bands, tables: Sequence[Array], values: Array | None, rank: int
    ) -> Array:
        if values is not None:
            values = bands.memo.get("values", [values], values.take, bands.order)
        out = temporary((rank, bands.size))
        width = tables[0].shape[1]
        count = len(bands.order)
        threads = _threads((bands.size + count * len(tables)) * width // LANES)
        band_tables = _new_table(threads, BAND_ROWS, width)
        terms = list(zip(tables, bands.others, strict=True))
        n_bands = len(bands.starts) - 1
        scatter_fields = _id_or_zero(values), id(bands.target), bands.size
        band_fields = id(bands.starts), rank, id(band_tables)
        self._run("add_up_band", terms, out, count, n_bands, threads, scatter_fields, band_fields)
        return out

    def model_values(self, terms: Sequence[Term], count: int) -> Array:
        out = np.empty(count)
        width = terms[0][0].shape[1]
        threads = _threads(count * len(terms) * width // LANES)
        self._run("model_values", terms, out, count, threads, threads)
        return out

    def _run(
        self,
        task: str,
        terms: Sequence[Term],
        out: Array,
        count: int,
        parts: int,
        threads: int,
        scatter_fields: Sequence[int] = (0, 0, 0),
        band_fields: Sequence[int] = (0, 0, 0),
    ) -> None:
        """Run a function of `list_loops.py` over `count` entries, with a `list_loops._Task`.

        The scatter fields are `values_at`, `target_at` and `size`. The band fields are `starts_at`,
        `rank` and `bands_at`.
        """
        memory = scratch.of_size(CACHE_LINE * (len(terms) + 1) * threads)
        vectors = terms[0][0].shape[1] // LANES
        record = [count, parts, len(terms), vectors, *scatter_fields]
        record += id(out), id(memory), *band_fields
        for table, indices in terms:
            record += id(table), _id_or_zero(indices)
        workers.run(task, record, parts, threads)

    def apply(
        self, formula: Formula, values: Array, weights: Array | None, model: Array
    ) -> tuple[float, float]:
        if not is_compiled(ALWAYS_COMPILED, formula):
            return super().apply(formula, values, weights, model)
        parts = _threads(len(values))
        # The formula's parameter, followed by room for each part's excess and sum of squares.
        scalars = np.full(1 + 2 * parts, formula.parameter, float)
        memory = scratch.of_size(parts * LIST_SCRATCH_BYTES + CACHE_LINE)
        # The fields of an `entry_loops._ListTask`.
        record = (
            len(values),
            parts,
            *map(address_or_zero, (values, weights, model)),
            *formula_indices(formula),
            functions.address(scalars),
            round_up(functions.address(memory), CACHE_LINE),
        )
        workers.run("apply_formula", record, parts, parts)
        sums = scalars.tolist()
        return sum(sums[1::2]), sum(sums[2::2])
