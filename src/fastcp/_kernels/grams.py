"""The Gram matrix of each slice of a mode, summed over a list of entries.

With missing data, each index i of a mode has its own normal equations. For two lists of factors F
and H, each factor S × R × I for S starts, the result is S × R × R × I. Its entry (s, r, q, i) is a
sum over the listed entries of slice i. Each term is the product, over the other modes, of
conj(F[s, r]) · H[s, q] at the entry's index in that mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._utils.algebra import gram_diagonal
from .._utils.types import Array, Modes, Rows, Shape
from .constants import CANCELLATION_TOLERANCE

# The size of a batch's temporaries, which should stay in cache.
_BATCH_NUMBERS = 2**16


class Difference(NamedTuple):
    """A request to subtract the sums over a list of holes from the Gram matrices of complete data.

    `whole` holds those matrices, S × R × R or S × R × R × I. `direct` flags the indices whose list
    has the observed entries instead, so that their sum is the result itself.
    """

    whole: Array
    direct: Array


class EntryList:
    """A list of entries, arranged for the Gram matrices of one mode.

    The entries of each slice are cut into runs of one common length, and the last run is padded.
    One batched matrix product then gives the Gram matrices of all runs.
    """

    def __init__(self, shape: Shape, mode: int, coordinates: Sequence[Array]) -> None:
        self._size = shape[mode]
        order, starts = sorted_by_index(coordinates[mode], self._size)
        counts = np.diff(starts)
        self._nonempty = np.flatnonzero(counts)
        length = _run_length(counts[self._nonempty])
        runs = -(-counts // length)
        first_runs = np.cumsum(runs) - runs
        self._first_runs = first_runs[self._nonempty]
        # Each sorted entry moves back by the padding of all slices before its own.
        padding_before = first_runs * length - starts[:-1]
        positions = np.arange(len(order)) + np.repeat(padding_before, counts)
        # For each other mode, the entries' indices in it, as runs × length.
        self._indices = {}
        for other in range(len(shape)):
            if other == mode:
                continue
            # The padding points past the end of the factor, where `_tables` puts a row of zeros.
            padded = np.full(int(runs.sum()) * length, shape[other])
            padded[positions] = coordinates[other][order]
            self._indices[other] = padded.reshape(-1, length)

    def grams(
        self, first: Rows, second: Rows, difference: Difference | None = None
    ) -> tuple[Array, Array | None]:
        """The Gram matrices of two lists of factors, and flags of the inaccurate ones.

        An index is flagged if the `difference` lost too many digits of a diagonal entry. That is
        checked only if `first` is `second`. Without a flagged index the flags are None.
        """
        sums = self._sums(first, second)
        if difference is None:
            return sums, None
        whole, direct = difference
        if whole.ndim != 4:
            whole = whole[..., None]
        result = whole - sums
        if direct.any():
            result[..., direct] = sums[..., direct]
        if first is not second:
            return result, None
        remaining = gram_diagonal(result, first[0])
        complete = gram_diagonal(whole, first[0])
        cancelled = (remaining < CANCELLATION_TOLERANCE * complete).any(axis=(0, 1)) & ~direct
        return result, cancelled if cancelled.any() else None

    def _sums(self, first: Rows, second: Rows) -> Array:
        """The sums over the listed entries of each slice, S × R × R × I."""
        count, rank, _ = first[0].shape
        second_rank = second[0].shape[1]
        runs, length = next(iter(self._indices.values())).shape
        sums = np.empty((count, runs, rank, second_rank), first[0].dtype)
        left_tables = self._tables(first)
        right_tables = left_tables if first is second else self._tables(second)
        runs_per_batch = max(1, _BATCH_NUMBERS // (count * length * max(rank, second_rank)))
        for start in range(0, runs, runs_per_batch):
            batch = slice(start, start + runs_per_batch)
            left = self._khatri_rao_rows(left_tables, batch)
            # The copy keeps NumPy from its routine for a matrix times itself, which is slower here.
            right = left.copy() if first is second else self._khatri_rao_rows(right_tables, batch)
            np.matmul(left.conj().swapaxes(2, 3), right, out=sums[:, batch])
        if runs > len(self._nonempty):
            sums = np.add.reduceat(sums, self._first_runs, axis=1)
        if len(self._nonempty) == self._size:
            return sums.transpose(0, 2, 3, 1).copy()
        result = np.zeros((count, rank, second_rank, self._size), sums.dtype)
        result[..., self._nonempty] = sums.transpose(0, 2, 3, 1)
        return result

    def _tables(self, factors: Rows) -> list[Array]:
        """The other modes' factors as S × (I + 1) × R, with a last row of zeros for the padding."""
        tables = []
        for other in self._indices:
            count, rank, size = factors[other].shape
            table = np.zeros((count, size + 1, rank), factors[other].dtype)
            table[:, :size] = factors[other].swapaxes(1, 2)
            tables.append(table)
        return tables

    def _khatri_rao_rows(self, tables: list[Array], batch: slice) -> Array:
        """The Khatri-Rao product's rows at the entries of some runs, S × runs × length × R."""
        pairs = zip(tables, self._indices.values(), strict=True)
        gathered = [table.take(indices[batch], 1, mode="clip") for table, indices in pairs]
        product = gathered[0]
        for rows in gathered[1:]:
            product *= rows
        return product


def sorted_by_index(indices: Array, size: int) -> tuple[Array, Array]:
    """The stable order that sorts indices below `size`, and the size + 1 edges of their groups."""
    # NumPy sorts short integers in linear time.
    order = np.argsort(indices.astype(np.min_scalar_type(size)), kind="stable")
    return order, np.concatenate([[0], np.cumsum(np.bincount(indices, minlength=size))])


def _run_length(counts: Array) -> int:
    """The cheapest length of a run for slices with these numbers of entries.

    Short runs need less padding, but each run has an overhead of about 16 entries.
    """
    if not len(counts):
        return 1

    def cost(length: int) -> int:
        runs = -(-counts // length)
        return int(runs.sum()) * (length + 16)

    lengths = {min(int(counts.max()), 1024), 4, 16, 64, 256}
    return min(sorted(lengths), key=cost)


def two_groups(shape: Shape, mode: int) -> list[tuple[Modes, Modes]]:
    """Candidate divisions of the other modes into an outer group and a non-empty inner group.

    The modes are ordered by size, upwards or downwards, and that order is cut in two.
    """
    others = [other for other in range(len(shape)) if other != mode]
    ascending = tuple(sorted(others, key=lambda other: shape[other]))
    divisions = []
    for order in (ascending, ascending[::-1]):
        divisions += [(order[:cut], order[cut:]) for cut in range(len(order))]
    return divisions


def size_of_group(shape: Shape, modes: Modes) -> int:
    return math.prod(shape[mode] for mode in modes)
