"""Cholesky solves with a stack of positive definite matrices, in the matrices' own precision.

NumPy has no triangular solve, so the diagonal blocks of the factor are inverted, and the
substitutions become matrix products.
"""

from __future__ import annotations

import numpy as np

from .._utils.types import Array

# The private routines behind numpy.linalg. Its public functions work in double precision whatever
# they are given, and for a small matrix their checks take most of the time.
_ROUTINES = getattr(np.linalg, "_umath_linalg", None)
invert = getattr(_ROUTINES, "inv", np.linalg.inv)
_lower_factor = getattr(_ROUTINES, "cholesky_lo", np.linalg.cholesky)

# A triangular matrix up to this side is inverted as a general one.
_MAX_DIRECT_SIDE = 12


class Cholesky:
    """The factorisation A = L Lᴴ of S matrices, of which only the lower triangles are read.

    Raises LinAlgError if one is not positive definite. `block` is the largest side of a diagonal
    block. A small one saves arithmetic, which suits many right-hand sides. A large one saves calls
    of NumPy, which suits few.
    """

    def __init__(self, matrices: Array, block: int) -> None:
        with np.errstate(all="ignore"):
            self._lower = _lower_factor(matrices)
        # The pivots of Gaussian elimination, S × side, are the squares of L's diagonal.
        self.pivots = self._lower.diagonal(0, -2, -1).real ** 2
        if not np.isfinite(self.pivots).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        side = matrices.shape[-1]
        n_blocks = -(-side // block)
        width = -(-side // n_blocks)
        self._blocks = [slice(first, min(first + width, side)) for first in range(0, side, width)]
        self._inverses = self._invert_diagonal_blocks(width)

    def _invert_diagonal_blocks(self, width: int) -> list[Array]:
        """The inverse of each diagonal block of L.

        The blocks are inverted as one stack, in which the identity pads a shorter last block.
        """
        shape = (len(self._blocks), len(self._lower), width, width)
        stack = np.empty(shape, self._lower.dtype)
        stack[-1] = np.eye(width)
        inverses = []
        for padded, block in zip(stack, self._blocks, strict=True):
            length = block.stop - block.start
            padded[:, :length, :length] = self._lower[:, block, block]
            inverses.append(padded[:, :length, :length])
        _invert_lower_in_place(stack)
        return inverses

    def solve(self, rhs: Array) -> Array:
        """A⁻¹ times S matrices of right-hand sides, in the precision of A."""
        lower = self._lower
        x = rhs.astype(lower.dtype)
        pairs = list(zip(self._blocks, self._inverses, strict=True))
        # Forward substitution with L.
        for block, inverse in pairs:
            if block.start:
                x[:, block] -= lower[:, block, : block.start] @ x[:, : block.start]
            x[:, block] = inverse @ x[:, block]
        # Back substitution with Lᴴ.
        for block, inverse in reversed(pairs):
            if block.stop < x.shape[1]:
                x[:, block] -= _adjoint(lower[:, block.stop :, block]) @ x[:, block.stop :]
            x[:, block] = _adjoint(inverse) @ x[:, block]
        return x


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _invert_lower_in_place(lower: Array) -> None:
    """Invert lower triangular matrices by halves. A general inverse is several times slower."""
    if lower.shape[-1] <= _MAX_DIRECT_SIDE:
        lower[...] = invert(lower)
        return
    half = lower.shape[-1] // 2
    first = lower[..., :half, :half]
    last = lower[..., half:, half:]
    _invert_lower_in_place(first)
    _invert_lower_in_place(last)
    lower[..., half:, :half] = -last @ (lower[..., half:, :half] @ first)
