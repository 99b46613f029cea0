"""Small algebra on factors.

Inside the library a factor is held by rows, R × I, the transpose of the public I × R: the
kernels and batched products want each component contiguous. Leading axes are batches.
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
# Gradient methods stop before a dying component has sunk to the level of rounding.
_DEAD_SHARE = 1e-10
# From here on, the faster loops of `einsum` repay its slower start.
_FEW_PRODUCTS = 2**12
# Up to this many numbers are compared faster by Python than by NumPy.
_FEW_NUMBERS = 32
_SINGLE, _DOUBLE, _SINGLE_COMPLEX, _DOUBLE_COMPLEX = map(np.dtype, "fdFD")


def float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type that numbers of `dtype` are worked in."""
    if dtype.kind == "c":
        return _SINGLE_COMPLEX if dtype.itemsize == 8 else _DOUBLE_COMPLEX
    return _SINGLE if dtype.kind == "f" and dtype.itemsize == 4 else _DOUBLE


def double_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return _DOUBLE_COMPLEX if dtype.kind == "c" else _DOUBLE


def to_rows(factors: Sequence[Array], dtype: np.dtype[Any]) -> RowList:
    return [np.array(factor.T, dtype, order="C") for factor in factors]


def khatri_rao(rows: Rows) -> Array:
    """The Khatri-Rao product (3.3), by rows, with the last factor's index running fastest."""
    product = rows[-1]
    for factor in rows[-2::-1]:
        if factor.size * product.shape[1] < _FEW_PRODUCTS:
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
    return (left.T * right if len(left) == 1 else left.T @ right).reshape(shape)


def values_at(rows: Rows, coordinates: Array | Sequence[Array]) -> Array:
    """A model's values at some entries, given by an array of indices for each mode."""
    tables = [np.ascontiguousarray(factor.T) for factor in rows]
    values, step = np.empty(len(coordinates[0]), rows[0].dtype), max(2**16 // len(rows[0]), 1)
    for batch in (slice(start, start + step) for start in range(0, len(values), step)):
        parts = [table.take(at[batch], 0) for table, at in zip(tables, coordinates, strict=True)]
        values[batch] = np.einsum("er,er->e", hadamard(parts[1:]), parts[0])
    return values


def gram(rows: Array) -> Array:
    """AᴴA of a factor."""
    return rows.conj() @ rows.swapaxes(-1, -2)


def hadamard(matrices: Sequence[Array], skip: Sequence[int] = ()) -> Array:
    """The entrywise product of the matrices, but for those at the places in `skip`."""
    product = None
    for place, matrix in enumerate(matrices):
        if place not in skip:
            product = matrix if product is None else product * matrix
    return np.ones_like(matrices[0]) if product is None else product


def apply_gram(matrix: Array, rows: Array) -> Array:
    """Γ times a factor. With missing data each of the I indices has its own Γ: R × R × I."""
    if matrix.ndim == rows.ndim:
        return matrix @ rows
    return np.einsum("...rqi,...qi->...ri", matrix, rows)


def gram_diagonal(matrix: Array, rows: Array) -> Array:
    """The diagonal of either kind of Γ, shaped to broadcast against the factor."""
    if matrix.ndim == rows.ndim:
        return matrix.diagonal(0, -2, -1).real[..., None]
    return matrix.diagonal(0, -3, -2).real.swapaxes(-1, -2)


def add_to_diagonal(matrix: Array, value: float | Array) -> Array:
    """Either kind of Γ for S starts, with a number, or S × R of them, added to its diagonal."""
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
    """A ridge adds the same matrix in every update. It has an axis for the starts."""
    return np.diag(np.full(rank, value))[None]


def pair_products(first: Array, second: Array, symmetric: bool) -> Array:
    """conj(first[r]) · second[q] for each start and pair, as rows. If `symmetric`, for r ≤ q."""
    if not symmetric:
        return (first.conj()[:, :, None] * second[:, None]).reshape(-1, first.shape[2])
    left, right, _ = _triangle(first.shape[1])
    pairs = first.conj().take(left, 1)
    pairs *= second.take(right, 1)
    return pairs.reshape(-1, first.shape[2])


def unpack_pairs(pairs: Array, shape: Shape, symmetric: bool) -> Array:
    """Sums of `pair_products` as S × R × R × I, for factors of this shape."""
    count, rank, _ = shape
    if not symmetric:
        return pairs.reshape(count, rank, -1, pairs.shape[1])
    matrix = pairs.reshape(count, -1, pairs.shape[1]).take(_triangle(rank)[2], 1)
    if matrix.dtype.kind == "c":
        np.conjugate(matrix, out=matrix, where=np.tri(rank, k=-1, dtype=bool)[:, :, None])
    return matrix


@lru_cache(maxsize=16)
def _triangle(rank: int) -> tuple[Array, Array, Array]:
    """The pairs r ≤ q, and for every (r, q) the place of its pair."""
    first, second = np.triu_indices(rank)
    places = np.empty((rank, rank), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def inner(first: Array, second: Array) -> float:
    """The real inner product."""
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
    """Whether all are finite and far from underflow."""
    if squares.size > _FEW_NUMBERS:
        return bool(squares.min() > _TINY**0.5 and squares.max() < math.inf)
    numbers = squares.ravel().tolist()
    return bool(sum(numbers) < math.inf and min(numbers) > _TINY**0.5)


def unit_rows(rows: Array) -> tuple[Array, Array]:
    """Components of norm 1 (zero ones stay zero), and their norms."""
    norms = row_norms(rows)
    return rows / np.where(norms > 0, norms, 1)[..., None], norms


def unit_factors(factors: Sequence[Array], dtype: np.dtype[Any]) -> tuple[RowList, list[Array]]:
    """Public factors by rows, with components of norm 1, and the norms in each mode."""
    pairs = [unit_rows(rows) for rows in to_rows(factors, dtype)]
    return [rows for rows, _ in pairs], [norms for _, norms in pairs]


def times_power_of_two(values: Array, exponent: int | Array) -> Array:
    """Exactly, even if the power is out of the type's range. An array gives one for each row."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    powers = exponent.astype(np.intc)[:, None] if isinstance(exponent, np.ndarray) else exponent
    return np.ldexp(parts, powers).view(values.dtype)


def balanced_rows(
    weights: Array, factors: Sequence[Array], dtype: np.dtype[Any], exponent: int = 0
) -> RowList:
    """A model times 2**`exponent`, by rows, with each component's scale shared among the modes.

    A product over some of the modes then stays in range if the whole does. No digit changes.
    """
    parts = to_rows([weights[None], *factors], dtype)
    peaks = np.array([np.abs(part).max(axis=1) for part in parts])
    own = np.frexp(peaks)[1]
    total = np.where(peaks.all(axis=0), own.sum(axis=0) + exponent, 0)
    # Whole shares that add up to the total.
    shares = (total + np.arange(len(parts))[:, None]) // len(parts)
    scales, first, *others = map(times_power_of_two, parts, shares - own)
    return [first * scales, *others]


def directions_and_log_norms(weights: Array, factors: Sequence[Array]) -> tuple[RowList, Array]:
    """A model's unit components, and the logarithm of each rank-1 term's norm: -inf for zero."""
    rows, norms = unit_factors(factors, double_type(np.result_type(*factors)))
    with np.errstate(divide="ignore"):
        return rows, np.log([np.abs(weights), *norms]).sum(axis=0)


def live_components(weights: Array, factors: Sequence[Array]) -> Array:
    """Which rank-1 terms are more than a trace beside the largest."""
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
    """The sign or phase of the largest entry of each component; 1 if that is zero."""
    flat = rows.reshape(-1, rows.shape[-1])
    peaks = flat[np.arange(len(flat)), np.abs(flat).argmax(axis=1)].reshape(*rows.shape[:-1], 1)
    peaks[peaks == 0] = 1
    return peaks / np.abs(peaks)


def least_cosines(models: Sequence[Rows], other: Rows) -> list[float]:
    """For each model at a sane scale, how well it matches `other`: the least cosine between a
    rank-1 term of either and the nearest term of the other."""
    if not models:
        return []
    joined = [np.concatenate(parts) for parts in zip(*models, strict=True)]
    products = hadamard([a.conj() @ b.T for a, b in zip(joined, other, strict=True)]).real
    lengths = np.multiply.outer(*(np.sqrt(term_squares(rows)) for rows in (joined, other)))
    cosines = (products / np.maximum(lengths, _TINY)).reshape(len(models), -1, len(other[0]))
    return list(np.minimum(cosines.max(axis=1), cosines.max(axis=2)).min(axis=1).tolist())
