"""The compiled `Kernel`, and the helpers for memory and addresses that all its callers share.

The loops of a product are in `source/product_tasks.py` and `source/walk.py`.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

import numpy as np
from numpy import ascontiguousarray as contiguous

from ..._utils.types import Array
from ..cuts import Cuts, Product
from .blocking import blocking_for
from .sizes import CACHE_LINE, LANES
from .toolchain import functions
from .workers import address_of, workers

# The number of multiplications that repays giving work to another thread.
WORK_PER_THREAD = 2**18

_MAX_KEPT_BYTES = 2**22
# The function of `walk.py` for each size of float.
_WALKS = {4: "walk_float32", 8: "walk_float64"}


class _Scratch(threading.local):
    """Scratch memory that each calling thread keeps, since fresh pages are slow to touch."""

    memory: Array = np.empty(0, np.uint8)

    def of_size(self, size: int) -> Array:
        """At least this many bytes, which the thread's next call may hand out again."""
        memory = self.memory if size <= self.memory.size else np.empty(size, np.uint8)
        if size <= _MAX_KEPT_BYTES:
            self.memory = memory
        return memory


scratch = _Scratch()


def aligned(allocate: Callable[[int], Array], *shape: int) -> Array:
    """An array of doubles from `numpy.empty` or `numpy.zeros`, aligned to a cache line."""
    size = math.prod(shape)
    memory = allocate(size + LANES)
    skip = -functions.address(memory) % CACHE_LINE // 8
    return memory[skip : skip + size].reshape(shape)


def can_share() -> bool:
    """Always True, since compiled code starts no threads that could compete with ours."""
    return True


def multiply(product: Product, cuts: Cuts) -> float:
    """Fill the product's outputs, and return the sum of squares if it asks for one, or else 0."""
    stack, left, left_out, right, right_out, wants_squares, observed = product
    table, left_terms, _, threads = cuts
    count, rows, columns = stack.shape
    itemsize = left_out.itemsize
    left_rank = left_out.shape[1]
    right_rank = right_out.shape[1]
    staged = observed is not None
    part_rows = rows // left_terms
    blocking = blocking_for(count, part_rows, columns, left_rank, right_rank, itemsize, staged)
    memory = scratch.of_size(threads * blocking.scratch_bytes + CACHE_LINE)
    squares = np.empty(len(table)) if wants_squares else None
    # A boolean stack, whose entries are narrower than floats, is passed only as `observed`.
    values = None if stack.itemsize < itemsize else stack
    arrays = values, observed, left, left_out, right, right_out, table, squares, memory
    ids = [0 if array is None else id(array) for array in arrays]
    # The fields of a `product_tasks._Product`.
    record = (address_of(_WALKS[itemsize]), *ids, *blocking)
    workers.run("multiply", record, len(table), threads)
    return 0.0 if squares is None else sum(squares.tolist())


def contract_axis(values: Array, factor: Array, threads: int) -> Array:
    """out[r, p, s] = Σ_c values[r, p, c, s] · factor[r, c], for doubles."""
    rank, before, _, after = values.shape
    values = contiguous(values)
    factor = contiguous(factor)
    out = np.empty((rank, before, after))
    if threads == 1:
        functions.contract_axis(values, factor, out)
    else:
        workers.run("contract_component", (id(values), id(factor), id(out)), rank, threads)
    return out


def address_or_zero(array: Array | None) -> int:
    """The address of an array's data, or 0 for None. The caller must keep the array alive."""
    return 0 if array is None else functions.address(array)


def address_and_strides(array: Array | None, n_strides: int) -> tuple[int, ...]:
    """The address of an array's data and its first strides in bytes, or all zeros for None."""
    if array is None:
        return (0,) * (n_strides + 1)
    return (functions.address(array), *array.strides[:n_strides])
