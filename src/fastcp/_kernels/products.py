"""Products of the tensor with thin matrices, on the kernel and the threads that suit them."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._threads.counts import threads_for
from .._threads.pool import run_together
from .._utils.buffers import temporary
from .._utils.types import Array
from . import blas
from .choice import compiled_products, kernel_for, uses_compiled
from .cuts import Product, cut, even_spans

# Reading an entry costs as much as this many multiplications.
_READ_COST = 6
# Below this many multiplications the time is mostly that of Python.
_SMALL_WORK = 2**17
# Entries of a projection that repay giving them to another compiled thread.
_ENTRIES_PER_THREAD = 2**14
_DOUBLE = np.dtype(float)


def contract_middle(
    policy: str, cube: Array, weights: Array, observed: Array | None = None
) -> Array:
    """Contract the middle axis of a P × C × S array with R × C weights, giving R × P × S.

    Given the flags of the `observed` entries, the compiled kernel takes only those, and needs no
    cleared copy. If the cube is `observed` itself, they count as ones.
    """
    before, _, after = cube.shape
    if observed is not None:
        policy = "numba"
    elif policy != "numba" and cube.size * len(weights) <= _SMALL_WORK:
        return blas.contract_small(cube, weights)
    if after == 1 and before > 1:
        flags = None if observed is None else observed[None, :, :, 0]
        return _products(policy, cube[None, :, :, 0], None, weights, False, flags)[1][:, :, None]
    return _products(policy, cube, weights, None, False, observed)[0]


def contract_ends(policy: str, cube: Array, weights: Array) -> Array:
    """Contract the outer axes of a P × C × S array with R × PS weights, giving R × C."""
    return _products(policy, cube, None, weights, False)[1]


def project_both(
    policy: str, matrix: Array, left: Array, right: Array, squares: bool
) -> tuple[Array, Array, float]:
    """left @ matrix, right @ matrix.T and, if asked for, the matrix's sum of squares."""
    if policy != "numba" and matrix.size * len(left) <= _SMALL_WORK:
        return left @ matrix, right @ matrix.T, blas.sum_of_squares(matrix) if squares else 0.0
    left_out, right_out, total = _products(policy, matrix[None], left, right, squares)
    return left_out[:, 0], right_out, total


def contract_axis(policy: str, values: Array, factor: Array) -> Array:
    """Contract the third axis of R × P × C × S values with an R × C factor, row by row."""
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
    shares = (first.size + second.size) * _READ_COST * 2 // blas.WORK_PER_THREAD
    if shares < 2 or (threads := threads_for(min(shares, len(first)))) == 1:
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
    stack = _with_dense_rows(stack)
    # A mask gives Gram matrices, which are solved with and so need double precision.
    dtype = np.dtype(np.float64) if stack.dtype.kind == "b" else stack.dtype
    if observed is not None:
        observed = _with_dense_rows(observed)
    count, rows, columns = stack.shape
    left_rank = right_rank = 0
    if left is not None:
        left, left_rank = _with_dense_rows(np.asarray(left, dtype)), len(left)
    if right is not None:
        right, right_rank = np.asarray(right, dtype).reshape(-1, count, columns), len(right)
        right = _with_dense_rows(right)
    kernel = kernel_for(policy, dtype, stack.size, left_rank or right_rank)

    shares = stack.size * max(left_rank + right_rank, _READ_COST) // kernel.WORK_PER_THREAD
    threads = threads_for(shares) if shares > 1 and kernel.can_share() else 1
    cuts = cut(stack.shape, left_rank, right_rank, threads, shares)
    left_out = temporary((cuts.left_terms, left_rank, count, columns), dtype)
    right_out = temporary((cuts.right_terms, right_rank, rows), dtype)
    product = Product(stack, left, left_out, right, right_out, squares, observed)
    total = kernel.multiply(product, cuts)
    return _sum(left_out), _sum(right_out), total


def _sum(terms: Array) -> Array:
    if len(terms) == 1 or not terms.size:
        return terms[0]
    return np.add.reduce(terms, out=temporary(terms.shape[1:], terms.dtype))


def _with_dense_rows(array: Array) -> Array:
    if array.flags.aligned and (array.strides[-1] == array.itemsize or array.shape[-1] == 1):
        return array
    return np.array(array, order="C")
