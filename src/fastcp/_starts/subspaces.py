"""The leading subspace of each mode, from a few passes over the tensor.

An MTTKRP with random factors sketches every unfolding at once. A step of higher-order
orthogonal iteration, again for all modes in one pass, then sharpens the sketches. Both are
sums over blocks, so every kind of storage gives the same subspaces.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._utils.algebra import peak_phases
from .._utils.types import Array, RowList, Shape

OVERSAMPLING = 2


def random_rows(rng: np.random.Generator, shape: Shape, dtype: np.dtype[Any]) -> Array:
    """Gaussian rows of norm about 1."""
    rows = rng.standard_normal(shape)
    if dtype.kind == "c":
        rows = (rows + 1j * rng.standard_normal(shape)) / 2**0.5
    rows /= shape[-1] ** 0.5
    return rows


def leading_rows(matrix: Array, count: int) -> Array:
    """Up to `count` leading right singular vectors, as orthonormal rows."""
    wide = matrix.shape[0] < matrix.shape[1]
    square = matrix @ matrix.conj().T if wide else matrix.T @ matrix.conj()
    values, vectors = np.linalg.eigh(square)
    rows = vectors[:, ::-1][:, :count].T
    if wide:
        rows = _orthonormal(rows.conj() @ matrix, values[::-1][:count])
    return np.multiply(rows, peak_phases(rows).conj(), order="C")


def _orthonormal(rows: Array, squared_norms: Array) -> Array:
    """Rows that are orthogonal but for rounding, which grows with the spread of their norms."""
    if squared_norms[-1] > 1e-5 * squared_norms[0]:
        rows /= np.sqrt(squared_norms)[:, None]
        return rows
    return np.linalg.qr(rows.T)[0].T


class Subspaces:
    """Orthonormal bases, of a little more than `rank` rows where the mode is that long.

    `unfoldings[n]` is the tensor projected onto `narrow` in all modes but n, and `bases`
    come from those.
    """

    def __init__(
        self, data: Data, rank: int, rng: np.random.Generator, steps: int = 1, width: int = 0
    ) -> None:
        self.data = data
        self.width = min(width or rank + OVERSAMPLING, max(data.shape))
        shapes = [(self.width, size) for size in data.shape]
        sketches = data.products([random_rows(rng, shape, data.dtype) for shape in shapes])
        self.bases = [leading_rows(sketches.pop(0), self.width) for _ in data.shape]
        self.narrow: RowList = []
        self.unfoldings: list[Array] = []
        # Missing entries act as strong noise here.
        for _ in range(steps + data.masked):
            self.sharpen()

    def sharpen(self) -> None:
        widths = _narrowed([len(basis) for basis in self.bases], self.data, self.width)
        self.narrow = [basis[:width] for basis, width in zip(self.bases, widths, strict=True)]
        # Let go of the old ones before the new ones are made.
        self.unfoldings = []
        self.unfoldings = self.data.cores_but_one(self.narrow)
        self.bases = [leading_rows(unfolding, self.width) for unfolding in self.unfoldings]


def _narrowed(widths: list[int], data: Data, needed: int) -> list[int]:
    """Fewer rows of each basis, if need be, so that the unfoldings stay small."""
    shape, most = data.shape, min(data.size // (12 * len(data.shape)), 2**22)

    def is_large(mode: int) -> bool:
        # Each row of an unfolding costs a list a product of its own.
        is_costly = not data.can_compress and others(mode) > 64 * needed
        entries = shape[mode] * others(mode)
        return is_costly or entries > max(2**16, min(most, 16 * needed * shape[mode]))

    def others(mode: int) -> int:
        return math.prod(widths) // widths[mode]

    for mode in sorted(range(len(shape)), key=lambda mode: -shape[mode]):
        while is_large(mode):
            widest = max((m for m in range(len(shape)) if m != mode), key=lambda m: widths[m])
            if others(mode) // widths[widest] * (widths[widest] - 1) < needed:
                break
            widths[widest] -= 1
    return widths
