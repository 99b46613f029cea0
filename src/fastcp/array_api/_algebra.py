"""Norms and Gram matrices. As in `_algorithm`, a factor is R × I, and leading axes are a batch.

A number that belongs to a matrix is kept as a 1 × 1 matrix, so that it broadcasts over a batch.
"""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import mul

from array_api_compat import array_namespace

from ._algorithm import Array, transpose

# Entrywise work on a tensor is done in blocks, so that no temporary has the tensor's size.
_MAX_BLOCKS = 16
_MIN_BLOCK_ENTRIES = 2**18


def hadamard(arrays: Iterable[Array]) -> Array:
    """The entrywise product."""
    return reduce(mul, arrays)


def gram(factor: Array) -> Array:
    """The R × R inner products of a factor's components."""
    xp = array_namespace(factor)
    return xp.conj(factor) @ transpose(factor)


def inner(first: Array, second: Array) -> Array:
    """The real part of the inner product of two matrices."""
    xp = array_namespace(first, second)
    return xp.sum(xp.real(xp.conj(first) * second), axis=(-2, -1), keepdims=True)


def squared_norm(matrix: Array) -> Array:
    """The sum of the squared magnitudes of the entries."""
    return inner(matrix, matrix)


def squared_model_norm(A: Sequence[Array]) -> Array:
    """‖Ŷ‖² from the Gram matrices."""
    xp = array_namespace(*A)
    return xp.sum(xp.real(hadamard(map(gram, A))), axis=(-2, -1), keepdims=True)


def row_blocks(matrix: Array) -> list[slice]:
    """Ranges of rows that divide a matrix into a few blocks."""
    n_rows = matrix.shape[-2]
    n_blocks = min(math.ceil(math.prod(matrix.shape) / _MIN_BLOCK_ENTRIES), _MAX_BLOCKS)
    step = math.ceil(n_rows / n_blocks)
    return [slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step)]


def in_c_order(x: Array) -> Array:
    """The array in C order, copied only if need be.

    The array API standard has no way to ask for an order, but flattening forces it.
    """
    xp = array_namespace(x)
    return xp.reshape(xp.reshape(x, (-1,)), x.shape)


def largest_magnitude(matrix: Array) -> Array:
    """The largest magnitude of an entry, or NaN if any entry is NaN."""
    xp = array_namespace(matrix)
    blocks = (xp.abs(matrix[..., rows, :]) for rows in row_blocks(matrix))
    return reduce(xp.maximum, (xp.max(block, axis=(-2, -1), keepdims=True) for block in blocks))


def frobenius_norm(matrix: Array) -> Array:
    """The norm, which is right even if the squares of the entries overflow or underflow."""
    xp = array_namespace(matrix)
    unit = nonzero(largest_magnitude(matrix))
    squares = sum(squared_norm(matrix[..., rows, :] / unit) for rows in row_blocks(matrix))
    return unit * xp.sqrt(squares)


def nonzero(divisor: Array) -> Array:
    """The divisor with 1 in place of 0, for quotients in which 0 / 0 is to be 0."""
    xp = array_namespace(divisor)
    return xp.where(divisor == 0, 1.0, divisor)


def row_norms(factor: Array) -> Array:
    """The R × 1 lengths of a factor's components."""
    xp = array_namespace(factor)
    return xp.sqrt(xp.sum(xp.real(xp.conj(factor) * factor), axis=-1, keepdims=True))


def unit_rows(factor: Array) -> Array:
    """The factor with components of length 1, but for those that are zero."""
    return factor / nonzero(row_norms(factor))


def balanced(A: Sequence[Array]) -> list[Array]:
    """The same model, in which each component has one length in all modes."""
    length = hadamard(row_norms(factor) ** (1 / len(A)) for factor in A)
    return [unit_rows(factor) * length for factor in A]
