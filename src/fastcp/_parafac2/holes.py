"""The missing entries of a stack, and the first guess at them.

The search sees the guess as data, so it decides which minimum a fit finds. All slices together are
a matrix of rank R, and completing that matrix gives a guess that even restores saturated peaks.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._utils.types import Array
from .stack import Stack

# A completion raises the rank in at most `_MAX_STAGES` stages, with `_ROUNDS` sweeps in each.
_MAX_STAGES = 6
_ROUNDS = 4
# The number of entries that a temporary array may have.
_BLOCK_SIZE = 2**16


def interpolated(part: Array, means: Array) -> Array:
    """A copy of a slice in which each NaN is interpolated from the rows above and below it.

    A column without data in this slice gets its entry of `means`, the means over all slices.
    """
    filled = part.copy()
    is_missing = np.isnan(part)
    for column in np.flatnonzero(is_missing.any(axis=0)).tolist():
        missing = np.flatnonzero(is_missing[:, column])
        observed = np.flatnonzero(~is_missing[:, column])
        if len(observed):
            filled[missing, column] = np.interp(missing, observed, part[observed, column])
        else:
            filled[:, column] = means[column]
    return filled


class Holes:
    """The entries of a stack that are NaN at construction, and ways to fill them in place.

    The stack is modelled as leftᵀ · right, where `left` is R × height and `right` is R × width.
    """

    def __init__(self, stack: Stack, n_observed: int) -> None:
        self._stack = stack
        self._n_observed = n_observed
        self._places = np.flatnonzero(np.isnan(stack.values))
        if isinstance(stack.matrix, np.ndarray):
            rows, columns = np.divmod(self._places, stack.width)
        else:
            rows = stack.matrix.indptr.searchsorted(self._places, "right") - 1
            columns = stack.matrix.indices[self._places]
        # The rows that have holes, and which of their entries those are.
        self._rows, positions = np.unique(rows, return_inverse=True)
        self._mask = np.zeros((len(self._rows), stack.width), bool)
        self._mask[positions, columns] = True

    def __len__(self) -> int:
        return len(self._places)

    def values(self) -> Array:
        """A copy of what the holes hold now."""
        return self._stack.values[self._places]

    def fill(self, values: Array) -> None:
        self._stack.values[self._places] = values

    def fill_from(self, left: Array, right: Array) -> None:
        """Fill the holes with the values of leftᵀ · right."""
        if len(self):
            parts = [(left[:, rows].T @ right)[mask] for rows, mask in self._blocks()]
            self.fill(np.concatenate(parts))

    def complete(self, rank: int, rng: np.random.Generator) -> None:
        """Fill the holes from a matrix of this rank, fitted by ALS to the observed entries.

        The rank rises in stages. Otherwise the error of the first guess at a strong component could
        take the place of a weak one.
        """
        stack = self._stack
        guess = self.values()
        for stage_rank in np.unique(np.linspace(1, rank, _MAX_STAGES).round().astype(int)).tolist():
            right = stack.leading_columns(min(stage_rank + 5, stack.width), rng)[:stage_rank]
            for _ in range(_ROUNDS):
                right = _orthonormal(right)
                weight = self._weight_of(guess, right)
                left = _orthonormal(self._best_left(right, guess, weight))
                right = self._best_right(left, guess, weight)
                self.fill_from(left, right)

    def regress_on(self, right: Array) -> None:
        """Fill the holes of each row by regressing its observed entries on a known factor."""
        right = _orthonormal(right)
        guess = self.values()
        for _ in range(_ROUNDS):
            self.fill_from(self._best_left(right, guess, self._weight_of(guess, right)), right)

    def _weight_of(self, guess: Array, right: Array) -> float:
        """The weight of a guessed entry in a regression, where an observed one has 1.

        A guess may be wrong by its own size and an observation by the noise, and the weight is the
        ratio of those variances. It settles what the observed entries leave open.
        """
        stack = self._stack
        explained = np.square(stack.times(right[None])).sum()
        noise = (stack.values @ stack.values - explained) / self._n_observed
        return float(np.clip(noise / max(np.mean(guess**2), 1e-300), 1e-8, 1.0))

    def _best_left(self, right: Array, guess: Array, weight: float) -> Array:
        """The weighted least-squares left factor, for a right one with orthonormal rows.

        This and `_best_right` overwrite the holes, so the caller must fill them again.
        """
        self.fill(weight * guess)
        left = self._stack.times(right[None])[0]
        products = _outer_products(right)
        for rows, mask in self._blocks():
            left[:, rows] = _solve(mask @ products, left[:, rows], weight)
        return left

    def _best_right(self, left: Array, guess: Array, weight: float) -> Array:
        """The weighted least-squares right factor, for a left one with orthonormal rows."""
        self.fill(weight * guess)
        rhs = self._stack.back(left[None])[0]
        hidden = sum(mask.T @ _outer_products(left[:, rows]) for rows, mask in self._blocks())
        return _solve(np.asarray(hidden), rhs, weight)

    def _blocks(self) -> Iterator[tuple[Array, Array]]:
        """The rows that have holes, a few at a time, with their part of the mask."""
        step = max(_BLOCK_SIZE // self._stack.width, 1)
        for first in range(0, len(self._rows), step):
            yield self._rows[first : first + step], self._mask[first : first + step]


def _orthonormal(factor: Array) -> Array:
    """Orthonormal rows that span those of the factor."""
    return np.asarray(np.linalg.qr(factor.T)[0].T)


def _outer_products(factor: Array) -> Array:
    """For each column x of a factor, the entries of x xᵀ as one row."""
    return (factor.T[:, :, None] * factor.T[:, None, :]).reshape(factor.shape[1], -1)


def _solve(hidden: Array, rhs: Array, weight: float) -> Array:
    """Solve each column's normal equations: the identity, less the part that its holes hide."""
    rank = len(rhs)
    grams = np.eye(rank) - (1 - weight) * hidden.reshape(-1, rank, rank)
    return np.asarray(np.linalg.solve(grams, rhs.T[:, :, None])[:, :, 0].T)
