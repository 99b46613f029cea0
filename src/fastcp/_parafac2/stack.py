"""Slices one below another, so that a pass over all of them is one product."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._starts.subspaces import leading_rows
from .._utils.sizes import check_memory
from .._utils.types import Array

# Slices share a group, and are padded with rows of zeros, if that adds no more than this share.
_MOST_PADDING = 0.2
# A sparse matrix with this share of entries is no smaller or quicker than a dense one.
_DENSE_SHARE = 0.3
_POWER_STEPS = 2


class Group(NamedTuple):
    """Slices of one padded length."""

    members: Array
    length: int
    rows: slice

    def of(self, matrix: Array) -> Array:
        """Of S × R × all rows, the view S × members × R × length."""
        own = matrix[..., self.rows].reshape(*matrix.shape[:2], len(self.members), self.length)
        return own.swapaxes(1, 2)


class Stack:
    """`matrix` is dense, or CSR if any slice is sparse. The `parts` are taken one at a time."""

    def __init__(
        self, parts: Iterable[Any], lengths: Sequence[int], width: int, is_sparse: bool
    ) -> None:
        self.lengths, self.width, self.groups = list(lengths), width, list(_grouped(lengths))
        self.starts, self.height = np.empty(len(lengths), int), self.groups[-1].rows.stop
        for group in self.groups:
            self.starts[group.members] = np.arange(group.rows.start, group.rows.stop, group.length)
        self.matrix: Any = self._sparse(list(parts)) if is_sparse else self._dense(parts)
        self.values = np.asarray(self.matrix.data) if is_sparse else self.matrix.reshape(-1)

    def _dense(self, parts: Iterable[Array]) -> Array:
        check_memory("holding the slices", 8 * self.height * self.width)
        matrix = np.zeros((self.height, self.width))
        for start, part in zip(self.starts.tolist(), parts, strict=True):
            matrix[start : start + len(part)] = part
        return matrix

    def _sparse(self, parts: list[Any]) -> Any:
        from scipy.sparse import csr_array, vstack

        blocks = []
        for group in self.groups:
            for k in group.members.tolist():
                part, parts[k] = csr_array(parts[k]), None
                ends = np.pad(part.indptr, (0, group.length - part.shape[0]), "edge")
                blocks.append(
                    csr_array((part.data, part.indices, ends), (group.length, self.width))
                )
        matrix = vstack(blocks, "csr").copy() if len(blocks) == 1 else vstack(blocks, "csr")
        matrix.sum_duplicates()
        return matrix

    def rows_of(self, k: int) -> slice:
        return slice(self.starts[k], self.starts[k] + self.lengths[k])

    def times(self, columns: Array) -> Array:
        """From S × R × width to S × R × height."""
        flat = columns.reshape(-1, self.width)
        return np.ascontiguousarray(flat @ self.matrix.T).reshape(*columns.shape[:2], self.height)

    def back(self, rows: Array) -> Array:
        """From S × R × height to S × R × width."""
        flat = rows.reshape(-1, self.height)
        return np.ascontiguousarray(flat @ self.matrix).reshape(*rows.shape[:2], self.width)

    def squared_error(self, rows: Array, columns: Array) -> float:
        """Of the model rowsᵀ · columns. A sparse stack has only the formula that cancels."""
        return squared_error(self.matrix, rows.T, columns.T)

    def leading_columns(self, count: int, rng: np.random.Generator) -> Array:
        """Orthonormal rows that nearly span the leading right singular vectors."""
        basis = rng.standard_normal((count, self.width))
        for _ in range(_POWER_STEPS):
            products = sum((basis @ x.T) @ x for x in self.blocks(count))
            basis = leading_rows(np.asarray(products), count)
        return basis

    def blocks(self, count: int) -> Iterator[Any]:
        """Runs of rows whose product with `count` columns is small."""
        step = max(2**17 // count, 1)
        return (self.matrix[first : first + step] for first in range(0, self.height, step))


def squared_error(matrix: Any, left: Array, right: Array) -> float:
    """Of left · rightᵀ, where the matrix is not NaN."""
    if not isinstance(matrix, np.ndarray):
        fitted = np.vdot(left.T @ left, right.T @ right) - 2 * np.vdot(matrix @ right, left)
        return max(float(matrix.multiply(matrix).sum() + fitted), 0.0)
    total, step = 0.0, max(2**15 // len(right), 1)
    for first in range(0, len(left), step):
        residual = left[first : first + step] @ right.T
        residual -= matrix[first : first + step]
        squares = float(np.vdot(residual, residual))
        total += float(np.nansum(residual**2)) if np.isnan(squares) else squares
    return total


def _grouped(lengths: Sequence[int]) -> Iterator[Group]:
    order = np.argsort(lengths, kind="stable")[::-1]
    sizes, first, row = np.asarray(lengths)[order], 0, 0
    while first < len(order):
        length = int(sizes[first])
        count = int(np.count_nonzero(sizes[first:] * (1 + _MOST_PADDING) >= length))
        yield Group(np.sort(order[first : first + count]), length, slice(row, row + count * length))
        first, row = first + count, row + count * length


def stays_sparse(shape: Sequence[int], n_listed: int | None, compress: bool) -> bool:
    """For a slice that is sparse if it has a number of listed entries."""
    rows = min(shape) if compress else shape[0]
    return n_listed is not None and n_listed < _DENSE_SHARE * rows * shape[1]


def compressed(part: Any) -> Array:
    """A dense matrix with the same cross-products, and no more rows than columns."""
    if part.shape[0] <= part.shape[1]:
        return part if isinstance(part, np.ndarray) else part.toarray()
    if isinstance(part, np.ndarray):
        return np.asarray(np.linalg.qr(part, "r"))
    values, vectors = np.linalg.eigh((part.T @ part).toarray())
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def polar(matrices: Array, exact: bool) -> Array:
    """The nearest with orthonormal rows. The quick way loses digits if one is near singular."""
    if not np.isfinite(matrices).all():
        # A step that is far too long, which the line search will shorten.
        return np.zeros_like(matrices)
    if exact:
        left, _, right = np.linalg.svd(matrices, full_matrices=False)
        return left @ right
    values, vectors = np.linalg.eigh(matrices @ matrices.swapaxes(-1, -2))
    roots = np.maximum(values, 1e-14 * values[..., -1:] + 1e-200) ** -0.5
    return ((vectors * roots[..., None, :]) @ vectors.swapaxes(-1, -2)) @ matrices
