"""For each slice of a mode, the Gram matrix of the components over a list of its entries.

With factors F and H, each S × R × I, the result is S × R × R × I. Its entry (r, q) sums, over the
listed entries, the product over the other modes of conj(F[r]) · H[q].
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._utils.algebra import gram_diagonal
from .._utils.types import Array, Modes, Rows, Shape
from .constants import MOST_CANCELLATION

# The temporaries of one batch of entries stay in cache.
_BATCH_NUMBERS = 2**16


class Difference(NamedTuple):
    """The sums over a list are taken away from `whole`, except at the indices that are `direct`."""

    whole: Array
    direct: Array


class EntryList:
    """Entries, grouped by their index in `mode` into runs of one length for a batched product."""

    def __init__(self, shape: Shape, mode: int, coordinates: Sequence[Array]) -> None:
        self._size = shape[mode]
        order, starts = sorted_by_index(coordinates[mode], self._size)
        counts = np.diff(starts)
        self._filled = np.flatnonzero(counts)
        length = _run_length(counts[self._filled])
        runs = -(-counts // length)
        first_runs = np.cumsum(runs) - runs
        self._first_runs = first_runs[self._filled]
        places = np.arange(len(order)) + np.repeat(first_runs * length - starts[:-1], counts)
        self._indices = {}
        for other in (other for other in range(len(shape)) if other != mode):
            # The padding points past the end of the factor, where a zero is put.
            padded = np.full(int(runs.sum()) * length, shape[other])
            padded[places] = coordinates[other][order]
            self._indices[other] = padded.reshape(-1, length)

    def grams(
        self, first: Rows, second: Rows, difference: Difference | None = None
    ) -> tuple[Array, Array | None]:
        """The matrices, and flags of the indices at which the difference cancelled, if any."""
        sums = self._sums(first, second)
        if difference is None:
            return sums, None
        whole, direct = difference
        whole = whole if whole.ndim == 4 else whole[..., None]
        result = whole - sums
        if direct.any():
            result[..., direct] = sums[..., direct]
        if first is not second:
            return result, None
        left, full = (gram_diagonal(gram, first[0]) for gram in (result, whole))
        cancelled = (left < MOST_CANCELLATION * full).any(axis=(0, 1)) & ~direct
        return result, cancelled if cancelled.any() else None

    def _sums(self, first: Rows, second: Rows) -> Array:
        (count, rank, _), width = first[0].shape, second[0].shape[1]
        runs, length = next(iter(self._indices.values())).shape
        sums = np.empty((count, runs, rank, width), first[0].dtype)
        left_tables = self._tables(first)
        right_tables = left_tables if first is second else self._tables(second)
        step = max(1, _BATCH_NUMBERS // (count * length * max(rank, width)))
        for batch in (slice(start, start + step) for start in range(0, runs, step)):
            left = self._products(left_tables, batch)
            # NumPy takes a slower routine for a matrix times itself.
            right = left.copy() if first is second else self._products(right_tables, batch)
            np.matmul(left.conj().swapaxes(2, 3), right, out=sums[:, batch])
        if runs > len(self._filled):
            sums = np.add.reduceat(sums, self._first_runs, axis=1)
        if len(self._filled) == self._size:
            return sums.transpose(0, 2, 3, 1).copy()
        result = np.zeros((count, rank, width, self._size), sums.dtype)
        result[..., self._filled] = sums.transpose(0, 2, 3, 1)
        return result

    def _tables(self, factors: Rows) -> list[Array]:
        tables = []
        for factor in (factors[other] for other in self._indices):
            count, rank, size = factor.shape
            tables.append(np.zeros((count, size + 1, rank), factor.dtype))
            tables[-1][:, :size] = factor.swapaxes(1, 2)
        return tables

    def _products(self, tables: list[Array], batch: slice) -> Array:
        pairs = zip(tables, self._indices.values(), strict=True)
        product, *others = (table.take(indices[batch], 1, mode="clip") for table, indices in pairs)
        for other in others:
            product *= other
        return product


def sorted_by_index(indices: Array, size: int) -> tuple[Array, Array]:
    """The order that sorts the indices, and where each index then starts, with the end."""
    # NumPy sorts short integers in linear time.
    order = np.argsort(indices.astype(np.min_scalar_type(size)), kind="stable")
    return order, np.concatenate([[0], np.cumsum(np.bincount(indices, minlength=size))])


def _run_length(counts: Array) -> int:
    """Short runs need less padding, but each costs as much as several entries."""
    if not len(counts):
        return 1
    lengths = {min(int(counts.max()), 1024), 4, 16, 64, 256}
    return min(sorted(lengths), key=lambda n: int((-(-counts // n)).sum()) * (n + 16))


def two_groups(shape: Shape, mode: int) -> list[tuple[Modes, Modes]]:
    """Some ways to divide the other modes into an outer group and an inner one."""
    others = tuple(sorted((m for m in range(len(shape)) if m != mode), key=lambda m: shape[m]))
    orders = others, others[::-1]
    return [(order[:cut], order[cut:]) for order in orders for cut in range(len(others))]


def size_of_group(shape: Shape, modes: Modes) -> int:
    return math.prod(shape[mode] for mode in modes)
