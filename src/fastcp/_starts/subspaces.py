"""The leading subspace of each mode, from a few passes over the tensor.

An MTTKRP with random factors sketches every unfolding at once. A step of higher-order orthogonal
iteration, again for all modes in one pass, then sharpens the sketches. Both are sums over blocks,
so they serve every kind of storage.

A sketch sees a component only through its overlap with random directions, so it can miss one that
stands clear of the noise in the whole unfolding. `recover_weak_directions` looks for those.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._gradients.dense_data import DenseData
from .._holes.support import noise_gain
from .._utils.algebra import peak_phases, row_norms
from .._utils.types import Array, RowList, Shape

# A basis has this many rows more than the rank, unless another width is asked for.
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
    if matrix.shape[0] >= matrix.shape[1]:
        _, rows = _leading_eigenvectors(matrix.T @ matrix.conj(), count)
    else:
        values, left = _leading_eigenvectors(matrix @ matrix.conj().T, count)
        rows = _orthonormal(left.conj() @ matrix, values)
    return np.multiply(rows, peak_phases(rows).conj(), order="C")


def _leading_eigenvectors(gram: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues in falling order, and their eigenvectors as rows."""
    values, vectors = np.linalg.eigh(gram)
    return values[::-1][:count], vectors[:, ::-1][:, :count].T


def _orthonormal(rows: Array, squared_norms: Array) -> Array:
    """Orthonormalise rows that are orthogonal up to rounding, given their falling squared norms.

    The rounding grows with the spread of the norms, so beyond some spread a QR step is needed.
    """
    if squared_norms[-1] > 1e-5 * squared_norms[0]:
        rows /= np.sqrt(squared_norms)[:, None]
        return rows
    return np.linalg.qr(rows.T)[0].T


class Subspaces:
    """Estimates of the leading singular vectors of each unfolding of the data.

    The constructor sketches them, and takes `steps` steps of higher-order orthogonal iteration.

    Attributes
    ----------
    width
        The most rows that a basis has.
    narrow
        For each mode, the leading rows of the basis from before the last step. There may be fewer
        than `width`, to keep the unfoldings small.
    unfoldings
        For mode n, the tensor projected onto `narrow` in all other modes, as a matrix with one
        column for each index of mode n.
    bases
        For each mode, the leading right singular vectors of that matrix, as orthonormal rows.
    """

    def __init__(
        self, data: Data, rank: int, rng: np.random.Generator, steps: int = 1, width: int = 0
    ) -> None:
        self.width = min(width or rank + OVERSAMPLING, max(data.shape))
        shapes = [(self.width, size) for size in data.shape]
        sketches = data.products([random_rows(rng, shape, data.dtype) for shape in shapes])
        self.bases = [leading_rows(sketches.pop(0), self.width) for _ in data.shape]
        self.narrow: RowList = []
        self.unfoldings: list[Array] = []
        # Missing entries count as zeros here, which acts as strong noise and takes one step more.
        if data.masked:
            steps += 1
        for _ in range(steps):
            self.sharpen(data)

    def sharpen(self, data: Data) -> None:
        """Take one step of higher-order orthogonal iteration."""
        widths = _narrow_widths([len(basis) for basis in self.bases], data, self.width)
        self.narrow = [basis[:width] for basis, width in zip(self.bases, widths, strict=True)]
        # Free the old unfoldings before the new ones are made.
        self.unfoldings = []
        self.unfoldings = data.cores_but_one(self.narrow)
        self.bases = [leading_rows(unfolding, self.width) for unfolding in self.unfoldings]

    def recover_weak_directions(self, data: DenseData, rank: int, steps: int) -> None:
        """Start again from the whole unfoldings, unless `rank` directions clear the noise.

        The Gram matrix of an unfolding costs as much as a pass with one component for each index
        of the mode. A mode that is too long for that gets its basis from the other modes' bases.
        """
        if not steps or self._stands_clear_of_noise(data, rank):
            return
        for mode, size in enumerate(data.shape):
            is_affordable = size <= 100 * self.width and 16 * size**2 <= max(data.size, 2**22)
            gram = data.unfolding_gram(mode) if is_affordable else None
            if gram is not None:
                _, self.bases[mode] = _leading_eigenvectors(gram, self.width)
        for _ in range(steps):
            self.sharpen(data)

    def _stands_clear_of_noise(self, data: Data, rank: int) -> bool:
        """Whether some mode has `rank` directions that each hold more than noise could give."""
        for basis, unfolding in zip(self.bases, self.unfoldings, strict=True):
            if len(basis) < rank:
                continue
            energies = row_norms(basis.conj() @ unfolding.T) ** 2
            # The data have norm 1. What lies outside the projection estimates the noise.
            n_left_out = data.size - len(basis) * len(unfolding)
            variance = (1 - energies.sum()) / max(n_left_out, 1)
            noise_energy = variance * (noise_gain(data.shape) + len(unfolding))
            if energies[rank - 1] > 2 * noise_energy:
                return True
        # Bases that span their whole modes cannot have missed anything.
        return all(size <= self.width for size in data.shape)


def _narrow_widths(widths: list[int], data: Data, min_rows: int) -> list[int]:
    """Reduce the widths of the bases in place, until the projected unfoldings are small enough.

    The unfolding of a mode has a row for each combination of the other modes' basis vectors. It is
    not reduced below `min_rows` rows for its own sake.
    """
    shape = data.shape
    max_entries = min(data.size // (12 * len(shape)), 2**22)

    def n_rows(mode: int) -> int:
        return math.prod(widths) // widths[mode]

    def is_large(mode: int) -> bool:
        # For a list of entries, each row of an unfolding costs a product of its own.
        if not isinstance(data, DenseData) and n_rows(mode) > 64 * min_rows:
            return True
        limit = max(2**16, min(max_entries, 16 * min_rows * shape[mode]))
        return shape[mode] * n_rows(mode) > limit

    for mode in sorted(range(len(shape)), key=lambda mode: -shape[mode]):
        while is_large(mode):
            widest = max((m for m in range(len(shape)) if m != mode), key=lambda m: widths[m])
            n_rows_after = n_rows(mode) // widths[widest] * (widths[widest] - 1)
            if n_rows_after < min_rows:
                break
            widths[widest] -= 1
    return widths
