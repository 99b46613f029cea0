"""The Numba kernel: describes a product for the crew to walk. Importing this imports Numba."""

from __future__ import annotations

import threading
from array import array
from functools import cache
from typing import Any

import numpy as np

from .._types import Array
from . import walk
from .addresses import operand
from .blocking import LINE, blocking_for, round_up
from .compiling import compile_task
from .crew import crew
from .cuts import Cuts
from .kernel import Product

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


_scratch = _Scratch()


def can_share() -> bool:
    return True


def multiply(product: Product, cuts: Cuts) -> float:
    """See `Kernel`."""
    stack, left, left_out, right, right_out, want_squares, observed = product
    ranks, rows = (left_out.shape[1], right_out.shape[1]), stack.shape[1] // cuts.left_terms
    blocking = blocking_for(
        len(stack), rows, stack.shape[2], *ranks, left_out.itemsize, observed is not None
    )
    scratch = _scratch.of_size(cuts.threads * blocking.scratch_bytes + LINE)
    squares = np.empty(len(cuts.table)) if want_squares else None
    left_at, term_stride, *left_strides = operand(left_out, 3)
    # The fields of a `walk.Job`.
    job = array(
        "q",
        (
            *operand(None if stack.dtype.kind == "b" else stack, 2),
            *operand(observed, 2),
            *(*operand(left, 1), 0),
            *(left_at, *left_strides, term_stride),
            *operand(right, 2),
            *operand(right_out, 2),
            *operand(cuts.table, 0),
            *operand(squares, 0),
            round_up(scratch.ctypes.data, LINE),
            *blocking,
        ),
    )
    crew.run(compiled(left_out.dtype).address, job.buffer_info()[0], len(cuts.table), cuts.threads)
    return 0.0 if squares is None else float(squares.sum())


@cache
def compiled(dtype: np.dtype[Any]) -> Any:
    return compile_task(walk.walk_float32 if dtype.itemsize == 4 else walk.walk_float64)
