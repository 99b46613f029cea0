"""The products of all modes as one task, in which each thread makes and uses its own projections.

For a middling tensor, taking the steps one by one from Python, and moving their results between
the cores, takes longer than the arithmetic.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy import ascontiguousarray as dense

from ..._utils.split import matrix_shape
from ..._utils.types import Array, Rows, Shape
from ..cuts import task_memory, task_part
from .blocking import blocking_for
from .products import scratch
from .sizes import LINE, round_up
from .workers import address_of, workers


class _Layout(NamedTuple):
    thread_bytes: int
    # The fields of a `product_tasks._AllModes`, from `parts` on.
    fields: tuple[int, ...]
    # Where each axis has its product in a row of the output.
    spans: list[slice]


def all_modes(
    values: Array, factors: Rows, squares: bool, split: int, parts: int, threads: int
) -> tuple[list[Array], float]:
    """The product for each axis of contiguous doubles, and their sum of squares if asked for."""
    rank = len(factors[0])
    thread_bytes, fields, spans = _layout(values.shape, rank, split, parts)
    factors = list(map(dense, factors))
    out = np.zeros((parts, spans[-1].stop + 1))
    memory = scratch.of_size(threads * thread_bytes + LINE)
    arrays = id(values), id(out), id(memory)
    record = address_of("walk_float64"), *arrays, squares, *fields, *map(id, factors)
    workers.run("all_modes", record, parts, threads)
    sums = out[0] if parts == 1 else np.add.reduce(out)
    return [sums[span].reshape(rank, -1) for span in spans], sums.item(-1)


@lru_cache(maxsize=256)
def _layout(shape: Shape, rank: int, split: int, parts: int) -> _Layout:
    part = task_part(shape, parts)
    blocking = blocking_for(1, *matrix_shape(part, split), rank, rank, 8, False)
    lengths = task_memory(part, split)
    thread_bytes = round_up(blocking.scratch_bytes + 16 * rank * sum(lengths), LINE)
    edges = accumulate((rank * size for size in shape), initial=0)
    spans = [slice(*pair) for pair in pairwise(edges)]
    return _Layout(thread_bytes, (parts, split, *lengths, thread_bytes, *blocking), spans)
