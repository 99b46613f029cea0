"""Slices one below another in one matrix, so that a pass over all of them is one product.

In the shapes below, S is the number of starts that are fitted together, and R is the rank.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._starts.subspaces import leading_rows
from .._utils.sizes import check_memory
from .._utils.types import Array

# A slice joins a group of longer ones if padding it with zeros adds at most this fraction of rows.
_MAX_PADDING = 0.2
# A sparse matrix that stores this fraction of its entries is no smaller or quicker than dense.
_MAX_SPARSE_DENSITY = 0.3
# The steps of subspace iteration that find the leading right singular vectors.
_POWER_STEPS = 2


class Group(NamedTuple):
    """Slices that are padded to one length, so that batched products can treat them together."""

    # The indices of the slices.
    members: Array
    length: int
    # The rows of the stack that hold these slices, one after another.
    rows: slice

    def view(self, matrix: Array) -> Array:
        """Return this group's part of an S × R × height array, as S × members × R × length.

        The result is a view, so writing to it changes `matrix`.
        """
        by_member = matrix[..., self.rows].reshape(
            *matrix.shape[:2], len(self.members), self.length
        )
        return by_member.swapaxes(1, 2)


class Stack:
    """All slices as one `matrix`, height × width, which is CSR if `is_sparse` and otherwise dense.

    The slices are sorted into `groups` by their `lengths`, and slice k begins at row `starts[k]`.
    `values` is a flat view of the stored entries. `parts` yields the slices in their own order. For
    a dense stack it is consumed one slice at a time, so that they need not all be in memory.
    """

    def __init__(
        self, parts: Iterable[Any], lengths: Sequence[int], width: int, is_sparse: bool
    ) -> None:
        self.lengths = list(lengths)
        self.width = width
        self.groups = list(_group_by_length(lengths))
        self.height = self.groups[-1].rows.stop
        self.starts = np.empty(len(lengths), int)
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

        padded = []
        for group in self.groups:
            for k in group.members.tolist():
                part = csr_array(parts[k])
                # Release the slice in its given format, which may be a second copy.
                parts[k] = None
                # Repeating the last row pointer appends empty rows.
                indptr = np.pad(part.indptr, (0, group.length - part.shape[0]), "edge")
                shape = (group.length, self.width)
                padded.append(csr_array((part.data, part.indices, indptr), shape))
        matrix = vstack(padded, "csr")
        if len(padded) == 1:
            # The stack is changed in place, so it must not share memory with its one slice.
            matrix = matrix.copy()
        matrix.sum_duplicates()
        return matrix

    def rows_of(self, k: int) -> slice:
        """Return the rows of the stack that slice k occupies, without its padding."""
        return slice(self.starts[k], self.starts[k] + self.lengths[k])

    def times(self, vectors: Array) -> Array:
        """Multiply the stack by vectors: from S × R × width to S × R × height."""
        products = vectors.reshape(-1, self.width) @ self.matrix.T
        return np.ascontiguousarray(products).reshape(*vectors.shape[:2], self.height)

    def transposed_times(self, vectors: Array) -> Array:
        """Multiply the transposed stack by vectors: from S × R × height to S × R × width."""
        products = vectors.reshape(-1, self.height) @ self.matrix
        return np.ascontiguousarray(products).reshape(*vectors.shape[:2], self.width)

    def squared_error(self, left: Array, right: Array) -> float:
        """Return ‖stack − leftᵀ · right‖², for `left` R × height and `right` R × width."""
        return squared_error(self.matrix, left.T, right.T)

    def leading_right_vectors(self, count: int, rng: np.random.Generator) -> Array:
        """Approximate `count` leading right singular vectors by randomised subspace iteration.

        They are returned as orthonormal rows.
        """
        basis = rng.standard_normal((count, self.width))
        for _ in range(_POWER_STEPS):
            products = sum((basis @ block.T) @ block for block in self.row_blocks(count))
            basis = leading_rows(np.asarray(products), count)
        return basis

    def row_blocks(self, count: int) -> Iterator[Any]:
        """Yield the stack in blocks of rows, whose product with `count` vectors is small."""
        step = max(2**17 // count, 1)
        return (self.matrix[first : first + step] for first in range(0, self.height, step))


def squared_error(matrix: Any, left: Array, right: Array) -> float:
    """Return ‖matrix − left · rightᵀ‖² over the entries that are not NaN.

    For a sparse matrix the square is expanded, which loses digits if the model is nearly exact.
    """
    if not isinstance(matrix, np.ndarray):
        model_terms = np.vdot(left.T @ left, right.T @ right) - 2 * np.vdot(matrix @ right, left)
        return max(float(matrix.multiply(matrix).sum() + model_terms), 0.0)
    total = 0.0
    step = max(2**15 // len(right), 1)
    for first in range(0, len(left), step):
        residual = left[first : first + step] @ right.T
        residual -= matrix[first : first + step]
        squares = float(np.vdot(residual, residual))
        if np.isnan(squares):
            squares = float(np.nansum(residual**2))
        total += squares
    return total


def _group_by_length(lengths: Sequence[int]) -> Iterator[Group]:
    """Yield the groups of slices of similar length, from the longest to the shortest."""
    order = np.argsort(lengths, kind="stable")[::-1]
    sorted_lengths = np.asarray(lengths)[order]
    first = 0
    first_row = 0
    while first < len(order):
        length = int(sorted_lengths[first])
        count = int(np.count_nonzero(sorted_lengths[first:] * (1 + _MAX_PADDING) >= length))
        members = np.sort(order[first : first + count])
        end_row = first_row + count * length
        yield Group(members, length, slice(first_row, end_row))
        first += count
        first_row = end_row


def stays_sparse(shape: Sequence[int], n_listed: int | None, compress: bool) -> bool:
    """Whether a slice is better kept sparse than made dense and, with `compress`, compressed.

    `n_listed` is the number of entries that a sparse slice stores, or None for a dense slice.
    """
    if n_listed is None:
        return False
    n_dense_rows = min(shape) if compress else shape[0]
    return n_listed < _MAX_SPARSE_DENSITY * n_dense_rows * shape[1]


def compress_slice(part: Any) -> Array:
    """Return a dense matrix with the Gram matrix XᵀX of a slice, and no more rows than columns.

    The fit of A, H and C depends on a complete slice only through XᵀX, since P_k absorbs any
    rotation of its rows.
    """
    if part.shape[0] <= part.shape[1]:
        return part if isinstance(part, np.ndarray) else part.toarray()
    if isinstance(part, np.ndarray):
        return np.asarray(np.linalg.qr(part, "r"))
    values, vectors = np.linalg.eigh((part.T @ part).toarray())
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def polar(matrices: Array, exact: bool) -> Array:
    """Return the polar factor of each matrix M in a batch: the nearest one with orthonormal rows.

    With `exact` it comes from an SVD. Otherwise it is (M Mᵀ)^(-1/2) M, from an eigendecomposition,
    which is quicker but squares the condition number.
    """
    if not np.isfinite(matrices).all():
        # Overflow comes from a trial step that is far too long, which the line search will shorten.
        return np.zeros_like(matrices)
    if exact:
        left, _, right = np.linalg.svd(matrices, full_matrices=False)
        return left @ right
    values, vectors = np.linalg.eigh(matrices @ matrices.swapaxes(-1, -2))
    inverse_roots = np.maximum(values, 1e-14 * values[..., -1:] + 1e-200) ** -0.5
    return ((vectors * inverse_roots[..., None, :]) @ vectors.swapaxes(-1, -2)) @ matrices
