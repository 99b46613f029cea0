"""Products of the tensor with thin matrices, shared out among threads.

The parts are fixed by the shape and the thread count, and partial sums are added in order,
so a result has the same bits from run to run.
"""

from __future__ import annotations

from functools import lru_cache, partial
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .._types import Array, Shape
from . import blas
from .buffers import empty
from .choice import Kernel, kernel_for
from .pool import run_together
from .threads import serial_blas, thread_count

# Multiplications that repay waking a thread. Reading an entry costs as much as several.
_WORK_PER_THREAD = 2**21
_READ_COST = 6
# Below this many multiplications the time is mostly that of Python.
_SMALL_WORK = 2**18
_ALIGNMENT = 16
_PARTS_PER_THREAD = 3


def project(policy: str, cube: Array, weights: Array) -> Array:
    """Contract the middle axis of a P × C × S array with R × C weights, giving R × P × S."""
    before, _, after = cube.shape
    if policy in ("blas", "small") and cube.size * len(weights) <= _SMALL_WORK:
        return blas.project_small(cube, weights)
    if after == 1 and before > 1:
        return _products(policy, cube[None, :, :, 0], None, weights, False)[1][:, :, None]
    return _products(policy, cube, weights, None, False)[0]


def project_both(
    policy: str, matrix: Array, left: Array, right: Array, squares: bool
) -> tuple[Array, Array, float]:
    """left @ matrix, right @ matrix.T and, if asked for, the matrix's sum of squares."""
    left_out, right_out, total = _products(policy, matrix[None], left, right, squares)
    return left_out[:, 0], right_out, total


def multiply_stacks(first: Array, second: Array) -> Array:
    """first @ second for two stacks of equal length, on threads if they are large."""
    shares = (first.size + second.size) * _READ_COST * 2 // _WORK_PER_THREAD
    if shares < 2 or (threads := min(shares, len(first), thread_count())) == 1:
        return first @ second
    batch = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    out = np.empty((*batch, first.shape[-2], second.shape[-1]), first.dtype)
    spans = [slice(*pair) for pair in pairwise(len(out) * i // threads for i in range(threads + 1))]
    run_together([partial(np.matmul, first[span], second[span], out[span]) for span in spans])
    return out


def _products(
    policy: str, stack: Array, left: Array | None, right: Array | None, squares: bool
) -> tuple[Array, Array, float]:
    stack, dtype = _with_dense_rows(stack), stack.dtype
    left = left if left is None else _with_dense_rows(np.asarray(left, dtype))
    right = right if right is None else _with_dense_rows(np.asarray(right, dtype))
    left_rank, right_rank = 0 if left is None else len(left), 0 if right is None else len(right)
    count, rows, columns = stack.shape
    left_out = empty((left_rank, count, columns), dtype)
    right_out = empty((right_rank, rows), dtype)
    kernel = kernel_for(policy, stack, left_rank or right_rank)

    shares = stack.size * max(left_rank + right_rank, _READ_COST) // _WORK_PER_THREAD
    threads = min(shares, thread_count()) if shares > 1 else 1
    if threads == 1 or (kernel is blas.products and not serial_blas.works()):
        return left_out, right_out, kernel(stack, left, left_out, right, right_out, squares)
    whole = _Part(stack, left, left_out, right, right_out)
    return left_out, right_out, _share_out(kernel, whole, squares, threads, shares)


def _with_dense_rows(array: Array) -> Array:
    if array.flags.aligned and (array.strides[-1] == array.itemsize or array.shape[-1] == 1):
        return array
    return np.array(array, order="C")


class _Part(NamedTuple):
    stack: Array
    left: Array | None
    left_out: Array
    right: Array | None
    right_out: Array

    def cut(self, axis: int, span: slice) -> _Part:
        """A range of the stack along one axis. A result that sums over it gets a new array."""
        stack, left, left_out, right, right_out = self
        if axis == 0:
            return _Part(stack[span], left, left_out[:, span], right, right_out)
        if axis == 1:
            left = left if left is None else left[:, span]
            partial_sum = np.empty_like(left_out) if span.start else left_out
            return _Part(stack[:, span], left, partial_sum, right, right_out[:, span])
        right = right if right is None else right[:, span]
        partial_sum = np.empty_like(right_out) if span.start else right_out
        return _Part(stack[..., span], left, left_out[..., span], right, partial_sum)


def _share_out(kernel: Kernel, whole: _Part, squares: bool, threads: int, shares: int) -> float:
    axis, spans = _spans(
        whole.stack.shape, len(whole.left_out), len(whole.right_out), threads, shares
    )
    parts = [whole.cut(axis, span) for span in spans]
    totals = run_together([partial(kernel, *part, squares) for part in parts], threads)
    for part in parts[1:]:
        if axis == 1:
            np.add(whole.left_out, part.left_out, out=whole.left_out)
        elif axis == 2:
            np.add(whole.right_out, part.right_out, out=whole.right_out)
    return sum(totals)


@lru_cache(maxsize=256)
def _spans(
    shape: Shape, left_rank: int, right_rank: int, threads: int, shares: int
) -> tuple[int, list[slice]]:
    """The axis to cut and the ranges: several for each thread, where that costs little."""
    count, rows, columns = shape
    # What a cut costs, in the time to read an entry: a partial sum, or a break in each row.
    costs = {
        1: count * columns * (6 * left_rank + right_rank),
        2: count * rows * (6 * right_rank + 48),
    }
    axis = 0 if count >= 4 * threads or count % threads == 0 else min(costs, key=costs.__getitem__)
    cheap_cuts = count * rows * columns // (32 * costs.get(axis, 1))
    each = max(1, min(_PARTS_PER_THREAD, shares // (2 * threads), cheap_cuts // threads))
    # Parts shrink towards the end, so that the threads finish together.
    weights = [2 ** (each - 1 - turn) for turn in range(each) for _ in range(threads)]
    length = shape[axis]
    multiple = _ALIGNMENT if axis and length > 4 * _ALIGNMENT * sum(weights) else 1
    edges = {
        length * done // sum(weights) // multiple * multiple for done in accumulate(weights[:-1])
    }
    return axis, [slice(*pair) for pair in pairwise(sorted({0, length, *edges}))]
