"""The interface of a kernel: a `Product`, and the `Cuts` that divide it among the threads.

The parts depend only on the shape and the number of threads, and their partial sums are added in
a fixed order. A result therefore has the same bits from run to run.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple, Protocol

import numpy as np

from .._utils.types import Array, Shape

# Where the length allows, rows and columns are cut at multiples of this, so that vectors are full.
_ALIGNMENT = 16
_MAX_PARTS_PER_THREAD = 4
# The stack has at least this many entries for each number in the parts' partial sums.
_MIN_ENTRIES_PER_PARTIAL_SUM = 8


class Cuts(NamedTuple):
    """The parts of a P × J × K stack, and the number of threads that work on them.

    Each row of `table` is a part. It holds the start and the stop along each of the three axes, and
    then the indices of the partial sums of the left and of the right product that the part writes.
    There are `left_terms` and `right_terms` such partial sums.
    """

    table: Array
    left_terms: int
    right_terms: int
    threads: int


@lru_cache(maxsize=256)
def cut(shape: Shape, left_rank: int, right_rank: int, threads: int, work_units: int) -> Cuts:
    """Cut a stack along one axis, into several parts for each thread if that costs little.

    A rank is 0 if that product is not wanted. `work_units` is the work in multiples of the
    kernel's `WORK_PER_THREAD`.
    """
    axis, affordable_cuts = _cheapest_axis(shape, left_rank, right_rank, threads)
    max_parts = _max_parts(shape, axis, left_rank, right_rank)
    threads = min(threads, max_parts)
    parts = min(work_units // 2, affordable_cuts, max_parts)
    parts_per_thread = max(1, min(_MAX_PARTS_PER_THREAD, parts // threads))
    if threads > 1:
        spans = _shrinking_spans(shape[axis], threads, parts_per_thread, aligned=axis > 0)
    else:
        spans = [(0, shape[axis])]

    table = np.zeros((len(spans), 8), np.int64)
    # Every part is whole, except along the axis that is cut.
    table[:, 1:6:2] = shape
    table[:, 2 * axis : 2 * axis + 2] = spans
    threads = min(threads, len(spans))
    # The left product sums over the rows, and the right product over the other two axes.
    if axis == 1:
        table[:, 6] = range(len(spans))
        return Cuts(table, left_terms=len(spans), right_terms=1, threads=threads)
    table[:, 7] = range(len(spans))
    return Cuts(table, left_terms=1, right_terms=len(spans), threads=threads)


def even_spans(length: int, count: int) -> list[slice]:
    """Divide a length into at most `count` slices of nearly equal size."""
    count = min(count, length)
    edges = [length * i // count for i in range(count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def task_part(shape: Shape, parts: int) -> Shape:
    """The shape of the largest part when `compiled/all_modes.py` cuts the first axis into parts."""
    return -(-shape[0] // parts), *shape[1:]


def task_memory(part: Shape, split: int) -> list[int]:
    """The doubles in one component's Khatri-Rao products, left and right of the split.

    For each axis, `compiled/all_modes.py` keeps the product from that axis to the last one of its
    side. Each side also keeps the empty product, which is the number 1.
    """
    sides = part[:split], part[split:]
    return [sum(accumulate(side[::-1], mul, initial=1)) for side in sides]


def _max_parts(shape: Shape, axis: int, left_rank: int, right_rank: int) -> int:
    """The number of parts whose partial sums are still small beside the stack, but at least 2."""
    count, rows, columns = shape
    partial_sum_size = count * columns * left_rank if axis == 1 else rows * right_rank
    by_memory = count * rows * columns // (_MIN_ENTRIES_PER_PARTIAL_SUM * max(partial_sum_size, 1))
    by_length = count if axis == 0 else shape[axis] // _ALIGNMENT
    return max(2, min(by_length, by_memory))


def _cheapest_axis(shape: Shape, left_rank: int, right_rank: int, threads: int) -> tuple[int, int]:
    """The axis to cut, and how many cuts along it would add only 1/32 to the time.

    Among the axes that keep the most threads busy, this is the one whose cuts cost least.
    """
    count, rows, columns = shape
    # The cost of one cut, in units of the time to read an entry. Every cut adds a partial sum, and
    # a cut between columns also interrupts each row.
    costs = {
        1: count * columns * (6 * left_rank + right_rank),
        2: rows * (6 * right_rank + 48 * count) + count * rows * left_rank,
    }
    # Whole matrices can be dealt out only if the threads then get nearly equal work.
    if count >= 4 * threads or count % threads == 0:
        costs[0] = 1 + 6 * rows * right_rank
    busy = {axis: min(threads, _max_parts(shape, axis, left_rank, right_rank)) for axis in costs}
    axis = min(costs, key=lambda axis: (-busy[axis], costs[axis]))
    product_cost = count * rows * columns * max(1, (left_rank + right_rank) // 8)
    return axis, product_cost // (32 * costs[axis])


def _shrinking_spans(
    length: int, threads: int, parts_per_thread: int, aligned: bool
) -> list[tuple[int, int]]:
    """Ranges that halve in length after each round of the threads, which then finish together."""
    sizes = []
    for exponent in reversed(range(parts_per_thread)):
        sizes += [2**exponent] * threads
    total = sum(sizes)
    multiple = _ALIGNMENT if aligned and length > 2 * _ALIGNMENT * total else 1
    edges = {0, length}
    for cumulative in accumulate(sizes[:-1]):
        edge = length * cumulative // total
        edges.add(edge - edge % multiple)
    return list(pairwise(sorted(edges)))


class Product(NamedTuple):
    """A stack of P matrices, each J × K, and the weights that multiply it from either side.

    - With `left` (R × J), the kernel writes partial sums of left @ stack[p], for each p, into
      `left_out` (terms × R × P × K).
    - With `right` (R × P × K), it writes partial sums of Σ_p right[:, p] @ stack[p].T into
      `right_out` (terms × R × J).
    - `squares` also asks for the sum of the squared entries, which needs P = 1.

    The last axis of every array is contiguous.
    """

    stack: Array
    left: Array | None
    left_out: Array
    right: Array | None
    right_out: Array
    squares: bool
    # For the compiled kernel alone: a mask of the stack's shape, outside which entries count as
    # zero. A right product then needs P = 1. A boolean stack must be its own mask.
    observed: Array | None = None


class Kernel(Protocol):
    """A module that computes a `Product`: `blas.py` or `compiled/products.py`."""

    # The number of multiplications that repays giving work to another thread.
    WORK_PER_THREAD: int

    def can_share(self) -> bool:
        """Whether a product may be cut up for our own threads."""

    def multiply(self, product: Product, cuts: Cuts) -> float:
        """Fill the outputs, and return the sum of squares if it is asked for."""
