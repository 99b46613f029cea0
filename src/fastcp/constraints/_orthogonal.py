"""The constraint that the columns of a factor are orthogonal."""

import numpy as np

from .._utils.algebra import apply_gram, row_norms
from .._utils.types import Array
from ._constraint import MIN_NORM, Constraint

# The iterations of each of the two loops in an update. The sweeps around it do the rest.
_N_ITERATIONS = 2


class Orthogonal(Constraint):
    """The columns are orthogonal to one another, so no two components can cancel.

    It suits data that may be negative, such as centred data, but not spectra whose peaks overlap.
    The mode must be at least as long as the rank, and can have no other constraint.
    """

    takes_bound = False

    def update(self, gram: Array, target: Array, current: Array) -> Array:
        """Alternate between the best directions of the columns and their best lengths."""
        if gram.ndim == 3:
            return _procrustes_update(gram, target, current)

        # With missing data each index has its own Γ. Indices without data are kept at zero, since
        # arbitrary loadings there could make any columns orthogonal.
        is_used = gram.any(axis=(0, 1, 2)) | current.any(axis=(0, 1))
        rank = current.shape[1]
        if is_used.sum() < rank:
            is_used = np.ones_like(is_used)
        grams = gram[..., is_used]
        rhs = target[..., is_used]
        factor = current[..., is_used]

        # Majorisation-minimisation, with one matrix in place of the Γ of every index.
        majorant = _common_majorant(grams)
        for _ in range(_N_ITERATIONS):
            majorant_rhs = rhs + majorant @ factor - apply_gram(grams, factor)
            factor = _procrustes_update(majorant, majorant_rhs, factor)
        new = np.zeros_like(current)
        new[..., is_used] = factor
        return new

    def after_push(self, pushed: Array, new: Array) -> Array:
        directions = _polar_factor(pushed * row_norms(pushed)[..., None])
        return _with_lengths(directions, np.add.reduce(directions * pushed, -1))

    def check(self, mode: int, size: int, rank: int) -> None:
        if rank > size:
            raise ValueError(
                f"Orthogonal() needs a mode of at least {rank} entries at rank {rank}, "
                f"but mode {mode} has {size}"
            )


def _procrustes_update(gram: Array, rhs: Array, current: Array) -> Array:
    """An orthogonal factor, S × R × I, for normal equations whose Γ all indices share.

    For orthogonal columns only the diagonal of Γ enters the objective. With their lengths fixed,
    the best directions therefore solve an orthogonal Procrustes problem.
    """
    diagonal = gram.diagonal(0, 1, 2)
    is_alive = diagonal > MIN_NORM**2
    lengths = row_norms(current)
    for _ in range(_N_ITERATIONS):
        directions = _polar_factor(rhs * lengths[..., None])
        best_lengths = np.add.reduce(directions * rhs, -1) / np.where(is_alive, diagonal, 1)
        lengths = np.where(is_alive, best_lengths, lengths)
    return _with_lengths(directions, lengths)


def _polar_factor(matrices: Array) -> Array:
    """The nearest matrices with orthonormal rows."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _with_lengths(directions: Array, lengths: Array) -> Array:
    return directions * np.maximum(lengths, MIN_NORM)[..., None]


def _common_majorant(grams: Array) -> Array:
    """An S × R × R matrix M for which M − Γ is positive semidefinite at each of the I indices.

    M is the mean of the S × R × R × I matrices, with its diagonal raised by Gershgorin's bound on
    their deviations from it. The discs are scaled, since components differ in size.
    """
    rank = grams.shape[1]
    mean = grams.mean(axis=3)
    scales = np.sqrt(np.maximum(mean.diagonal(0, 1, 2), MIN_NORM**2))
    deviations = grams - mean[..., None]
    is_diagonal = np.eye(rank, dtype=bool)[:, :, None]
    disc_terms = np.where(is_diagonal, deviations, np.abs(deviations))
    shifts = (disc_terms / scales[:, None, :, None]).sum(axis=2).max(axis=2) * scales
    return mean + shifts[:, :, None] * np.eye(rank)
