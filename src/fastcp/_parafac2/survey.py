"""Checks the slices in one pass, which also finds their norms and holes, and then stacks them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._inputs.naming import Names
from .._inputs.slices import Slices
from .._utils.types import Array
from .._utils.warnings import DataWarning, warn
from .holes import Holes, interpolated
from .stack import Stack, compress_slice, stays_sparse


class _SliceFacts(NamedTuple):
    """What the pass has found in one slice."""

    norm: float
    # The rows in which anything is observed, or None if that is all of them.
    rows: Array | None
    # The number of those rows, and of the observed entries.
    n_rows: int
    n_observed: int
    # The fewest entries that are observed in any of those rows.
    min_observed: int
    # The number of entries that a sparse slice stores, or None for a dense slice.
    n_listed: int | None


class Survey:
    """The slices as they are fitted: without the rows and columns in which nothing is observed.

    An empty row must be left out. No entry depends on its profiles, so a fit could use them to
    evade the constraint on the cross-products, and would distort C.

    `columns` has the indices of the columns that are fitted, and `width` is their number. `lengths`
    has the number of fitted rows of each slice. `norm` is that of all observed entries.
    """

    def __init__(self, slices: Slices, rank: int) -> None:
        if not slices.width:
            raise ValueError("the slices must have columns, but have none")
        self.slices = slices
        self._rank = rank
        self._column_sums = np.zeros(slices.width)
        self._column_counts = np.zeros(slices.width)
        self._facts = [self._examine(k) for k in range(len(slices.parts))]

        self.slice_norms = [facts.norm for facts in self._facts]
        self.slice_counts = [facts.n_observed for facts in self._facts]
        self.norm = math.hypot(*self.slice_norms)
        if not self.norm < math.inf:
            raise ValueError("the norm of the slices overflows: divide them by a constant")
        self.columns = np.flatnonzero(self._column_counts)
        self.width = len(self.columns)
        self.lengths = [facts.n_rows for facts in self._facts]
        self.has_holes = any(map(self.has_holes_in, range(len(self._facts))))
        self.n_observed = sum(self.slice_counts)
        self.n_stored = sum(
            facts.n_rows * self.width if facts.n_listed is None else facts.n_listed
            for facts in self._facts
        )

    def _examine(self, k: int) -> _SliceFacts:
        """Check slice k, add it to the columns' sums and counts, and return its statistics."""
        name = self.slices.describe(k)
        if not self.slices.length_of(k):
            raise ValueError(f"{name} is empty: leave it out")
        X = self.slices.read(k)
        is_dense = isinstance(X, np.ndarray)
        values = X if is_dense else X.data
        n_rows, min_observed = X.shape
        n_observed = math.prod(X.shape)
        rows = None

        norm = _norm(values)
        # A finite norm rules out NaN. Otherwise the entries are checked, as it may have overflowed.
        if math.isfinite(norm) or np.isfinite(values).all():
            self._column_counts += n_rows
            self._column_sums += np.ravel(X.sum(axis=0))
        else:
            if np.isinf(values).any():
                raise ValueError(f"{name} must be finite or NaN, but has an infinite entry")
            is_observed = ~np.isnan(values)
            row_counts = is_observed.sum(axis=1)
            if not row_counts.any():
                raise ValueError(f"{name} has no observed entry: leave it out")
            if not row_counts.all():
                rows = np.flatnonzero(row_counts)
                n_rows = len(rows)
            min_observed = int(row_counts[row_counts > 0].min())
            n_observed = int(row_counts.sum())
            values = np.nan_to_num(values)
            norm = _norm(values)
            self._column_counts += is_observed.sum(axis=0)
            self._column_sums += values.sum(axis=0)

        if n_rows < self._rank:
            raise ValueError(
                f"{name} has {n_rows} rows, too few for {self._rank} profiles: leave it out, or "
                "lower the rank"
            )
        n_listed = None if is_dense else len(values)
        return _SliceFacts(norm, rows, n_rows, n_observed, min_observed, n_listed)

    def has_holes_in(self, k: int) -> bool:
        """Whether slice k has missing entries in the rows and columns that are fitted."""
        return self._facts[k].min_observed < self.width

    def warn_of_gaps(self, of_columns: bool, names: Names | None = None) -> None:
        """Warn of rows with fewer entries than the rank, and of empty rows between others.

        With `of_columns`, warn of empty columns too. If the slices are only some of the user's,
        `names` gives their labels.
        """
        names = names or Names(self.slices.labels)
        min_needed = min(self._rank, self.width)
        thin = [k for k, facts in enumerate(self._facts) if facts.min_observed < min_needed]
        if thin and not names.was_already_reported(0):
            warn(
                f"{names.items('slice', 0, thin)} has rows with fewer entries than the rank, so "
                "its profiles there may be far off: ignore them, or set those rows to NaN",
                DataWarning,
            )
        with_empty_rows = [
            k for k, facts in enumerate(self._facts) if _has_inner_empty_rows(facts.rows)
        ]
        if with_empty_rows and not names.was_already_reported(0):
            warn(
                f"{names.items('slice', 0, with_empty_rows)} has rows in which nothing is "
                "observed. They are left out, so read its zero profiles there as missing",
                DataWarning,
            )
        if of_columns and self.width < self.slices.width:
            absent = names.items("column", 2, np.flatnonzero(self._column_counts == 0))
            warn(f"nothing is observed in {absent}, so its loadings are zero", DataWarning)

    def read(self, k: int) -> Any:
        """Return the fitted rows and columns of slice k, divided by the norm of all slices."""
        X = self.observed_rows(k, self.slices.read(k))
        if self.width < self.slices.width:
            X = X[:, self.columns]
        return X / (self.norm or 1.0)

    def observed_rows(self, k: int, matrix: Any) -> Any:
        """Return the rows of `matrix`, which is as long as slice k, where that slice has data."""
        rows = self._facts[k].rows
        return matrix if rows is None else matrix[rows]

    def with_all_rows(self, k: int, profiles: Array) -> Array:
        """Undo `observed_rows`, with zeros in the rows that were left out."""
        rows = self._facts[k].rows
        if rows is None:
            return profiles
        return _expand_rows(profiles, rows, self.slices.length_of(k))

    def with_all_columns(self, loadings: Array) -> Array:
        """Return C with zero loadings for the columns that were left out."""
        return _expand_rows(loadings, self.columns, self.slices.width)

    def stack(
        self, compress: bool, guess: Callable[[int], Array] | None = None
    ) -> tuple[Stack, Holes]:
        """Return the stacked slices, of total norm 1 over the observed entries, and their holes.

        The holes of slice k are imputed from the matrix `guess(k)`, or else by interpolation. With
        `compress`, a complete slice is replaced by a smaller one with the same XᵀX.
        """
        means = self._column_sums[self.columns] / self._column_counts[self.columns]
        means /= self.norm or 1.0
        is_sparse = []
        is_compressed = []
        lengths = []
        for k, facts in enumerate(self._facts):
            may_compress = compress and not self.has_holes_in(k)
            is_sparse.append(stays_sparse((facts.n_rows, self.width), facts.n_listed, may_compress))
            is_compressed.append(may_compress and not is_sparse[k])
            max_rows = max(self.width, self._rank) if is_compressed[k] else facts.n_rows
            lengths.append(min(facts.n_rows, max_rows))

        imputed = {}

        def stacked_form(k: int) -> Any:
            X = self.read(k)
            if is_sparse[k]:
                return X
            if is_compressed[k]:
                return compress_slice(X)
            if self.has_holes_in(k):
                # The NaN stay for now, since `Holes` finds the holes by them.
                estimate = interpolated(X, means) if guess is None else guess(k)
                imputed[k] = estimate[np.isnan(X)]
            return X if isinstance(X, np.ndarray) else X.toarray()

        stack = Stack(map(stacked_form, range(len(lengths))), lengths, self.width, any(is_sparse))
        holes = Holes(stack, self.n_observed)
        if imputed:
            in_stack_order = sorted(imputed, key=lambda k: stack.starts[k])
            holes.fill(np.concatenate([imputed[k] for k in in_stack_order]))
        return stack, holes


def _norm(values: Array) -> float:
    """Return the Frobenius norm, without overflow or underflow in the squares, or NaN for NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        norm = float(np.linalg.norm(values))
        if 1e-100 < norm < 1e100:
            return norm
        largest = float(np.abs(values).max(initial=0))
        if largest == 0:
            return 0.0
        return largest * float(np.linalg.norm(values / largest))


def _has_inner_empty_rows(rows: Array | None) -> bool:
    """Whether the indices of the observed `rows` skip any. Empty rows at an end are padding."""
    return rows is not None and rows[-1] - rows[0] >= len(rows)


def _expand_rows(rows: Array, indices: Array, length: int) -> Array:
    """Return a matrix of `length` rows, with the `rows` at the `indices` and zeros elsewhere."""
    expanded = np.zeros((length, rows.shape[1]))
    expanded[indices] = rows
    return expanded
