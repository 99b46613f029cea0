"""Products on the compiled kernel: describes one as a record, for the workers to walk."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

import numpy as np
from numpy import ascontiguousarray as dense

from ..._utils.types import Array
from ..cuts import Cuts, Product
from .blocking import blocking_for
from .sizes import LANES, LINE
from .toolchain import functions
from .workers import address_of, workers

WORK_PER_THREAD = 2**18

_MOST_KEPT = 2**22
_WALKS = {4: "walk_float32", 8: "walk_float64"}


class _Scratch(threading.local):
    """Memory that a calling thread keeps, since fresh pages are slow to touch."""

    memory: Array = np.empty(0, np.uint8)

    def of_size(self, size: int) -> Array:
        memory = self.memory if size <= self.memory.size else np.empty(size, np.uint8)
        if size <= _MOST_KEPT:
            self.memory = memory
        return memory


scratch = _Scratch()


def aligned(allocate: Callable[[int], Array], *shape: int) -> Array:
    """Doubles from `numpy.empty` or `numpy.zeros` that begin with a line of the cache."""
    size = math.prod(shape)
    memory = allocate(size + LANES)
    skip = -functions.address(memory) % LINE // 8
    return memory[skip : skip + size].reshape(shape)


def can_share() -> bool:
    return True


def multiply(product: Product, cuts: Cuts) -> float:
    """See `Kernel`."""
    stack, left, left_out, right, right_out, wants_squares, observed = product
    (count, rows, columns), item = stack.shape, left_out.itemsize
    table, left_terms, _, threads = cuts
    ranks, staged = (left_out.shape[1], right_out.shape[1]), observed is not None
    blocking = blocking_for(count, rows // left_terms, columns, *ranks, item, staged)
    memory = scratch.of_size(threads * blocking.scratch_bytes + LINE)
    squares = np.empty(len(table)) if wants_squares else None
    values = None if stack.itemsize < item else stack
    # The fields of a `product_tasks._Product`.
    arrays = values, observed, left, left_out, right, right_out, table, squares, memory
    record = [0 if array is None else id(array) for array in arrays]
    workers.run("multiply", (address_of(_WALKS[item]), *record, *blocking), len(table), threads)
    return 0.0 if squares is None else sum(squares.tolist())


def contract_axis(values: Array, factor: Array, threads: int) -> Array:
    """See `../products.py`. For doubles."""
    rank, before, _, after = values.shape
    values, factor, out = dense(values), dense(factor), np.empty((rank, before, after))
    if threads == 1:
        functions.contract_axis(values, factor, out)
    else:
        workers.run("contract_rank", (id(values), id(factor), id(out)), rank, threads)
    return out


def operand(array: Array | None, strides: int) -> tuple[int, ...]:
    """The address of an array and its first strides, or zeros. Keep the array alive meanwhile."""
    if array is None:
        return (0,) * (strides + 1)
    return (functions.address(array), *array.strides[:strides])
