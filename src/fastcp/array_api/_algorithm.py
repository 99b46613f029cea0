"""Algorithm 2 of Phan, Tichavský and Cichocki, with the numbers of the paper's equations.

Here A[n] is R × I_n, so that its rows are the paper's vectors a_r. A projection likewise has a row
for each component, which holds a small tensor in C order. The paper's loops over r are then
stacked matrix products. All arrays may have leading axes, which are a batch.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from array_api_compat import array_namespace

Array: TypeAlias = Any
# Pairs (n, G), where G is the R × I_n product of the tensor with all factors but A[n].
Products: TypeAlias = Iterator[tuple[int, Array]]


def all_modes(Y: Array, A: Sequence[Array]) -> Products:
    """Algorithm 2: every G from two products with the tensor, from the split outwards."""
    matrix, split = unfold(Y, A)
    right = khatri_rao(A[split:]) @ transpose(matrix)  # (3.10)
    yield from last_to_first(right, A, range(split))
    left = khatri_rao(A[:split]) @ matrix  # (3.9)
    yield from first_to_last(left, A, range(split, len(A)))


def sweep(Y: Array, A: Sequence[Array]) -> Products:
    """Every G in the order 0, 1, …, N − 1. The caller may replace A[n] when it has got its G."""
    matrix, split = unfold(Y, A)
    right = khatri_rao(A[split:]) @ transpose(matrix)  # (3.10)
    yield from first_to_last(right, A, range(split))
    left = khatri_rao(A[:split]) @ matrix  # (3.9)
    yield from first_to_last(left, A, range(split, len(A)))


def backward_sweep(Y: Array, A: Sequence[Array]) -> Products:
    """Every G in the order N − 1, …, 1, 0. The caller may replace A[n] when it has got its G."""
    matrix, split = unfold(Y, A)
    left = khatri_rao(A[:split]) @ matrix  # (3.9)
    yield from last_to_first(left, A, range(split, len(A)))
    right = khatri_rao(A[split:]) @ transpose(matrix)  # (3.10)
    yield from last_to_first(right, A, range(split))


def last_to_first(projection: Array, A: Sequence[Array], modes: range) -> Products:
    """The G of each mode of a projection, which loses its last mode at every step."""
    for n in reversed(modes[1:]):
        matrices = as_matrices(projection, rows=-1, columns=A[n].shape[-1])
        yield n, vecmat(khatri_rao(A[modes.start : n]), matrices)  # (3.12)
        projection = vecmat(A[n], transpose(matrices))  # (3.20)
    yield modes[0], projection


def first_to_last(projection: Array, A: Sequence[Array], modes: range) -> Products:
    """The G of each mode of a projection, which loses its first mode at every step."""
    for n in modes[:-1]:
        matrices = as_matrices(projection, rows=A[n].shape[-1], columns=-1)
        yield n, vecmat(khatri_rao(A[n + 1 : modes.stop]), transpose(matrices))  # (3.16)
        projection = vecmat(A[n], matrices)  # (3.22)
    yield modes[-1], projection


def unfold(Y: Array, A: Sequence[Array]) -> tuple[Array, int]:
    """Y as a J × K matrix (2.3), which moves no entry, and the number n* of modes in its rows.

    The projections have R·J and R·K entries, so the split with the least J + K is the cheapest.
    """
    xp = array_namespace(Y)
    batch = Y.shape[: -len(A)]
    shape = Y.shape[-len(A) :]
    split = min(range(1, len(A)), key=lambda n: math.prod(shape[:n]) + math.prod(shape[n:]))
    return xp.reshape(Y, (*batch, math.prod(shape[:split]), -1)), split


def khatri_rao(A: Sequence[Array]) -> Array:
    """Row r is the Kronecker product of the factors' rows r (3.3)."""
    xp = array_namespace(*A)
    product = A[-1]
    for factor in reversed(A[:-1]):
        outer = factor[..., :, None] * product[..., None, :]
        product = xp.reshape(outer, (*outer.shape[:-2], -1))
    return product


def as_matrices(vectors: Array, rows: int, columns: int) -> Array:
    """Each vector, reshaped to a matrix (2.2)."""
    xp = array_namespace(vectors)
    return xp.reshape(vectors, (*vectors.shape[:-1], rows, columns))


def vecmat(vectors: Array, matrices: Array) -> Array:
    """Each vector times its own matrix (2.4)."""
    return (vectors[..., None, :] @ matrices)[..., 0, :]


def transpose(matrices: Array) -> Array:
    """The standard's `.mT`, which Dask and NumPy 1 lack."""
    return array_namespace(matrices).matrix_transpose(matrices)
