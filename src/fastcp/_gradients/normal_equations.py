"""The least-squares problem for one factor, with the others held: Γ X = G, as in (2.14).

With missing data each index of the mode has its own Γ. Entry (r, s) of it is the MTTKRP of
the mask with the products of components r and s, so the same sweep gives both sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from .._algebra import hadamard
from .._core.sweep import new_sweep
from .._types import Array, Modes
from .data import Data


class NormalEquations:
    """Γ and G for one mode after another, for S models side by side.

    Factors are S × R × I. They must be replaced, never changed in place: what is derived
    from a factor is kept for as long as it is the same object.
    """

    def __init__(self, data: Data, order: Modes) -> None:
        self._data, self._dtype = data, data.tensor.dtype
        self._sweep = new_sweep(data.tensor, order, repeats=True)
        nothing: Array = np.empty(0)
        self._seen = [nothing] * len(data.shape)
        self._operands, self._squares = list(self._seen), list(self._seen)

    def at(self, mode: int, factors: Sequence[Array]) -> tuple[Array, Array]:
        """Γ, S × R × R or with a mask S × I × R × R, and G, S × R × I."""
        data = self._data
        for other, factor in enumerate(factors):
            if factor is not self._seen[other]:
                self._refresh(other, factor)
        shape = factors[mode].shape
        if data.masked:
            target, pairs = self._sweep.products(mode, (self._operands, self._squares))
            matrix = _unpack(pairs, *shape)
        else:
            (target,) = self._sweep.products(mode, (self._operands,))
            matrix = hadamard(self._squares, (mode,))
        return matrix, data.relative(target).reshape(shape)

    def _refresh(self, mode: int, factor: Array) -> None:
        dtype, size, conjugate = self._dtype, factor.shape[-1], factor.conj()
        self._seen[mode] = factor
        self._operands[mode] = np.asarray(conjugate, dtype).reshape(-1, size)
        if self._data.masked:
            # In double precision, like Γ of complete data: rounding it would mislead the solve.
            first, second, _ = _triangle(factor.shape[1])
            pairs = conjugate[:, first]
            pairs *= factor[:, second]
            self._squares[mode] = pairs.reshape(-1, size)
        else:
            self._squares[mode] = conjugate @ factor.swapaxes(1, 2)


@lru_cache(maxsize=16)
def _triangle(rank: int) -> tuple[Array, Array, Array]:
    """The pairs r ≤ s, and for every (r, s) the place of its pair."""
    first, second = np.triu_indices(rank)
    places = np.empty((rank, rank), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def _unpack(pairs: Array, count: int, rank: int, size: int) -> Array:
    matrix = np.take(pairs.reshape(count, -1, size).swapaxes(1, 2), _triangle(rank)[2], axis=2)
    if matrix.dtype.kind == "c":
        np.conjugate(matrix, out=matrix, where=np.tri(rank, k=-1, dtype=bool))
    return matrix
