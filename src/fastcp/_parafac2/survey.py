"""One pass over the slices for their checks, norm and holes; and the stack made of them."""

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
from .stack import Stack, compressed, stays_sparse


class _Slice(NamedTuple):
    """What the pass has found in one slice."""

    norm: float
    # The rows in which anything is observed, or None if that is all of them.
    rows: Array | None
    n_rows: int
    n_observed: int
    # The fewest entries that are observed in any of those rows.
    min_observed: int
    # The entries that are stored, if the slice is sparse.
    n_listed: int | None


class Survey:
    """The slices as they are fitted: without the rows and columns in which nothing is observed.

    No entry bears on the profiles of such a row, so a fit could use them to evade the constraint on
    the cross-products, and would bend C.
    """

    def __init__(self, slices: Slices, rank: int) -> None:
        if not slices.width:
            raise ValueError("the slices must have columns, but have none")
        self.slices = slices
        self._rank = rank
        self._column_sums = np.zeros(slices.width)
        self._column_counts = np.zeros(slices.width)
        self._found = [self._examine(k) for k in range(len(slices.parts))]

        self.slice_norms = [found.norm for found in self._found]
        self.slice_counts = [found.n_observed for found in self._found]
        self.norm = math.hypot(*self.slice_norms)
        if not self.norm < math.inf:
            raise ValueError("the norm of the slices overflows: divide them by a constant")
        self.columns = np.flatnonzero(self._column_counts)
        self.width = len(self.columns)
        self.lengths = [found.n_rows for found in self._found]
        self.has_holes = any(map(self.has_holes_in, range(len(self._found))))
        self.n_observed = sum(self.slice_counts)
        self.n_stored = sum(
            found.n_rows * self.width if found.n_listed is None else found.n_listed
            for found in self._found
        )

    def _examine(self, k: int) -> _Slice:
        name = self.slices.describe(k)
        if not self.slices.length_of(k):
            raise ValueError(f"{name} is empty: leave it out")
        part = self.slices.read(k)
        is_dense = isinstance(part, np.ndarray)
        values = part if is_dense else part.data
        n_rows, min_observed = part.shape
        n_observed = math.prod(part.shape)
        rows = None

        norm = _norm(values)
        if math.isfinite(norm) or np.isfinite(values).all():
            self._column_counts += n_rows
            self._column_sums += np.ravel(part.sum(axis=0))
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
        return _Slice(norm, rows, n_rows, n_observed, min_observed, n_listed)

    def has_holes_in(self, k: int) -> bool:
        return self._found[k].min_observed < self.width

    def warn_of_gaps(self, of_columns: bool, names: Names | None = None) -> None:
        """Warn of thin or empty rows, and of empty columns. `names` are those of a part."""
        names = names or Names(self.slices.labels)
        min_needed = min(self._rank, self.width)
        thin = [k for k, found in enumerate(self._found) if found.min_observed < min_needed]
        if thin and not names.has_been_told(0):
            warn(
                f"{names.items('slice', 0, thin)} has rows with fewer entries than the rank, so "
                "its profiles there may be far off: ignore them, or set those rows to NaN",
                DataWarning,
            )
        gapped = [k for k, found in enumerate(self._found) if _has_gap(found.rows)]
        if gapped and not names.has_been_told(0):
            warn(
                f"{names.items('slice', 0, gapped)} has rows in which nothing is observed. They "
                "are left out, so read its zero profiles there as missing",
                DataWarning,
            )
        if of_columns and self.width < self.slices.width:
            absent = names.items("column", 2, np.flatnonzero(self._column_counts == 0))
            warn(f"nothing is observed in {absent}, so its loadings are zero", DataWarning)

    def read(self, k: int) -> Any:
        """The observed rows and columns of a slice, in the unit of the norm of all slices."""
        part = self.observed_rows(k, self.slices.read(k))
        if self.width < self.slices.width:
            part = part[:, self.columns]
        return part / (self.norm or 1.0)

    def observed_rows(self, k: int, matrix: Any) -> Any:
        """Of a matrix with a row for each that slice k was given with, the rows that are fitted."""
        rows = self._found[k].rows
        return matrix if rows is None else matrix[rows]

    def with_all_rows(self, k: int, profiles: Array) -> Array:
        """The inverse of `observed_rows`, with zeros in the rows that were left out."""
        rows = self._found[k].rows
        if rows is None:
            return profiles
        return _scattered(profiles, rows, self.slices.length_of(k))

    def with_all_columns(self, loadings: Array) -> Array:
        """C with zeros for the columns that were left out."""
        return _scattered(loadings, self.columns, self.slices.width)

    def stack(
        self, compress: bool, guess: Callable[[int], Array] | None = None
    ) -> tuple[Stack, Holes]:
        """The slices, with their holes filled from the `guess` at slice k, or by interpolation.

        With `compress`, a complete slice is replaced by a smaller one with its cross-products.
        """
        means = self._column_sums[self.columns] / self._column_counts[self.columns]
        means /= self.norm or 1.0
        is_sparse = []
        is_compressed = []
        lengths = []
        for k, found in enumerate(self._found):
            may_compress = compress and not self.has_holes_in(k)
            is_sparse.append(stays_sparse((found.n_rows, self.width), found.n_listed, may_compress))
            is_compressed.append(may_compress and not is_sparse[k])
            max_rows = max(self.width, self._rank) if is_compressed[k] else found.n_rows
            lengths.append(min(found.n_rows, max_rows))

        fills = {}

        def stacked_form(k: int) -> Any:
            part = self.read(k)
            if is_sparse[k]:
                return part
            if is_compressed[k]:
                return compressed(part)
            if self.has_holes_in(k):
                whole = interpolated(part, means) if guess is None else guess(k)
                fills[k] = whole[np.isnan(part)]
            return part if isinstance(part, np.ndarray) else part.toarray()

        stack = Stack(map(stacked_form, range(len(lengths))), lengths, self.width, any(is_sparse))
        holes = Holes(stack, self.n_observed)
        if fills:
            in_stack_order = sorted(fills, key=lambda k: stack.starts[k])
            holes.fill(np.concatenate([fills[k] for k in in_stack_order]))
        return stack, holes


def _norm(values: Array) -> float:
    """The Frobenius norm, without overflow or underflow in the squares. NaN if any entry is."""
    with np.errstate(over="ignore", invalid="ignore"):
        norm = float(np.linalg.norm(values))
        if 1e-100 < norm < 1e100:
            return norm
        largest = float(np.abs(values).max(initial=0))
        return largest and largest * float(np.linalg.norm(values / largest))


def _has_gap(rows: Array | None) -> bool:
    """Whether rows are left out between others. Those at either end only pad a slice."""
    return rows is not None and rows[-1] - rows[0] >= len(rows)


def _scattered(rows: Array, places: Array, length: int) -> Array:
    whole = np.zeros((length, rows.shape[1]))
    whole[places] = rows
    return whole
