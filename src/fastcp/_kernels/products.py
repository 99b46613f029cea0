"""Products of the tensor with thin matrices of weights.

Each function picks a kernel under the `policy` of `choice.py`, and a number of threads.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._threads.counts import threads_for
from .._threads.pool import run_together
from .._utils.buffers import temporary
from .._utils.types import Array
from . import blas
from .choice import ALWAYS_COMPILED, compiled_products, kernel_for, uses_compiled
from .cuts import Product, cut, even_spans

# Reading an entry costs as much as this many multiplications.
_READ_COST = 6
# Below this many multiplications the time is mostly that of Python.
_SMALL_WORK = 2**17
# The number of entries in a projection that repays another thread of the compiled kernel.
_ENTRIES_PER_THREAD = 2**14
_DOUBLE = np.dtype(float)


def contract_middle(
    policy: str, cube: Array, weights: Array, observed: Array | None = None
) -> Array:
    """Contract the middle axis of a P × C × S array with R × C weights, giving R × P × S.

    A mask of the `observed` entries needs the compiled kernel, which treats the other entries as
    zeros without a copy of the cube. If the cube is that mask itself, its entries count as ones.
    """
    before, _, after = cube.shape
    if observed is not None:
        policy = ALWAYS_COMPILED
    elif policy != ALWAYS_COMPILED and cube.size * len(weights) <= _SMALL_WORK:
        return blas.contract_small(cube, weights)
    if after == 1 and before > 1:
        # The cube is a P × C matrix, so one right product replaces P left products with a column.
        mask = None if observed is None else observed[None, :, :, 0]
        _, product, _ = _products(policy, cube[None, :, :, 0], None, weights, False, mask)
        return product[:, :, None]
    product, _, _ = _products(policy, cube, weights, None, False, observed)
    return product


def contract_ends(policy: str, cube: Array, weights: Array) -> Array:
    """Contract the outer axes of a P × C × S array with R × PS weights, giving R × C."""
    _, product, _ = _products(policy, cube, None, weights, False)
    return product


def project_both(
    policy: str, matrix: Array, left: Array, right: Array, squares: bool
) -> tuple[Array, Array, float]:
    """left @ matrix, right @ matrix.T, and the matrix's sum of squares if `squares`, or else 0."""
    if policy != ALWAYS_COMPILED and matrix.size * len(left) <= _SMALL_WORK:
        total = blas.sum_of_squares(matrix) if squares else 0.0
        return left @ matrix, right @ matrix.T, total
    left_out, right_out, total = _products(policy, matrix[None], left, right, squares)
    return left_out[:, 0], right_out, total


def contract_axis(policy: str, values: Array, factor: Array) -> Array:
    """out[r, p, s] = Σ_c values[r, p, c, s] · factor[r, c]: one more axis of a projection."""
    rank, before, _, after = values.shape
    if values.dtype == _DOUBLE and uses_compiled(policy, _DOUBLE):
        threads = threads_for(values.size // _ENTRIES_PER_THREAD)
        return compiled_products().contract_axis(values, factor, threads)
    if after == 1:
        return _multiply_stacks(values[..., 0], factor[:, :, None])
    if before == 1:
        return _multiply_stacks(factor[:, None], values[:, 0])
    return _multiply_stacks(factor[:, None, None], values).reshape(rank, before, after)


def _multiply_stacks(first: Array, second: Array) -> Array:
    """first @ second for two stacks of equal length, on threads if they are large."""
    work_units = (first.size + second.size) * _READ_COST * 2 // blas.WORK_PER_THREAD
    threads = threads_for(min(work_units, len(first))) if work_units > 1 else 1
    if threads == 1:
        return first @ second
    batch = np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    out = temporary((*batch, first.shape[-2], second.shape[-1]), first.dtype)
    spans = even_spans(len(out), threads)
    run_together([partial(np.matmul, first[span], second[span], out[span]) for span in spans])
    return out


def _products(
    policy: str,
    stack: Array,
    left: Array | None,
    right: Array | None,
    squares: bool,
    observed: Array | None = None,
) -> tuple[Array, Array, float]:
    """Compute a `Product`: the left product R × P × K, the right product R × J, and the squares.

    The result of a side without weights is empty.
    """
    stack = _with_contiguous_rows(stack)
    # A mask gives Gram matrices, which are solved with and so need double precision.
    dtype = np.dtype(np.float64) if stack.dtype.kind == "b" else stack.dtype
    if observed is not None:
        observed = _with_contiguous_rows(observed)
    count, rows, columns = stack.shape
    left_rank = right_rank = 0
    if left is not None:
        left_rank = len(left)
        left = _with_contiguous_rows(np.asarray(left, dtype))
    if right is not None:
        right_rank = len(right)
        right = _with_contiguous_rows(np.asarray(right, dtype).reshape(-1, count, columns))
    kernel = kernel_for(policy, dtype, stack.size, left_rank or right_rank)

    work_units = stack.size * max(left_rank + right_rank, _READ_COST) // kernel.WORK_PER_THREAD
    threads = threads_for(work_units) if work_units > 1 and kernel.can_share() else 1
    cuts = cut(stack.shape, left_rank, right_rank, threads, work_units)
    left_out = temporary((cuts.left_terms, left_rank, count, columns), dtype)
    right_out = temporary((cuts.right_terms, right_rank, rows), dtype)
    product = Product(stack, left, left_out, right, right_out, squares, observed)
    total = kernel.multiply(product, cuts)
    return _add_partial_sums(left_out), _add_partial_sums(right_out), total


def _add_partial_sums(terms: Array) -> Array:
    if len(terms) == 1 or not terms.size:
        return terms[0]
    return np.add.reduce(terms, out=temporary(terms.shape[1:], terms.dtype))


def _with_contiguous_rows(array: Array) -> Array:
    """The array itself if it is aligned and its last axis is contiguous, and otherwise a copy."""
    if array.flags.aligned and (array.strides[-1] == array.itemsize or array.shape[-1] == 1):
        return array
    return np.array(array, order="C")
