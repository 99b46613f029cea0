"""What a kernel is given: a product, and the parts into which it is cut for the threads.

The parts are fixed by the shape and the thread count, and partial sums are added in order,
so a result has the same bits from run to run.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple, Protocol

import numpy as np

from .._utils.types import Array, Shape

_ALIGNMENT = 16
_PARTS_PER_THREAD = 4
_TERMS_SHARE = 8


class Cuts(NamedTuple):
    """The parts of a P × J × K stack, each a row of `table`.

    A row holds the start and stop along each axis, then which of the `left_terms` partial
    sums of the left product the part writes, and which of the `right_terms`.
    """

    table: Array
    left_terms: int
    right_terms: int
    threads: int


@lru_cache(maxsize=256)
def cut(shape: Shape, left_rank: int, right_rank: int, threads: int, shares: int) -> Cuts:
    """Several parts for each thread, where that costs little, and at most `shares`."""
    axis, cheap_cuts = _cheapest_axis(shape, left_rank, right_rank, threads)
    most = _most_parts(shape, axis, left_rank, right_rank)
    threads, parts = min(threads, most), min(shares // 2, cheap_cuts, most)
    each = max(1, min(_PARTS_PER_THREAD, parts // threads))
    spans = _spans(shape[axis], threads, each, axis > 0) if threads > 1 else [(0, shape[axis])]
    table = np.zeros((len(spans), 8), np.int64)
    table[:, 1:6:2] = shape
    table[:, 2 * axis : 2 * axis + 2] = spans
    table[:, 6 if axis == 1 else 7] = range(len(spans))
    terms = (len(spans), 1) if axis == 1 else (1, len(spans))
    return Cuts(table, *terms, min(threads, len(spans)))


def even_spans(length: int, count: int) -> list[slice]:
    """At most `count` ranges of nearly equal length."""
    count = min(count, length)
    return [slice(*pair) for pair in pairwise(length * i // count for i in range(count + 1))]


def task_part(shape: Shape, parts: int) -> Shape:
    """The largest part of a tensor whose products for all modes are one compiled task."""
    return -(-shape[0] // parts), *shape[1:]


def task_memory(part: Shape, split: int) -> list[int]:
    """The doubles that one component's Khatri-Rao products take in that task, on either side.

    There is a product from each axis to the last one of its side, and a 1.
    """
    return [sum(accumulate(side[::-1], mul, initial=1)) for side in (part[:split], part[split:])]


def _most_parts(shape: Shape, axis: int, left_rank: int, right_rank: int) -> int:
    """As many as keep the partial sums small beside the stack, however many cores there are."""
    count, rows, columns = shape
    term = count * columns * left_rank if axis == 1 else rows * right_rank
    by_length = shape[axis] // _ALIGNMENT if axis else count
    return max(2, min(by_length, count * rows * columns // (_TERMS_SHARE * max(term, 1))))


def _cheapest_axis(shape: Shape, left_rank: int, right_rank: int, threads: int) -> tuple[int, int]:
    """The axis to cut, and how many cuts would add little to the time."""
    count, rows, columns = shape
    # What a cut costs, in the time to read an entry: a partial sum, or a break in each row.
    costs = {
        1: count * columns * (6 * left_rank + right_rank),
        2: rows * (6 * right_rank + 48 * count) + count * rows * left_rank,
    }
    if count >= 4 * threads or count % threads == 0:
        costs[0] = 1 + 6 * rows * right_rank
    busy = {axis: min(threads, _most_parts(shape, axis, left_rank, right_rank)) for axis in costs}
    axis = min(costs, key=lambda axis: (-busy[axis], costs[axis]))
    reads = count * rows * columns * max(1, (left_rank + right_rank) // 8)
    return axis, reads // (32 * costs[axis])


def _spans(length: int, threads: int, each: int, aligned: bool) -> list[tuple[int, int]]:
    # Parts shrink towards the end, so that the threads finish together.
    weights = [2 ** (each - 1 - turn) for turn in range(each) for _ in range(threads)]
    multiple = _ALIGNMENT if aligned and length > 2 * _ALIGNMENT * sum(weights) else 1
    edges = (length * done // sum(weights) for done in accumulate(weights[:-1]))
    return list(pairwise(sorted({0, length, *(edge - edge % multiple for edge in edges)})))


class Product(NamedTuple):
    """A stack of P matrices, J × K, and thin matrices for either side. Rows are contiguous.

    With `left` (R × J), the terms of `left_out` (terms × R × P × K) add up to left @ stack[p]
    for each p. With `right` (R × P × K), those of `right_out` (terms × R × J) add up to
    Σ_p right[:, p] @ stack[p].T, and `squares` asks for the sum of squares of a stack of one.
    """

    stack: Array
    left: Array | None
    left_out: Array
    right: Array | None
    right_out: Array
    squares: bool
    # For the compiled kernel alone: flags like the stack, outside which it counts as zero.
    # A right product then needs a stack of one. A boolean stack is its own flags.
    observed: Array | None = None


class Kernel(Protocol):
    """A module that takes products."""

    # Multiplications that repay giving work to another thread.
    WORK_PER_THREAD: int

    def can_share(self) -> bool:
        """Whether a product may be cut up for our own threads."""

    def multiply(self, product: Product, cuts: Cuts) -> float:
        """Fill the outputs, and return the sum of squares if it is asked for."""
