"""Small linear algebra on factor matrices.

Inside the library a factor is held by rows, R × I, the transpose of the public I × R: the kernels
and batched products want each component contiguous. S starts stack to S × R × I.

Γ is the matrix of the normal equations for one factor. It is R × R for complete data. With missing
data each of the I indices may have its own, which makes it R × R × I.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from .buffers import MIN_BYTES, temporary, temporary_like
from .split import even_split
from .types import Array, RowList, Rows, Shape

_TINY = float(np.finfo(float).tiny)
# A rank-1 term below this share of the largest counts as zero. The share is above the machine
# epsilon, since gradient methods stop before a vanishing term has sunk to the level of rounding.
_DEAD_SHARE = 1e-10
# In a Khatri-Rao product of this many entries, the faster loops of `einsum` repay its slower start.
_MIN_EINSUM_ENTRIES = 2**12
# Up to this many numbers are compared faster by Python than by NumPy.
_MAX_PYTHON_COMPARISONS = 32
# `values_at` takes entries in batches that keep its temporaries at this many numbers.
_BATCH_NUMBERS = 2**16

_SINGLE = np.dtype("f")
_DOUBLE = np.dtype("d")
_SINGLE_COMPLEX = np.dtype("F")
_DOUBLE_COMPLEX = np.dtype("D")


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The working type for data of `dtype`: single precision is kept, and all else is double."""
    if dtype.kind == "c":
        return _SINGLE_COMPLEX if dtype.itemsize == 8 else _DOUBLE_COMPLEX
    return _SINGLE if dtype.kind == "f" and dtype.itemsize == 4 else _DOUBLE


def double_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """complex128 for a complex type, and float64 for any other."""
    return _DOUBLE_COMPLEX if dtype.kind == "c" else _DOUBLE


def to_rows(factors: Sequence[Array], dtype: np.dtype[Any]) -> RowList:
    """Contiguous R × I copies of public I × R factors."""
    return [np.array(factor.T, dtype, order="C") for factor in factors]


def khatri_rao(rows: Rows) -> Array:
    """The Khatri-Rao product (3.3), R × ΠI, with the last factor's index running fastest."""
    product = rows[-1]
    for factor in rows[-2::-1]:
        if factor.size * product.shape[1] < _MIN_EINSUM_ENTRIES:
            cube = factor[:, :, None] * product[:, None, :]
        else:
            cube = temporary((*factor.shape, product.shape[1]), np.result_type(factor, product))
            np.einsum("ri,rj->rij", factor, product, out=cube)
        product = cube.reshape(len(factor), -1)
    return product


def outer_sum(rows: Rows) -> Array:
    """The tensor of a model, (2.7), as one product of two Khatri-Rao matrices."""
    shape = [factor.shape[1] for factor in rows]
    split = even_split(shape)
    left = khatri_rao(rows[:split])
    right = khatri_rao(rows[split:])
    if len(left) == 1:
        # At rank 1 the matrix product is an outer product, which broadcasting does faster.
        return (left.T * right).reshape(shape)
    return (left.T @ right).reshape(shape)


def values_at(rows: Rows, coordinates: Array | Sequence[Array]) -> Array:
    """A model's values at some entries, given by an array of indices for each mode."""
    tables = [np.ascontiguousarray(factor.T) for factor in rows]
    values = np.empty(len(coordinates[0]), rows[0].dtype)
    batch_size = max(_BATCH_NUMBERS // len(rows[0]), 1)
    for start in range(0, len(values), batch_size):
        batch = slice(start, start + batch_size)
        parts = [table.take(at[batch], 0) for table, at in zip(tables, coordinates, strict=True)]
        values[batch] = np.einsum("er,er->e", hadamard(parts[1:]), parts[0])
    return values


def gram(rows: Array) -> Array:
    """The Gram matrix AᴴA of a factor A that is given by rows."""
    return rows.conj() @ rows.swapaxes(-1, -2)


def hadamard(matrices: Sequence[Array], skip: Sequence[int] = ()) -> Array:
    """The entrywise product of the matrices, except those whose positions are in `skip`.

    If only one matrix takes part, the result is that matrix itself and not a copy.
    """
    product = None
    for place, matrix in enumerate(matrices):
        if place not in skip:
            product = matrix if product is None else product * matrix
    return np.ones_like(matrices[0]) if product is None else product


def apply_gram(matrix: Array, rows: Array) -> Array:
    """Γ times a factor, for a shared Γ or for one Γ for each index."""
    if matrix.ndim == rows.ndim:
        return matrix @ rows
    return np.einsum("...rqi,...qi->...ri", matrix, rows)


def gram_diagonal(matrix: Array, rows: Array) -> Array:
    """The diagonal of Γ, R × 1 if it is shared and R × I otherwise, to broadcast against `rows`."""
    if matrix.ndim == rows.ndim:
        return matrix.diagonal(0, -2, -1).real[..., None]
    return matrix.diagonal(0, -3, -2).real.swapaxes(-1, -2)


def add_to_diagonal(matrix: Array, value: float | Array) -> Array:
    """A copy of Γ, S × R × R or S × R × R × I, with `value` added to its diagonal.

    `value` is one number, or an array S × R.
    """
    count, rank = matrix.shape[:2]
    if matrix.ndim == 3 and matrix.nbytes < MIN_BYTES and not isinstance(value, np.ndarray):
        return matrix + _scaled_identity(rank, value)
    result = temporary_like(matrix)
    result[...] = matrix
    diagonal = result.reshape(count, rank * rank, -1)[:, :: rank + 1]
    diagonal += value[..., None] if isinstance(value, np.ndarray) else value
    return result


@lru_cache(maxsize=8)
def _scaled_identity(rank: int, value: float) -> Array:
    """`value` times the identity, 1 × R × R. It is cached since a ridge adds it in every update."""
    return np.diag(np.full(rank, value))[None]


def pair_products(first: Array, second: Array, symmetric: bool) -> Array:
    """The entrywise products conj(first[r]) · second[q] of all pairs of components.

    The factors are S × R × I. The result has I columns, and a row for each start and pair. If
    `symmetric`, only the pairs r ≤ q are formed.
    """
    if not symmetric:
        return (first.conj()[:, :, None] * second[:, None]).reshape(-1, first.shape[2])
    left, right, _ = _upper_triangle(first.shape[1])
    pairs = first.conj().take(left, 1)
    pairs *= second.take(right, 1)
    return pairs.reshape(-1, first.shape[2])


def unpack_pairs(pairs: Array, shape: Shape, symmetric: bool) -> Array:
    """Γ, S × R × R × I, from a contraction of `pair_products` of factors that have this `shape`."""
    count, rank, _ = shape
    if not symmetric:
        return pairs.reshape(count, rank, -1, pairs.shape[1])
    _, _, positions = _upper_triangle(rank)
    matrix = pairs.reshape(count, -1, pairs.shape[1]).take(positions, 1)
    if matrix.dtype.kind == "c":
        below_diagonal = np.tri(rank, k=-1, dtype=bool)
        np.conjugate(matrix, out=matrix, where=below_diagonal[:, :, None])
    return matrix


@lru_cache(maxsize=16)
def _upper_triangle(rank: int) -> tuple[Array, Array, Array]:
    """The r and the q of all pairs r ≤ q, and a symmetric R × R table of each pair's position."""
    first, second = np.triu_indices(rank)
    positions = np.empty((rank, rank), np.intp)
    positions[first, second] = np.arange(len(first))
    positions[second, first] = np.arange(len(first))
    return first, second, positions


def inner(first: Array, second: Array) -> float:
    """The real part of the inner product of two arrays, taken over all their entries."""
    return float(np.vdot(first, second).real)


def row_norms(rows: Array) -> Array:
    """The norm of each component, even where its squares would overflow or underflow."""
    squares = np.einsum("...i,...i", rows.conj(), rows).real
    if _are_safe_squares(squares):
        return np.sqrt(squares)
    magnitudes = np.abs(rows)
    peaks = magnitudes.max(axis=-1, keepdims=True)
    magnitudes /= np.where(peaks > 0, peaks, 1)
    return peaks[..., 0] * np.sqrt(np.einsum("...i,...i", magnitudes, magnitudes))


def _are_safe_squares(squares: Array) -> bool:
    """Whether all these sums of squares are finite and far from underflow."""
    if squares.size > _MAX_PYTHON_COMPARISONS:
        return bool(squares.min() > _TINY**0.5 and squares.max() < math.inf)
    numbers = squares.ravel().tolist()
    return bool(sum(numbers) < math.inf and min(numbers) > _TINY**0.5)


def unit_rows(rows: Array) -> tuple[Array, Array]:
    """The components scaled to norm 1, and their norms. A zero component stays zero."""
    norms = row_norms(rows)
    return rows / np.where(norms > 0, norms, 1)[..., None], norms


def unit_factors(factors: Sequence[Array], dtype: np.dtype[Any]) -> tuple[RowList, list[Array]]:
    """Public factors by rows, with components of norm 1, and the norms in each mode."""
    pairs = [unit_rows(rows) for rows in to_rows(factors, dtype)]
    return [rows for rows, _ in pairs], [norms for _, norms in pairs]


def times_power_of_two(values: Array, exponent: int | Array) -> Array:
    """`values` · 2**`exponent`, exactly, even if that power alone is out of the type's range.

    An array of exponents gives one for each row.
    """
    # `ldexp` takes no complex numbers, so real and imaginary parts are viewed side by side.
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    powers = exponent.astype(np.intc)[:, None] if isinstance(exponent, np.ndarray) else exponent
    return np.ldexp(parts, powers).view(values.dtype)


def balanced_rows(
    weights: Array, factors: Sequence[Array], dtype: np.dtype[Any], exponent: int = 0
) -> RowList:
    """A model times 2**`exponent`, by rows, with each component's scale shared among the modes.

    A product over some of the modes then stays in range if the whole does. The balancing is by
    powers of two, so it is exact. The weights end up in the first factor.
    """
    parts = to_rows([weights[None], *factors], dtype)
    peaks = np.array([np.abs(part).max(axis=1) for part in parts])
    _, peak_exponents = np.frexp(peaks)
    is_nonzero = peaks.all(axis=0)
    total = np.where(is_nonzero, peak_exponents.sum(axis=0) + exponent, 0)
    # Each component's total exponent is divided into integers that differ by at most 1.
    shares = (total + np.arange(len(parts))[:, None]) // len(parts)
    scaled_weights, first, *others = map(times_power_of_two, parts, shares - peak_exponents)
    return [first * scaled_weights, *others]


def directions_and_log_norms(weights: Array, factors: Sequence[Array]) -> tuple[RowList, Array]:
    """A model's unit components, and the logarithm of each rank-1 term's norm: -inf for zero."""
    rows, norms = unit_factors(factors, double_type(np.result_type(*factors)))
    with np.errstate(divide="ignore"):
        return rows, np.log([np.abs(weights), *norms]).sum(axis=0)


def live_components(weights: Array, factors: Sequence[Array]) -> Array:
    """Flags of the rank-1 terms whose norm is not negligible beside the largest."""
    _, logs = directions_and_log_norms(weights, factors)
    share = max(_DEAD_SHARE, float(np.finfo(np.result_type(weights, *factors)).eps))
    return logs > logs.max() + math.log(share)


def term_squares(rows: Rows) -> Array:
    """The squared norm of each rank-1 term."""
    return hadamard([np.add.reduce((a.conj() * a).real, 1) for a in rows])


def component_squares(rows: Rows) -> float:
    """The sum of the squared norms of the rank-1 terms, which scales the rounding errors."""
    return sum(term_squares(rows).tolist())


def peak_phases(rows: Array) -> Array:
    """The sign or phase of each component's entry of largest magnitude, R × 1. 1 if it is zero."""
    flat = rows.reshape(-1, rows.shape[-1])
    positions = np.abs(flat).argmax(axis=1)
    peaks = flat[np.arange(len(flat)), positions].reshape(*rows.shape[:-1], 1)
    peaks[peaks == 0] = 1
    return peaks / np.abs(peaks)


def worst_match_cosines(models: Sequence[Rows], other: Rows) -> list[float]:
    """For each model, the cosine of its worst-matched rank-1 term against the model `other`.

    Each term of either model is matched with the nearest term of the other. All models have one
    rank, and a scale at which their squares neither overflow nor underflow.
    """
    if not models:
        return []
    # The terms of all the models are treated as those of one large model.
    joined = [np.concatenate(parts) for parts in zip(*models, strict=True)]
    cross_grams = [a.conj() @ b.T for a, b in zip(joined, other, strict=True)]
    inner_products = hadamard(cross_grams).real
    norm_products = np.multiply.outer(np.sqrt(term_squares(joined)), np.sqrt(term_squares(other)))
    cosines = inner_products / np.maximum(norm_products, _TINY)
    cosines = cosines.reshape(len(models), -1, len(other[0]))
    best_matches = np.minimum(cosines.max(axis=1), cosines.max(axis=2))
    return list(best_matches.min(axis=1).tolist())
