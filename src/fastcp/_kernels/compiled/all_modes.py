"""The MTTKRP of every mode as one compiled task. See `all_modes` in `source/product_tasks.py`.

Each part is a range of the first axis, for which one thread makes and uses its own projections: the
products of the unfolding with the Khatri-Rao products of its row axes and of its column axes.
For a tensor of medium size, calling each step from Python and moving its result between the cores
would take longer than the arithmetic.
"""

from __future__ import annotations

from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from numpy import ascontiguousarray as contiguous

from ..._utils.split import matrix_shape
from ..._utils.types import Array, Rows, Shape
from ..cuts import task_memory, task_part
from .blocking import blocking_for
from .products import scratch
from .sizes import CACHE_LINE, round_up
from .workers import address_of, workers


class _Layout(NamedTuple):
    """What a task needs that depends only on its sizes."""

    # The scratch memory of each thread.
    thread_bytes: int
    # The fields of a `product_tasks._AllModes`, from `parts` on.
    fields: tuple[int, ...]
    # Where each axis has its MTTKRP in a row of the output.
    spans: list[slice]


def all_modes(
    values: Array, factors: Rows, squares: bool, split: int, parts: int, threads: int
) -> tuple[list[Array], float]:
    """The R × I MTTKRP of each axis, and the tensor's sum of squares if `squares`, or else 0.

    `values` are contiguous doubles. The first `split` axes form the rows of the unfolding.
    `factors` are R × I, in the order of the axes. The first axis is cut into `parts` ranges.
    """
    rank = len(factors[0])
    thread_bytes, fields, spans = _layout(values.shape, rank, split, parts)
    factors = list(map(contiguous, factors))
    # Each part has a row for its products, end to end, followed by its sum of squares.
    out = np.zeros((parts, spans[-1].stop + 1))
    memory = scratch.of_size(threads * thread_bytes + CACHE_LINE)
    # The record is the task's arguments, as integers. An array is passed as its `id`, the address
    # of the Python object, from which the compiled code reads its data and shape.
    arrays = id(values), id(out), id(memory)
    record = (address_of("walk_float64"), *arrays, squares, *fields, *map(id, factors))
    workers.run("all_modes", record, parts, threads)
    sums = out[0] if parts == 1 else np.add.reduce(out)
    products = [sums[span].reshape(rank, -1) for span in spans]
    return products, sums.item(-1)


@lru_cache(maxsize=256)
def _layout(shape: Shape, rank: int, split: int, parts: int) -> _Layout:
    part = task_part(shape, parts)
    rows, columns = matrix_shape(part, split)
    blocking = blocking_for(1, rows, columns, rank, rank, itemsize=8, staged=False)
    lengths = task_memory(part, split)
    # The projections take as many doubles as the Khatri-Rao products.
    doubles = 2 * rank * sum(lengths)
    thread_bytes = round_up(blocking.scratch_bytes + 8 * doubles, CACHE_LINE)
    edges = accumulate((rank * size for size in shape), initial=0)
    spans = [slice(start, stop) for start, stop in pairwise(edges)]
    return _Layout(thread_bytes, (parts, split, *lengths, thread_bytes, *blocking), spans)
