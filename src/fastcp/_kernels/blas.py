"""The BLAS kernel, which serves every type and needs nothing but NumPy."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from .._threads.blas_hold import serial_blas
from .._threads.pool import run_together
from .._utils.buffers import temporary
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
# A band fits the second-level cache and a block the third.
_BAND_ENTRIES, _BLOCK_ENTRIES, _BLOCK_COLUMNS = 2**15, 2**19, 2**11
_VECTOR_RANKS = 3
# Where OpenBLAS copies its operands, a product of doubles is up to twice as fast transposed. That
# repays transposing the result up to this rank, if the sums have this many terms for each rank.
_MAX_TRANSPOSED_RANK = 24
_MIN_TERMS_PER_RANK = 10

_Take = Callable[[Array, Array, Array], None]


def can_share() -> bool:
    return serial_blas.is_held() and serial_blas.works()


def multiply(product: Product, cuts: Cuts) -> float:
    """See `Kernel`."""
    if len(cuts.table) == 1:
        return _multiply_part(product, *cuts.table[0].tolist())
    parts = [partial(_multiply_part, product, *part) for part in cuts.table.tolist()]
    return sum(run_together(parts, cuts.threads))


def _multiply_part(product: Product, *part: int) -> float:
    whole, left, left_out, right, right_out, squares, _ = product
    matrices, rows, columns = slice(*part[:2]), slice(*part[2:4]), slice(*part[4:6])
    stack, (left_term, right_term) = whole[matrices, rows, columns], part[6:]
    left = None if left is None else left[:, rows]
    left_out, right_out = left_out[left_term, :, matrices, columns], right_out[right_term, :, rows]
    if len(stack) == 1:
        right = None if right is None else right[:, matrices.start, columns]
        _in_blocks(stack[0], left, left_out[:, 0], right, right_out)
        return sum_of_squares(stack[0]) if squares else 0.0
    if left is not None:
        if stack[0].size <= 2 * _BAND_ENTRIES and _by_vectors(left):
            np.matmul(left[:, None], stack[:, None], out=left_out.swapaxes(0, 1)[:, :, None])
        else:
            np.matmul(left, stack, out=left_out.swapaxes(0, 1))
    if right is not None:
        _summed_right_products(stack, right[:, matrices, columns], right_out)
    return 0.0


def _in_blocks(
    matrix: Array, left: Array | None, left_out: Array, right: Array | None, right_out: Array
) -> None:
    """Where the matrix is visited more than once, a block at a time, so that it is read once."""
    (rows, columns), is_both = matrix.shape, left is not None and right is not None
    is_large = matrix.size > 2 * _BLOCK_ENTRIES
    # A left product by vectors gains only on what is in cache already.
    by_vectors = _by_vectors(right_out if left is None else left) and not (
        is_large and right is None
    )
    height, width = rows, columns
    if by_vectors or (is_both and is_large):
        width = -(-columns // -(-columns // _BLOCK_COLUMNS))
        height = _BLOCK_ENTRIES // _BAND_ENTRIES * (_BAND_ENTRIES // width)
    take_left = _left_by_vectors if by_vectors else _left_product
    take_right = _right_by_vectors if by_vectors else _right_product
    for k in range(0, columns, width):
        for j in range(0, rows, height):
            down = slice(j, j + height)
            across = slice(k, k + width)
            block = matrix[down, across]
            # The first block along a sum fills the output, and the later ones add to it.
            if right is not None and k:
                _add(take_right, block, right[:, across], right_out[:, down])
            elif right is not None:
                take_right(block, right[:, across], right_out[:, down])
            if left is not None and j:
                _add(take_left, block, left[:, down], left_out[:, across])
            elif left is not None:
                take_left(block, left[:, down], left_out[:, across])


def _add(take: _Take, block: Array, weights: Array, out: Array) -> None:
    term = temporary(out.shape, out.dtype)
    take(block, weights, term)
    out += term


def _by_vectors(weights: Array) -> bool:
    """OpenBLAS copies the operands of a product of matrices, which for a few ranks takes longer
    than one product with a vector for each, if all but the first find the matrix in cache."""
    return 1 < len(weights) <= _VECTOR_RANKS and weights.dtype.kind == "f" and _always_copies()


def _bands(matrix: Array) -> tuple[Array, int]:
    """The whole bands of rows that fit the cache, with an axis for the ranks, and their rows."""
    rows, columns = matrix.shape
    height = min(_BAND_ENTRIES // columns, rows)
    done = rows - rows % height
    return matrix[:done].reshape(-1, 1, height, columns), done


def _left_product(matrix: Array, weights: Array, out: Array) -> None:
    """out = weights @ matrix."""
    rank, terms = weights.shape
    suits = _VECTOR_RANKS < rank <= _MAX_TRANSPOSED_RANK and terms >= _MIN_TERMS_PER_RANK * rank
    if suits and out.dtype == np.float64 and _always_copies():
        transposed = temporary(out.shape[::-1])
        out[...] = np.matmul(matrix.T, weights.T, out=transposed).T
    else:
        np.matmul(weights, matrix, out=out)


def _left_by_vectors(matrix: Array, weights: Array, out: Array) -> None:
    bands, done = _bands(matrix)
    parts = weights[:, :done].reshape(len(weights), len(bands), 1, -1).swapaxes(0, 1)
    np.add.reduce(parts @ bands, out=out[:, None])
    if done < len(matrix):
        out += (weights[:, None, done:] @ matrix[done:])[:, 0]


def _right_by_vectors(matrix: Array, weights: Array, out: Array) -> None:
    bands, done = _bands(matrix)
    parts = out[:, :done].reshape(len(weights), len(bands), -1, 1).swapaxes(0, 1)
    np.matmul(bands, weights[:, :, None], out=parts)
    if done < len(matrix):
        np.matmul(matrix[done:], weights[:, :, None], out=out[:, done:, None])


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
    _left_product(matrix[done:].T, weights, out[:, done:])


@cache
def _has_unpacked_kernels() -> bool:
    return bool(serial_blas.architectures() & {"SkylakeX", "Cooperlake", "SapphireRapids"})


@cache
def _always_copies() -> bool:
    return bool(serial_blas.architectures()) and not _has_unpacked_kernels()


def sum_of_squares(values: Array) -> float:
    """Σ|v|², which is infinite or NaN if an entry is, or if the squares overflow."""
    if values.ndim == 2 and not values.flags.c_contiguous and values.shape[1] >= 64:
        return _row_squares(values)
    flat = values.reshape(-1)
    if flat.size <= _SUM_RUN:
        return _row_squares(flat[None])
    whole = flat.size - flat.size % _SUM_RUN
    return _row_squares(flat[:whole].reshape(-1, _SUM_RUN)) + _row_squares(flat[None, whole:])


def _row_squares(rows: Array) -> float:
    with np.errstate(all="ignore"):
        sums = np.matmul(rows.conj()[:, None, :], rows[:, :, None])
        return float(sums.real.sum(dtype=np.float64))
