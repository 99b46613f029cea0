"""Repeated solves with a stack of positive definite matrices. NumPy has no triangular solve."""

from __future__ import annotations

import numpy as np

from .._utils.types import Array

_BLOCK = 192


class Cholesky:
    """Substitution by blocks. Only the lower triangles of the matrices are read."""

    def __init__(self, matrices: Array) -> None:
        self._lower, side = np.linalg.cholesky(matrices), matrices.shape[-1]
        self._blocks = [slice(first, first + _BLOCK) for first in range(0, side, _BLOCK)]
        self._inverses = [_inverted(self._lower[:, x, x].copy()) for x in self._blocks]

    def solve(self, columns: Array) -> Array:
        x, pairs = columns.copy(), list(zip(self._blocks, self._inverses, strict=True))
        for block, inverse in pairs:
            if done := block.start:
                x[:, block] -= self._lower[:, block, :done] @ x[:, :done]
            x[:, block] = inverse @ x[:, block]
        for block, inverse in reversed(pairs):
            x[:, block] = inverse.swapaxes(1, 2) @ x[:, block]
            if left := block.start:
                x[:, :left] -= self._lower[:, block, :left].swapaxes(1, 2) @ x[:, block]
        return x


def _inverted(lower: Array) -> Array:
    """In place, by halves. NumPy's own inverse would take eight times the work."""
    if (half := lower.shape[-1] // 2) <= 12:
        lower[...] = np.linalg.inv(lower)
        return lower
    first, last = (_inverted(lower[:, x, x]) for x in (slice(half), slice(half, None)))
    lower[:, half:, :half] = -last @ (lower[:, half:, :half] @ first)
    return lower
