"""Columns at right angles."""

import numpy as np

from .._utils.algebra import apply_gram, row_norms
from .._utils.types import Array
from ._constraint import Constraint

_TURNS = 2
# A column of zero would lose its direction.
_SHORTEST = 1e-30


class Orthogonal(Constraint):
    """The columns are orthogonal to one another, so no two components can cancel."""

    takes_bound = False

    def update(self, gram: Array, target: Array, current: Array) -> Array:
        """The best directions for the lengths, and the best lengths for those, in turn."""
        if gram.ndim == 3:
            return _rotated(gram, target, current)
        # Indices without data would only serve to make the others look orthogonal.
        seen = gram.any(axis=(0, 1, 2)) | current.any(axis=(0, 1))
        seen |= seen.sum() < current.shape[1]
        each, target, factor = gram[..., seen], target[..., seen], current[..., seen]
        bound = _common_bound(each)
        for _ in range(_TURNS):
            factor = _rotated(bound, target + bound @ factor - apply_gram(each, factor), factor)
        new = np.zeros_like(current)
        new[..., seen] = factor
        return new

    def after_push(self, pushed: Array, new: Array) -> Array:
        left, _, right = np.linalg.svd(pushed * row_norms(pushed)[..., None], full_matrices=False)
        return _scaled(left @ right, np.add.reduce(left @ right * pushed, -1))

    def check(self, mode: int, size: int, rank: int) -> None:
        if rank > size:
            raise ValueError(
                f"Orthogonal() needs a mode of at least {rank} entries at rank {rank}, "
                f"but mode {mode} has {size}"
            )


def _rotated(gram: Array, target: Array, current: Array) -> Array:
    """Only the diagonal of Γ counts for orthogonal components, so this is a Procrustes problem."""
    diagonal, lengths = gram.diagonal(0, 1, 2), row_norms(current)
    alive = diagonal > _SHORTEST**2
    for _ in range(_TURNS):
        left, _, right = np.linalg.svd(target * lengths[..., None], full_matrices=False)
        directions = left @ right
        best = np.add.reduce(directions * target, -1) / np.where(alive, diagonal, 1)
        lengths = np.where(alive, best, lengths)
    return _scaled(directions, lengths)


def _scaled(directions: Array, lengths: Array) -> Array:
    return directions * np.maximum(lengths, _SHORTEST)[..., None]


def _common_bound(each: Array) -> Array:
    """One matrix that exceeds the Γ of every index: their mean, raised by Gershgorin's bound."""
    mean, rank = each.mean(axis=3), each.shape[1]
    scales = np.sqrt(np.maximum(mean.diagonal(0, 1, 2), _SHORTEST**2))
    excess = each - mean[..., None]
    spread = np.where(np.eye(rank, dtype=bool)[:, :, None], excess, np.abs(excess))
    raised = (spread / scales[:, None, :, None]).sum(axis=2).max(axis=2) * scales
    return mean + raised[:, :, None] * np.eye(rank)
