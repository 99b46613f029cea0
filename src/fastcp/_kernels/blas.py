"""The `Kernel` that multiplies by NumPy's BLAS. It serves every dtype.

For a matrix Y of the tensor's entries and a few rows of weights W, the left product is W @ Y and
the right product is W @ Y.T. The rank is the number of those rows. At low ranks, OpenBLAS spends
most of its time packing Y, which means copying it into its own layout. Most of this module
avoids that, or keeps Y in cache between two uses.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from .._threads.blas_hold import serial_blas
from .._threads.pool import run_together
from .._utils.buffers import temporary
from .._utils.types import Array
from .cuts import Cuts, Product

# The number of multiplications that repays giving work to another thread.
WORK_PER_THREAD = 2**21

# BLAS accumulates in the precision of the data, so sums of squares are taken in runs of this
# length to keep float32 accurate.
_SUM_RUN = 4096

# On AVX-512, OpenBLAS has kernels for small matrices that skip the packing. It uses them for
# products within these three limits.
_MAX_UNPACKED_MULTIPLICATIONS = 10**6
_MAX_UNPACKED_RESULTS = 1200
_MIN_UNPACKED_COLUMNS = 32
# The ranks at which it pays to cut a right product into bands of rows that meet those limits.
_BANDED_RANKS = range(2, 11)

# The short rows of a stack's matrices are copied side by side into rows of about this length, in
# pieces of so few entries that the copy stays in cache.
_JOINED_ROW_LENGTH = 512
_JOINED_ENTRIES = 2**16

# A band of rows fits the L2 cache, and a block of several bands fits the L3 cache.
_BAND_ENTRIES = 2**15
_BLOCK_ENTRIES = 2**19
_MAX_BLOCK_COLUMNS = 2**11

# Up to this rank, one matrix-vector product for each component beats packing the matrix.
_MAX_MATVEC_RANK = 3
# Where OpenBLAS packs its operands, a product of doubles is up to twice as fast transposed. That
# repays transposing the result up to this rank, if the sums have this many terms for each rank.
_MAX_TRANSPOSED_RANK = 24
_MIN_TERMS_PER_RANK = 10

# A function of (matrix, weights, out) that writes a left or a right product into `out`.
_Multiply = Callable[[Array, Array, Array], None]


def can_share() -> bool:
    """Whether our own threads may call BLAS, which requires that it is held at one thread."""
    return serial_blas.is_held() and serial_blas.works()


def multiply(product: Product, cuts: Cuts) -> float:
    """Fill the product's outputs, and return the sum of squares if it asks for one, or else 0."""
    if len(cuts.table) == 1:
        return _multiply_part(product, *cuts.table[0].tolist())
    parts = [partial(_multiply_part, product, *part) for part in cuts.table.tolist()]
    return sum(run_together(parts, cuts.threads))


def _multiply_part(product: Product, *part: int) -> float:
    """`multiply` for the part that one row of `Cuts.table` describes."""
    whole, left, left_out, right, right_out, wants_squares, _ = product
    matrices = slice(*part[:2])
    rows = slice(*part[2:4])
    columns = slice(*part[4:6])
    left_term, right_term = part[6:]

    stack = whole[matrices, rows, columns]
    left_out = left_out[left_term, :, matrices, columns]
    right_out = right_out[right_term, :, rows]
    if left is not None:
        left = left[:, rows]

    if len(stack) == 1:
        if right is not None:
            right = right[:, matrices.start, columns]
        _multiply_in_blocks(stack[0], left, left_out[:, 0], right, right_out)
        return sum_of_squares(stack[0]) if wants_squares else 0.0

    if left is not None:
        if stack[0].size <= 2 * _BAND_ENTRIES and _prefers_matvecs(left):
            np.matmul(left[:, None], stack[:, None], out=left_out.swapaxes(0, 1)[:, :, None])
        else:
            np.matmul(left, stack, out=left_out.swapaxes(0, 1))
    if right is not None:
        _summed_right_products(stack, right[:, matrices, columns], right_out)
    return 0.0


def _multiply_in_blocks(
    matrix: Array, left: Array | None, left_out: Array, right: Array | None, right_out: Array
) -> None:
    """Write left @ matrix and right @ matrix.T, each unless its weights are None.

    A matrix that is used more than once is cut into blocks, so that it is read from memory once.
    """
    rows, columns = matrix.shape
    wants_both = left is not None and right is not None
    is_large = matrix.size > 2 * _BLOCK_ENTRIES
    by_matvecs = _prefers_matvecs(right_out if left is None else left)
    if is_large and right is None:
        # A left product by matrix-vector products gains only on a matrix that is in cache already.
        by_matvecs = False
    multiply_left = _left_by_matvecs if by_matvecs else _left_product
    multiply_right = _right_by_matvecs if by_matvecs else _right_product

    height = rows
    width = columns
    if by_matvecs or (wants_both and is_large):
        blocks_across = -(-columns // _MAX_BLOCK_COLUMNS)
        width = -(-columns // blocks_across)
        band_height = _BAND_ENTRIES // width
        height = _BLOCK_ENTRIES // _BAND_ENTRIES * band_height

    for first_column in range(0, columns, width):
        for first_row in range(0, rows, height):
            down = slice(first_row, first_row + height)
            across = slice(first_column, first_column + width)
            block = matrix[down, across]
            # The first block along a sum fills the output, and the later ones add to it.
            if right is not None:
                if first_column == 0:
                    multiply_right(block, right[:, across], right_out[:, down])
                else:
                    _accumulate(multiply_right, block, right[:, across], right_out[:, down])
            if left is not None:
                if first_row == 0:
                    multiply_left(block, left[:, down], left_out[:, across])
                else:
                    _accumulate(multiply_left, block, left[:, down], left_out[:, across])


def _accumulate(multiply_into: _Multiply, block: Array, weights: Array, out: Array) -> None:
    """Add a block's product to `out`."""
    term = temporary(out.shape, out.dtype)
    multiply_into(block, weights, term)
    out += term


def _prefers_matvecs(weights: Array) -> bool:
    """Whether one matrix-vector product for each row of weights beats a matrix product.

    At a very low rank it does, because it skips the packing, and because all rows but the first
    find the matrix in cache.
    """
    return 1 < len(weights) <= _MAX_MATVEC_RANK and weights.dtype.kind == "f" and _always_packs()


def _whole_bands(matrix: Array) -> tuple[Array, int]:
    """The matrix as bands of rows that fit the cache, and the number of rows that they cover.

    The result is bands × 1 × height × columns. Its second axis broadcasts over the components.
    """
    rows, columns = matrix.shape
    height = min(_BAND_ENTRIES // columns, rows)
    covered = rows - rows % height
    return matrix[:covered].reshape(-1, 1, height, columns), covered


def _left_product(matrix: Array, weights: Array, out: Array) -> None:
    """out = weights @ matrix."""
    rank, terms = weights.shape
    is_thin = _MAX_MATVEC_RANK < rank <= _MAX_TRANSPOSED_RANK
    is_long = terms >= _MIN_TERMS_PER_RANK * rank
    if is_thin and is_long and out.dtype == np.float64 and _always_packs():
        transposed = temporary(out.shape[::-1])
        out[...] = np.matmul(matrix.T, weights.T, out=transposed).T
    else:
        np.matmul(weights, matrix, out=out)


def _left_by_matvecs(matrix: Array, weights: Array, out: Array) -> None:
    """out = weights @ matrix, by a matrix-vector product for each band and component."""
    bands, covered = _whole_bands(matrix)
    band_weights = weights[:, :covered].reshape(len(weights), len(bands), 1, -1).swapaxes(0, 1)
    np.add.reduce(band_weights @ bands, out=out[:, None])
    if covered < len(matrix):
        out += (weights[:, None, covered:] @ matrix[covered:])[:, 0]


def _right_by_matvecs(matrix: Array, weights: Array, out: Array) -> None:
    """out = weights @ matrix.T, by a matrix-vector product for each band and component."""
    bands, covered = _whole_bands(matrix)
    band_outputs = out[:, :covered].reshape(len(weights), len(bands), -1, 1).swapaxes(0, 1)
    np.matmul(bands, weights[:, :, None], out=band_outputs)
    if covered < len(matrix):
        np.matmul(matrix[covered:], weights[:, :, None], out=out[:, covered:, None])


def _summed_right_products(stack: Array, weights: Array, out: Array) -> None:
    """out = Σ_p weights[:, p] @ stack[p].T.

    Matrices with short rows are copied side by side, so that one BLAS call serves several.
    """
    count, rows, columns = stack.shape
    n_joined = min(count, max(1, _JOINED_ROW_LENGTH // columns))
    height = rows if n_joined == 1 else _JOINED_ENTRIES // (n_joined * columns)
    out[...] = 0
    term = np.empty_like(out)
    for p in range(0, count, n_joined):
        joined_weights = weights[:, p : p + n_joined].reshape(len(weights), -1)
        for j in range(0, rows, height):
            band = stack[p : p + n_joined, j : j + height].swapaxes(0, 1)
            _right_product(band.reshape(len(band), -1), joined_weights, term[:, j : j + height])
        out += term


def contract_small(cube: Array, weights: Array) -> Array:
    """Contract the middle axis of a small P × C × S array with R × C weights, giving R × P × S.

    At this size Python's overhead dominates, so each case takes the fewest calls of NumPy.
    """
    before, _, after = cube.shape
    if before == 1:
        return (weights @ cube[0])[:, None]
    if after == 1:
        return (cube[:, :, 0] @ weights.T.copy()).T.copy()[:, :, None]
    return (weights @ cube).swapaxes(0, 1).copy()


def _right_product(matrix: Array, weights: Array, out: Array) -> None:
    """out = weights @ matrix.T, if possible in bands so small that OpenBLAS does not pack them."""
    rank = len(weights)
    rows, columns = matrix.shape
    height = min(_MAX_UNPACKED_RESULTS // rank, _MAX_UNPACKED_MULTIPLICATIONS // weights.size)
    in_bands = rank in _BANDED_RANKS and 2 <= height < rows and columns >= _MIN_UNPACKED_COLUMNS
    covered = 0
    if in_bands and matrix.dtype.kind == "f" and _has_unpacked_kernels():
        covered = rows - rows % height
        bands = matrix[:covered].reshape(-1, height, columns).swapaxes(1, 2)
        np.matmul(weights, bands, out=out[:, :covered].reshape(rank, -1, height).swapaxes(0, 1))
    _left_product(matrix[covered:].T, weights, out[:, covered:])


@cache
def _has_unpacked_kernels() -> bool:
    """Whether the BLAS reports an AVX-512 CPU on which small products skip the packing."""
    return bool(serial_blas.architectures() & {"SkylakeX", "Cooperlake", "SapphireRapids"})


@cache
def _always_packs() -> bool:
    """Whether the BLAS reports another CPU. Of a BLAS that reports none, nothing is assumed."""
    return bool(serial_blas.architectures()) and not _has_unpacked_kernels()


def sum_of_squares(values: Array) -> float:
    """Σ|v|², which is infinite or NaN if an entry is, or if the squares overflow."""
    # Flattening a strided matrix would copy it, which long rows make unnecessary.
    if values.ndim == 2 and not values.flags.c_contiguous and values.shape[1] >= 64:
        return _row_squares(values)
    flat = values.reshape(-1)
    if flat.size <= _SUM_RUN:
        return _row_squares(flat[None])
    covered = flat.size - flat.size % _SUM_RUN
    runs = flat[:covered].reshape(-1, _SUM_RUN)
    return _row_squares(runs) + _row_squares(flat[None, covered:])


def _row_squares(rows: Array) -> float:
    """Σ|v|², by a dot product for each row. The rows' sums are added in double precision."""
    with np.errstate(all="ignore"):
        sums = np.matmul(rows.conj()[:, None, :], rows[:, :, None])
        return float(sums.real.sum(dtype=np.float64))
