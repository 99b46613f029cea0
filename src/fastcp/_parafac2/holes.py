"""The missing entries of the stacked slices, and their first imputation.

The search among starts takes the imputed values for data, so they decide which minimum a fit finds.
Under the model the stack is a matrix of rank R, so the holes are imputed by low-rank matrix
completion, which restores even saturated peaks.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._utils.types import Array
from .stack import Stack

# The completion raises the rank in at most this many stages, each with this many sweeps of ALS.
_MAX_STAGES = 6
_SWEEPS_PER_STAGE = 4
# The number of entries that a temporary array may have.
_BLOCK_SIZE = 2**16


def interpolated(X: Array, column_means: Array) -> Array:
    """Return a copy of a slice in which each NaN is interpolated linearly along its column.

    A column without data in this slice is filled with its mean over all slices.
    """
    filled = X.copy()
    is_missing = np.isnan(X)
    for column in np.flatnonzero(is_missing.any(axis=0)).tolist():
        missing = np.flatnonzero(is_missing[:, column])
        observed = np.flatnonzero(~is_missing[:, column])
        if len(observed):
            filled[missing, column] = np.interp(missing, observed, X[observed, column])
        else:
            filled[:, column] = column_means[column]
    return filled


class Holes:
    """The entries of a stack that are NaN at construction, and ways to impute them in place.

    The stack is modelled as leftᵀ · right, where `left` is R × height and `right` is R × width. In
    fitting that model, the values that the holes had at first are a `guess`, which counts as data
    of a low `weight`.
    """

    def __init__(self, stack: Stack, n_observed: int) -> None:
        self._stack = stack
        self._n_observed = n_observed
        self._flat_indices = np.flatnonzero(np.isnan(stack.values))
        if isinstance(stack.matrix, np.ndarray):
            rows, columns = np.divmod(self._flat_indices, stack.width)
        else:
            # In a CSR matrix, the row pointers tell in which row a stored value lies.
            rows = stack.matrix.indptr.searchsorted(self._flat_indices, "right") - 1
            columns = stack.matrix.indices[self._flat_indices]
        # The rows that have holes, and for those rows a mask that is True in the holes.
        self._rows, positions = np.unique(rows, return_inverse=True)
        self._mask = np.zeros((len(self._rows), stack.width), bool)
        self._mask[positions, columns] = True

    def __len__(self) -> int:
        return len(self._flat_indices)

    def values(self) -> Array:
        """Return a copy of the values that are now imputed, in the order of the stack's entries."""
        return self._stack.values[self._flat_indices]

    def fill(self, values: Array) -> None:
        """Write these values into the holes, in the order of `values()`."""
        self._stack.values[self._flat_indices] = values

    def fill_from_model(self, left: Array, right: Array) -> None:
        """Fill the holes with the values of leftᵀ · right."""
        if len(self):
            parts = [(left[:, rows].T @ right)[mask] for rows, mask in self._row_blocks()]
            self.fill(np.concatenate(parts))

    def complete(self, rank: int, rng: np.random.Generator) -> None:
        """Fill the holes from a matrix of this rank, fitted by ALS to the observed entries.

        The rank rises in stages. Otherwise the error of the first guess at a strong component could
        take the place of a weak one.
        """
        stack = self._stack
        guess = self.values()
        stage_ranks = np.unique(np.linspace(1, rank, _MAX_STAGES).round().astype(int))
        for stage_rank in stage_ranks.tolist():
            # A few extra vectors make the randomised subspace iteration more accurate.
            n_vectors = min(stage_rank + 5, stack.width)
            right = stack.leading_right_vectors(n_vectors, rng)[:stage_rank]
            for _ in range(_SWEEPS_PER_STAGE):
                right = _orthonormal(right)
                weight = self._weight_of_guess(guess, right)
                left = _orthonormal(self._best_left(right, guess, weight))
                right = self._best_right(left, guess, weight)
                self.fill_from_model(left, right)

    def regress_on(self, right: Array) -> None:
        """Fill the holes of each row by regressing its observed entries on a known factor."""
        right = _orthonormal(right)
        guess = self.values()
        for _ in range(_SWEEPS_PER_STAGE):
            weight = self._weight_of_guess(guess, right)
            left = self._best_left(right, guess, weight)
            self.fill_from_model(left, right)

    def _weight_of_guess(self, guess: Array, right: Array) -> float:
        """Return the weight of a guessed entry in a regression, where an observed one has 1.

        A guess may be wrong by its own size, and an observation by the noise. The weight is the
        ratio of the second variance to the first, so the guess matters only for what the observed
        entries leave undetermined. The noise is what lies outside the span of `right`.
        """
        stack = self._stack
        explained = np.square(stack.times(right[None])).sum()
        noise = (stack.values @ stack.values - explained) / self._n_observed
        return float(np.clip(noise / max(np.mean(guess**2), 1e-300), 1e-8, 1.0))

    def _best_left(self, right: Array, guess: Array, weight: float) -> Array:
        """Return the weighted least-squares left factor, for a right one with orthonormal rows.

        The holes are overwritten, so the caller must fill them again.
        """
        self.fill(weight * guess)
        left = self._stack.times(right[None])[0]
        products = _outer_products(right)
        for rows, mask in self._row_blocks():
            left[:, rows] = _solve_columns(mask @ products, left[:, rows], weight)
        return left

    def _best_right(self, left: Array, guess: Array, weight: float) -> Array:
        """Return the weighted least-squares right factor, for a left one with orthonormal rows.

        The holes are overwritten, so the caller must fill them again.
        """
        self.fill(weight * guess)
        rhs = self._stack.transposed_times(left[None])[0]
        hole_grams = sum(
            mask.T @ _outer_products(left[:, rows]) for rows, mask in self._row_blocks()
        )
        return _solve_columns(np.asarray(hole_grams), rhs, weight)

    def _row_blocks(self) -> Iterator[tuple[Array, Array]]:
        """Yield the indices of the rows that have holes, a few at a time, with their mask."""
        step = max(_BLOCK_SIZE // self._stack.width, 1)
        for first in range(0, len(self._rows), step):
            yield self._rows[first : first + step], self._mask[first : first + step]


def _orthonormal(factor: Array) -> Array:
    """Return orthonormal rows that span those of the factor."""
    return np.asarray(np.linalg.qr(factor.T)[0].T)


def _outer_products(factor: Array) -> Array:
    """Return an n × R² array, whose row i is x xᵀ, flattened, for column i of an R × n factor."""
    return (factor.T[:, :, None] * factor.T[:, None, :]).reshape(factor.shape[1], -1)


def _solve_columns(hole_grams: Array, rhs: Array, weight: float) -> Array:
    """Solve the weighted normal equations for each column of `rhs`, R × n.

    The regressors are orthonormal, so without holes each matrix would be the identity. Row i of
    `hole_grams`, n × R², is the part of it that comes from the holes of regression i. That part
    counts only with the `weight`.
    """
    rank = len(rhs)
    grams = np.eye(rank) - (1 - weight) * hole_grams.reshape(-1, rank, rank)
    return np.asarray(np.linalg.solve(grams, rhs.T[:, :, None])[:, :, 0].T)
