"""The products of all modes as one task, in which each thread makes and uses its own projections.

For a middling tensor, taking the steps one by one from Python, and moving their results between
the cores, takes longer than the arithmetic.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple

import numpy as np
from numpy import ascontiguousarray as dense

from ..._threads.counts import threads_for
from ..._utils.types import Array, Rows, Shape
from .blocking import blocking_for
from .products import WORK_PER_THREAD, scratch
from .sizes import LINE, round_up
from .workers import address_of, workers

# The doubles of a part's projections and Khatri-Rao products that stay in the second-level cache,
# and the most that a thread may keep.
_CACHED, _MOST = 2**15, 2**18
# In multiplications for each component: a row or column beyond its entries, and a part.
_EDGE_COST, _PART_COST = 24, 2**12
# The share of a part by which one thread is expected to end later than the others.
_LATENESS = 0.15
# The task must come this near to the arithmetic alone, shared evenly, or save Python's time.
_MOST_LOSS, _PYTHON_COST = 1.35, 2**20


class _Plan(NamedTuple):
    parts: int
    thread_bytes: int
    # The fields of a `product_tasks._AllModes`, from `parts` on.
    fields: tuple[int, ...]
    spans: list[slice]


def all_modes(values: Array, factors: Rows, squares: bool) -> tuple[list[Array], float] | None:
    """For contiguous doubles, or None if their first axis does not divide into good parts."""
    rank = len(factors[0])
    threads = threads_for(2 * rank * values.size // WORK_PER_THREAD)
    if (plan := _plan(values.shape, rank, threads)) is None:
        return None
    parts, thread_bytes, fields, spans = plan
    out, factors = np.zeros((parts, spans[-1].stop + 1)), list(map(dense, factors))
    memory = scratch.of_size(threads * thread_bytes + LINE)
    arrays = id(values), id(out), id(memory)
    record = address_of("walk_float64"), *arrays, squares, *fields, *map(id, factors)
    workers.run("all_modes", record, parts, threads)
    sums = out[0] if parts == 1 else np.add.reduce(out)
    return [sums[span].reshape(rank, -1) for span in spans], sums.item(-1)


@lru_cache(maxsize=256)
def _plan(shape: Shape, rank: int, threads: int) -> _Plan | None:
    counts = {min(threads << doubling, shape[0]) for doubling in range(8)}
    choices = ((parts, split) for parts in counts for split in range(1, len(shape)))
    cost, parts, split = min((_cost(shape, rank, threads, *choice), *choice) for choice in choices)
    if cost > _MOST_LOSS * 2 * rank * math.prod(shape) / threads + _PYTHON_COST:
        return None
    sides = _sides(shape, parts, split)
    blocking = blocking_for(1, *map(math.prod, sides), rank, rank, 8, False)
    lengths = [_length(side) for side in sides]
    thread_bytes = round_up(blocking.scratch_bytes + 16 * rank * sum(lengths), LINE)
    edges = accumulate((rank * size for size in shape), initial=0)
    spans = [slice(*pair) for pair in pairwise(edges)]
    return _Plan(parts, thread_bytes, (parts, split, *lengths, thread_bytes, *blocking), spans)


def _sides(shape: Shape, parts: int, split: int) -> tuple[Shape, Shape]:
    """Of the largest part."""
    return (-(-shape[0] // parts), *shape[1:split]), shape[split:]


def _length(side: Shape) -> int:
    """The Khatri-Rao products from each axis to the last, and a 1."""
    return sum(accumulate(reversed(side), mul, initial=1))


def _cost(shape: Shape, rank: int, threads: int, parts: int, split: int) -> float:
    sides = _sides(shape, parts, split)
    (rows, columns), kept = map(math.prod, sides), 2 * rank * sum(map(_length, sides))
    if kept > _MOST or parts * rank * sum(shape) > _MOST:
        return math.inf
    edges = _EDGE_COST * (rows + columns) * (1 if kept <= _CACHED else 1.5)
    turns = -(-parts // threads) + _LATENESS * (threads > 1)
    return turns * rank * (2 * rows * columns + edges + _PART_COST)
