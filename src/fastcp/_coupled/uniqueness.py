"""The components of a coupled model that other mixtures of them could replace.

A model is locally unique if its Gauss-Newton matrix JᵀJ is singular only along the rescalings of
its columns. That matrix depends on a factor only through its Gram matrix, so the test takes each
factor in a basis of its own span, and costs the same however long the modes are.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise, product
from typing import NamedTuple

import numpy as np

from .._holes.support import noise_gain, noise_variance
from .._utils.algebra import gram, hadamard
from .._utils.types import Array, RowList
from .data import CoupledData
from .layout import Layout

# An eigenvalue below this, on the scale of a diagonal of 1, is a rounding error.
_FLAT = 1e-9
# More components are tested in groups of at most this many, since the cost grows with the sixth
# power. What mixes within a group mixes in the whole model.
_MAX_GROUP = 12


class Mixing(NamedTuple):
    """Components that can change together and leave every block's model as it is."""

    components: list[int]
    # Those of them that no block of order 3 or more holds, which is the usual cause.
    only_in_matrices: list[int]


def find_mixing(
    data: CoupledData, rows: RowList, weights: Array, errors: Sequence[float]
) -> Mixing | None:
    """For unit `rows`, the `weights` of the scaled problem, and the blocks' relative errors."""
    relative = weights / np.array([[block.norm] for block in data.blocks])
    relative = relative * _is_present(data, relative, errors)
    rank = weights.shape[1]
    mixing = []
    for group in np.array_split(np.arange(rank), math.ceil(rank / _MAX_GROUP)):
        matrix, owners = _gauss_newton(data.layout, [x[group] for x in rows], relative[:, group])
        mixing += group[_flat_owners(matrix, owners)].tolist()
    if not mixing:
        return None
    is_tensor = [len(modes) > 2 for modes in data.layout.modes]
    return Mixing(mixing, [r for r in mixing if not relative[is_tensor, r].any()])


def _is_present(data: CoupledData, weights: Array, errors: Sequence[float]) -> Array:
    """Flags, blocks × R. False where a component only fits noise, though it is clear elsewhere.

    The noise that a component fits in a block would seem to pin it down.
    """
    floors = []
    for block, error in zip(data.blocks, errors, strict=True):
        variance = noise_variance(block.data, weights.shape[1], error)
        noise = variance * noise_gain(block.data.shape) / block.data.observed_share
        floors.append([max(2 * noise, _FLAT)])
    is_clear = weights**2 > np.array(floors)
    return is_clear | ~is_clear.any(axis=0)


def _gauss_newton(layout: Layout, rows: RowList, weights: Array) -> tuple[Array, Array]:
    """JᵀJ of complete blocks with a diagonal of about 1, and the component of each unknown.

    Terms are added that hold the length of each column, and each loading that is at its bound.
    """
    rank = weights.shape[1]
    bases = list(map(_basis_of, rows))
    # Every block has a factor of weights here, after those of the names.
    factors = [x @ basis.T for x, basis in zip(rows, bases, strict=True)]
    factors += list(weights[:, :, None])
    grams = list(map(gram, factors))
    edges = list(accumulate((factor.size for factor in factors), initial=0))
    spans = [slice(*pair) for pair in pairwise(edges)]

    matrix = np.zeros((edges[-1], edges[-1]))
    for block, modes in enumerate(layout.modes):
        own = (*modes, layout.n_names + block)
        is_present = weights[block] != 0
        for (first, n), (second, m) in product(enumerate(own), repeat=2):
            others = hadamard([grams[factor] for factor in own], (first, second))
            others = others * np.outer(is_present, is_present)
            if first == second:
                part = np.kron(others, np.eye(factors[n].shape[1]))
            else:
                part = np.einsum("rq,qi,rj->riqj", others, factors[n], factors[m])
            matrix[spans[n], spans[m]] += part.reshape(factors[n].size, factors[m].size)

    # The unknowns of one column get one scale, which keeps the directions that are held below.
    widths = np.concatenate([[factor.shape[1]] * rank for factor in factors])
    starts = np.cumsum(widths) - widths
    curvatures = np.repeat(np.maximum.reduceat(matrix.diagonal(), starts), widths)
    scales = np.where(curvatures > 0, curvatures, 1.0) ** -0.5
    matrix *= np.outer(scales, scales)
    matrix += np.diag(curvatures == 0)
    for name, r in product(range(layout.n_names), range(rank)):
        held = factors[name][r][:, None]
        if name in layout.nonneg:
            held = np.concatenate([held, bases[name][:, rows[name][r] == 0]], axis=1)
        start = starts[name * rank + r]
        matrix[start : start + len(held), start : start + len(held)] += held @ held.T
    return matrix, np.repeat(np.tile(np.arange(rank), len(factors)), widths)


def _basis_of(rows: Array) -> Array:
    """Orthonormal rows that span these and one direction more, which stands for all others."""
    other = np.random.default_rng(0).standard_normal((1, rows.shape[1]))
    return np.linalg.qr(np.concatenate([rows, other]).T)[0].T


def _flat_owners(matrix: Array, owners: Array) -> Array:
    """The components that take part in the null space of the matrix."""
    try:
        # A factorisation shows far sooner than the eigenvalues that there is no null space.
        np.linalg.cholesky(matrix - _FLAT * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        shares = np.bincount(owners, np.sum(vectors[:, values < _FLAT] ** 2, axis=1))
        return np.flatnonzero(shares > 0.01)
    return np.empty(0, int)
