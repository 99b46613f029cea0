"""Products on the compiled kernel: describes one as a record, for the workers to walk."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

import numpy as np

from ..._utils.types import Array
from ..cuts import Cuts, Product
from .blocking import LANES, LINE, blocking_for, round_up
from .toolchain import functions
from .workers import workers

WORK_PER_THREAD = 2**19

_MOST_KEPT = 2**22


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
    (count, rows, columns), dtype = product.stack.shape, product.left_out.dtype
    ranks = product.left_out.shape[1], product.right_out.shape[1]
    shape, staged = (count, rows // cuts.left_terms, columns), product.observed is not None
    blocking = blocking_for(*shape, *ranks, dtype.itemsize, staged)
    memory = scratch.of_size(cuts.threads * blocking.scratch_bytes + LINE)
    squares = np.empty(len(cuts.table)) if product.squares else None
    places = (
        *operand(cuts.table, 0),
        *operand(squares, 0),
        round_up(functions.address(memory), LINE),
    )
    # The fields of a `walk.ProductRecord`.
    record = (*_operands(product), *places, *blocking)
    workers.run(f"walk_float{8 * dtype.itemsize}", record, len(cuts.table), cuts.threads)
    return 0.0 if squares is None else float(squares.sum())


def _operands(product: Product) -> tuple[int, ...]:
    stack, left, left_out, right, right_out, _, observed = product
    left_at, term_stride, *left_strides = operand(left_out, 3)
    return (
        *operand(None if stack.dtype.kind == "b" else stack, 2),
        *operand(observed, 2),
        *operand(None if left is None else left[:, None], 2),
        *(left_at, *left_strides),
        *operand(right, 2),
        *operand(right_out, 2),
        term_stride,
    )


def operand(array: Array | None, strides: int) -> tuple[int, ...]:
    """The address of an array and its first strides, or zeros. Keep the array alive meanwhile."""
    if array is None:
        return (0,) * (strides + 1)
    return (functions.address(array), *array.strides[:strides])
