"""Calls of the compiled loops over lists. `../lists.py` says what each computes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._threads.counts import thread_count
from ..._utils.types import Array
from ..entrywise import is_compiled
from ..formulas import Formula
from ..lists import ListKernel, Term
from .entrywise import formula_numbers
from .products import aligned, operand, scratch
from .sizes import FLAT_SCRATCH, LANES, LINE, round_up
from .toolchain import functions
from .workers import workers

# Rows that are gathered, times their vectors, to repay giving work to another thread.
_WORK_PER_THREAD = 2**14


def _threads(work: int) -> int:
    return min(work // _WORK_PER_THREAD, thread_count()) if work >= 2 * _WORK_PER_THREAD else 1


def _address(array: Array | None) -> int:
    return operand(array, 0)[0]


class CompiledLists(ListKernel):
    """For doubles and 32-bit indices, all contiguous."""

    def table(self, rows: Array) -> Array:
        rows = np.ascontiguousarray(rows)
        table = aligned(np.empty, rows.shape[1], round_up(len(rows), LANES))
        functions.fill_table(rows, table)
        return table

    def factor(self, table: Array, width: int) -> Array:
        rows = np.empty((width, len(table)))
        functions.read_table(table, rows)
        return rows

    def add_up(
        self,
        terms: Sequence[Term],
        values: Array | None,
        target: Array | None,
        count: int,
        size: int,
    ) -> Array:
        width = terms[0][0].shape[1]
        # Each thread has a table of its own, which must be worth clearing and adding.
        parts = min(
            _threads(count * (len(terms) + 1) * width // LANES), max(count // (2 * size), 1)
        )
        out = aligned(np.empty, parts, size, width)
        self._run("add_up", terms, (_address(values), _address(target), size), out, count, parts)
        for part in out[1:]:
            out[0] += part
        return out[0]

    def model_values(self, terms: Sequence[Term], count: int) -> Array:
        out, work = np.empty(count), count * len(terms) * terms[0][0].shape[1] // LANES
        self._run("model_values", terms, (0, 0, 0), out, count, _threads(work))
        return out

    def _run(
        self,
        task: str,
        terms: Sequence[Term],
        own: Sequence[int],
        out: Array,
        count: int,
        parts: int,
    ) -> None:
        # The fields of a `list_loops._Task`.
        record = [count, parts, len(terms), terms[0][0].shape[1] // LANES, *own, _address(out)]
        memory = scratch.of_size(LINE * (len(terms) + 1) * parts)
        record.append(_address(memory))
        record += (_address(array) for term in terms for array in term)
        workers.run(task, record, parts, parts)

    def apply(
        self, formula: Formula, values: Array, weights: Array | None, model: Array
    ) -> tuple[float, float]:
        if not is_compiled("numba", formula):
            return super().apply(formula, values, weights, model)
        parts = _threads(len(values))
        numbers, memory = (
            np.full(1 + 2 * parts, formula.parameter),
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
