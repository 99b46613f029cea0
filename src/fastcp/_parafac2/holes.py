"""A first guess at the missing entries. It decides which minimum a fit finds."""

from __future__ import annotations

import numpy as np

from .._starts.subspaces import leading_rows
from .._utils.types import Array
from .stack import Stack

_ROUNDS = 12
# The weight of a guess beside an observed entry. It settles only what those leave open.
_TRUST = 1e-3


def interpolated(part: Array, means: Array, columns: Array | None = None) -> Array:
    """Along the rows, which as a rule are in order. A column without data gets its mean.

    If the `columns` of a model are known, each row is then completed by its regression on them.
    """
    filled, holes, places = part.copy(), np.isnan(part), np.arange(len(part))
    for column in np.flatnonzero(holes.any(axis=0)).tolist():
        seen = ~holes[:, column]
        own = (
            np.interp(places[~seen], places[seen], part[seen, column])
            if seen.any()
            else means[column]
        )
        filled[~seen, column] = own
    if columns is None:
        return filled
    basis, weights = np.linalg.qr(columns)[0], np.where(holes, _TRUST, 1.0)
    grams = np.tensordot(weights, basis[:, :, None] * basis[:, None], 1)
    rows = np.linalg.solve(grams, (weights * filled @ basis)[..., None])[..., 0]
    return np.where(holes, rows @ basis.T, part)


class Holes:
    """The missing entries of a stack, which is given with NaN in them."""

    def __init__(self, stack: Stack) -> None:
        self._stack, self.places = stack, np.flatnonzero(np.isnan(stack.values))
        if not isinstance(matrix := stack.matrix, np.ndarray):
            self._rows = matrix.indptr.searchsorted(self.places, "right") - 1
            self._columns = matrix.indices[self.places]

    def of_model(self, rows: Array, columns: Array) -> Array:
        """The values of rowsᵀ · columns there."""
        if not isinstance(self._stack.matrix, np.ndarray):
            return sum(
                a[self._rows] * b[self._columns] for a, b in zip(rows, columns, strict=True)
            ) + np.zeros(len(self.places))
        values, width = np.empty(len(self.places)), self._stack.width
        firsts = range(0, self._stack.height, step := max(2**16 // width, 1))
        ends = self.places.searchsorted([*(width * n for n in firsts), self._stack.values.size])
        for first, start, stop in zip(firsts, ends, ends[1:], strict=False):
            block = rows[:, first : first + step].T @ columns
            values[start:stop] = block.take(self.places[start:stop] - first * width)
        return values

    def fill(self, values: Array) -> None:
        self._stack.values[self.places] = values

    def refine(self, rank: int, rng: np.random.Generator) -> None:
        """From a matrix of this rank for all slices, which needs no order among the rows."""
        stack = self._stack
        basis = stack.leading_columns(min(rank + 5, stack.width), rng)[:rank]
        for _ in range(_ROUNDS):
            self.fill(self.of_model(rows := stack.times(basis[None])[0], basis))
            basis = leading_rows(stack.back(rows[None])[0], rank)
