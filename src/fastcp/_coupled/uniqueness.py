"""Finds the components of a coupled model that have a rotational ambiguity.

A model is locally identifiable if its Gauss-Newton matrix JᵀJ is singular only along the rescalings
of its columns, where J is the Jacobian of all blocks' models in the factors. Up to an orthogonal
change of basis, JᵀJ depends on a factor only through its Gram matrix. The test therefore takes each
factor in a basis of its own span, and costs the same however long the modes are.

A model that passes may still be ambiguous, for three reasons. The blocks are taken to be complete.
A zero loading in a non-negative mode is taken to be fixed, though it could rise. And above the rank
`_MAX_GROUP_SIZE`, only components of the same group are tested together.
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

# An eigenvalue below this is zero up to rounding, in a matrix with a diagonal of about 1.
_NULL_EIGENVALUE = 1e-9
# The cost grows with the sixth power of the rank, so components are tested in groups of at most
# this many. An ambiguity within a group is one of the whole model.
_MAX_GROUP_SIZE = 12
# A component is ambiguous if its unknowns have this sum of squares in the unit null vectors.
_MIN_NULL_SQUARES = 0.01


class Ambiguity(NamedTuple):
    """Components that can change together and leave every block's model as it is."""

    components: list[int]
    # Those of them that are absent from every block of order 3 or more, which is the usual cause.
    only_in_matrices: list[int]


def find_ambiguity(
    data: CoupledData, factors: RowList, weights: Array, errors: Sequence[float]
) -> Ambiguity | None:
    """Return the components that are not identifiable, or None if the test finds none.

    `factors` are those of the modes, with unit rows. `weights` are those in the joint problem,
    blocks × R, and `errors` are the relative errors of the blocks.
    """
    # Identifiability does not depend on the scale of a block, so each is given norm 1.
    block_norms = np.array([block.norm for block in data.blocks])
    weights = weights / block_norms[:, None]
    weights = weights * _is_present(data, weights, errors)
    rank = weights.shape[1]
    ambiguous = []
    for group in np.array_split(np.arange(rank), math.ceil(rank / _MAX_GROUP_SIZE)):
        group_factors = [factor[group] for factor in factors]
        matrix, components = _gauss_newton_matrix(data.layout, group_factors, weights[:, group])
        ambiguous += group[_components_in_null_space(matrix, components)].tolist()
    if not ambiguous:
        return None
    is_tensor = [len(modes) > 2 for modes in data.layout.block_modes]
    only_in_matrices = [r for r in ambiguous if not weights[is_tensor, r].any()]
    return Ambiguity(ambiguous, only_in_matrices)


def _is_present(data: CoupledData, weights: Array, errors: Sequence[float]) -> Array:
    """Return a Boolean mask, blocks × R, of the weights that the test keeps.

    It is False where a component's weight is at the level of the noise in that block, but is
    significant in another. The noise that it fits would otherwise seem to identify the component.
    The `weights` are those for blocks of norm 1.
    """
    min_squares = []
    for block, error in zip(data.blocks, errors, strict=True):
        variance = noise_variance(block.data, weights.shape[1], error)
        # About the squared weight of a component that fits only noise.
        noise_squares = variance * noise_gain(block.data.shape) / block.data.observed_share
        # Exact data have no noise, so a squared weight must exceed the level of rounding too.
        min_squares.append(max(2 * noise_squares, _NULL_EIGENVALUE))
    is_significant = weights**2 > np.array(min_squares)[:, None]
    return is_significant | ~is_significant.any(axis=0)


def _gauss_newton_matrix(layout: Layout, factors: RowList, weights: Array) -> tuple[Array, Array]:
    """Return JᵀJ, scaled to a diagonal of about 1, and the component of each of its unknowns.

    Penalty terms are added that fix the norm of each column (gauge fixing), and each zero loading
    of a non-negative mode. A null vector that remains is an ambiguity. The unknowns are ordered by
    factor, then by component, and then by coordinate. A "column" is one component of one factor.
    """
    rank = weights.shape[1]
    bases = [_extended_basis(factor) for factor in factors]
    reduced = [factor @ basis.T for factor, basis in zip(factors, bases, strict=True)]
    # Unlike in a fit, every block has a weight factor here. They follow the factors of the modes.
    reduced += list(weights[:, :, None])
    matrix = _sum_over_blocks(layout, reduced, weights != 0)

    # All unknowns of a column get the same scale, so that the directions of the penalties below
    # stay valid. A column on which no block depends gets a unit diagonal, and so is not reported.
    column_lengths = np.repeat([factor.shape[1] for factor in reduced], rank)
    column_starts = np.cumsum(column_lengths) - column_lengths
    column_curvatures = np.maximum.reduceat(matrix.diagonal(), column_starts)
    curvatures = np.repeat(column_curvatures, column_lengths)
    scales = np.where(curvatures > 0, curvatures, 1.0) ** -0.5
    matrix *= np.outer(scales, scales)
    matrix += np.diag(curvatures == 0)

    for mode, r in product(range(layout.n_modes), range(rank)):
        # The directions in which this column may not move: along itself, and off a zero.
        fixed = reduced[mode][r][:, None]
        if mode in layout.nonneg:
            is_zero = factors[mode][r] == 0
            fixed = np.concatenate([fixed, bases[mode][:, is_zero]], axis=1)
        start = column_starts[mode * rank + r]
        unknowns = slice(start, start + len(fixed))
        matrix[unknowns, unknowns] += fixed @ fixed.T
    column_components = np.tile(np.arange(rank), len(reduced))
    return matrix, np.repeat(column_components, column_lengths)


def _sum_over_blocks(layout: Layout, factors: RowList, is_present: Array) -> Array:
    """Return the sum of the JᵀJ of the blocks' CP models, over the components present in each.

    `factors` has those of the modes, and then a weight factor for every block. For two factors A
    and B of a block, let Γ be the Hadamard product of the Gram matrices of its others. The part of
    JᵀJ for A with itself is Γ ⊗ I. Between different axes, the entry for A[r, i] with B[q, j] is
    Γ[r, q] A[q, i] B[r, j].
    """
    grams = [gram(factor) for factor in factors]
    offsets = list(accumulate((factor.size for factor in factors), initial=0))
    unknowns = [slice(start, end) for start, end in pairwise(offsets)]
    matrix = np.zeros((offsets[-1], offsets[-1]))
    for block_index, modes in enumerate(layout.block_modes):
        factor_indices = (*modes, layout.n_modes + block_index)
        block_grams = [grams[index] for index in factor_indices]
        are_both_present = np.outer(is_present[block_index], is_present[block_index])
        for first, second in product(range(len(factor_indices)), repeat=2):
            n = factor_indices[first]
            m = factor_indices[second]
            gamma = hadamard(block_grams, (first, second)) * are_both_present
            if first == second:
                part = np.kron(gamma, np.eye(factors[n].shape[1]))
            else:
                part = np.einsum("rq,qi,rj->riqj", gamma, factors[n], factors[m])
            matrix[unknowns[n], unknowns[m]] += part.reshape(factors[n].size, factors[m].size)
    return matrix


def _extended_basis(factor: Array) -> Array:
    """Return orthonormal rows that span those of the factor, and one random direction more.

    JᵀJ acts alike on all directions outside the span, so one of them stands for all.
    """
    extra = np.random.default_rng(0).standard_normal((1, factor.shape[1]))
    return np.linalg.qr(np.concatenate([factor, extra]).T)[0].T


def _components_in_null_space(matrix: Array, components: Array) -> Array:
    """Return the components that take part in the null space. `components` has each unknown's."""
    try:
        # Cholesky's method shows far sooner than the eigenvalues that there is no null space.
        np.linalg.cholesky(matrix - _NULL_EIGENVALUE * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        null_vectors = vectors[:, values < _NULL_EIGENVALUE]
        squares_by_component = np.bincount(components, np.sum(null_vectors**2, axis=1))
        return np.flatnonzero(squares_by_component > _MIN_NULL_SQUARES)
    return np.empty(0, int)
