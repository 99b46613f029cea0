"""The BLAS kernel, which serves every type and needs nothing but NumPy."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from .._threads.blas_hold import serial_blas
from .._threads.pool import run_together
from .._utils.types import Array
from .cuts import Cuts, Product

WORK_PER_THREAD = 2**21

# BLAS sums in the working type: short runs keep float32 accurate.
_SUM_RUN = 4096
# The products that OpenBLAS, on AVX-512, takes without first copying its operands.
_UNPACKED_MULTIPLICATIONS = 10**6
_UNPACKED_RESULTS = 1200
_UNPACKED_COLUMNS = 32
_BANDED_RANKS = range(2, 11)
# A copy of this size stays in cache.
_JOINED_ROW = 512
_JOINED_ENTRIES = 2**16


def can_share() -> bool:
    return serial_blas.works()


def multiply(product: Product, cuts: Cuts) -> float:
    """See `Kernel`."""
    parts = [partial(_multiply_part, product, *part) for part in cuts.table.tolist()]
    return sum(run_together(parts, cuts.threads))


def _multiply_part(product: Product, *part: int) -> float:
    whole, left, left_out, right, right_out, squares, _ = product
    matrices, rows, columns = slice(*part[:2]), slice(*part[2:4]), slice(*part[4:6])
    stack, (left_term, right_term) = whole[matrices, rows, columns], part[6:]
    if left is not None:
        np.matmul(
            left[:, rows], stack, out=left_out[left_term, :, matrices, columns].swapaxes(0, 1)
        )
    if right is not None:
        weights, out = right[:, matrices, columns], right_out[right_term, :, rows]
        if len(stack) == 1:
            _right_product(stack[0], weights[:, 0], out)
        else:
            _summed_right_products(stack, weights, out)
    return sum_of_squares(stack[0]) if squares else 0.0


def _summed_right_products(stack: Array, weights: Array, out: Array) -> None:
    """Short rows are copied side by side, a few at a time, to make one product of many."""
    count, rows, columns = stack.shape
    planes = min(count, max(1, _JOINED_ROW // columns))
    height = rows if planes == 1 else _JOINED_ENTRIES // (planes * columns)
    out[...], term = 0, np.empty_like(out)
    for p in range(0, count, planes):
        joined_weights = weights[:, p : p + planes].reshape(len(weights), -1)
        for j in range(0, rows, height):
            band = stack[p : p + planes, j : j + height].swapaxes(0, 1)
            _right_product(band.reshape(len(band), -1), joined_weights, term[:, j : j + height])
        out += term


def contract_small(cube: Array, weights: Array) -> Array:
    """Contract the middle axis of a small P × C × S array in as few calls as can be."""
    before, _, after = cube.shape
    if before == 1:
        return (weights @ cube[0])[:, None]
    if after == 1:
        return (cube[:, :, 0] @ weights.T.copy()).T.copy()[:, :, None]
    return (weights @ cube).swapaxes(0, 1).copy()


def _right_product(matrix: Array, weights: Array, out: Array) -> None:
    """Bands of rows are small enough for OpenBLAS to read in place, and so faster."""
    rank, (rows, columns) = len(weights), matrix.shape
    height = min(_UNPACKED_RESULTS // rank, _UNPACKED_MULTIPLICATIONS // weights.size)
    in_bands = rank in _BANDED_RANKS and 2 <= height < rows and columns >= _UNPACKED_COLUMNS
    done = 0
    if in_bands and matrix.dtype.kind == "f" and _has_unpacked_kernels():
        done = rows - rows % height
        bands = matrix[:done].reshape(-1, height, columns).swapaxes(1, 2)
        np.matmul(weights, bands, out=out[:, :done].reshape(rank, -1, height).swapaxes(0, 1))
    np.matmul(weights, matrix[done:].T, out=out[:, done:])


@cache
def _has_unpacked_kernels() -> bool:
    return bool(serial_blas.architectures() & {"SkylakeX", "Cooperlake", "SapphireRapids"})


def sum_of_squares(values: Array) -> float:
    """Σ|v|², which is infinite or NaN if an entry is, or if the squares overflow."""
    if values.ndim == 2 and not values.flags.c_contiguous and values.shape[1] >= 64:
        return _row_squares(values)
    flat = values.reshape(-1)
    whole = flat.size - flat.size % _SUM_RUN
    return _row_squares(flat[:whole].reshape(-1, _SUM_RUN)) + _row_squares(flat[None, whole:])


def _row_squares(rows: Array) -> float:
    with np.errstate(all="ignore"):
        sums = np.matmul(rows.conj()[:, None, :], rows[:, :, None])
        return float(sums.real.sum(dtype=np.float64))
