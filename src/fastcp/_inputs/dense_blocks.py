"""A sparse tensor as an array that is read by slices, for work that needs every entry."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._utils.sizes import check_memory
from .._utils.types import Array, Box, Shape
from .._utils.validate import format_shape
from .sparse_tensor import SparseTensor, blank

# A pass over more entries would take many seconds, and a fit takes hundreds of passes.
_MAX_DENSE_ENTRIES = 2**30


def check_dense_size(shape: Shape, reason: str) -> None:
    """Refuse a sparse tensor that is too large for a pass over every entry, as `reason` needs."""
    size = math.prod(shape)
    if size > _MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{reason} needs every entry of the sparse tensor, and its shape {format_shape(shape)} "
            f"has {size:.3g}, where at most {_MAX_DENSE_ENTRIES:.3g} are gone through. The squared "
            "and the Poisson loss need only the listed entries, and so does any loss with "
            "unlisted='missing'"
        )


class DenseBlocks:
    """A `SparseTensor` that gives a dense block when it is indexed by a slice for each mode.

    If `fill` is given, the unlisted entries have that value.
    """

    def __init__(self, tensor: SparseTensor, fill: Any = None) -> None:
        self.tensor = tensor
        self.shape = tensor.shape
        self.dtype = tensor.dtype
        self.ndim = tensor.ndim
        self.fill = fill

    def _blank(self, shape: list[int]) -> Array:
        """An array of this shape that has the value of the unlisted entries."""
        if self.fill is None:
            return blank(shape, self.tensor)
        return np.full(shape, self.fill, self.dtype)

    def __getitem__(self, box: Box) -> Array:
        tensor = self.tensor
        spans = [cut.indices(size)[:2] for cut, size in zip(box, self.shape, strict=True)]
        # The entries are sorted by index, so those in a range of mode 0 are found by bisection.
        first_indices = tensor.indices[:, 0]
        rows = slice(*first_indices.searchsorted(np.array(spans[0], first_indices.dtype)))
        coordinates = tensor.indices[rows].T
        values = tensor.values[rows]
        for mode, (start, stop) in enumerate(spans):
            if mode > 0 and stop - start < self.shape[mode]:
                inside = np.flatnonzero((coordinates[mode] >= start) & (coordinates[mode] < stop))
                coordinates = coordinates[:, inside]
                values = values[inside]
        block = self._blank([stop - start for start, stop in spans])
        in_block = tuple(row - start for row, (start, _) in zip(coordinates, spans, strict=True))
        block[in_block] = values
        return block

    def at(self, coordinates: Array) -> Array:
        """The values at n entries, whose indices are the columns of the N × n `coordinates`."""
        tensor = self.tensor
        listed = tensor.indices.T
        if np.array_equal(listed, coordinates):
            return tensor.values
        # Join the two lists by sorting them together. The sort is stable, so a listed entry is the
        # first of its run of equal indices.
        both = np.concatenate([listed, coordinates], axis=1)
        order = np.lexsort(both[::-1])
        differs_from_previous = (both[:, order[1:]] != both[:, order[:-1]]).any(axis=0)
        starts_run = np.append(True, differs_from_previous)
        run_numbers = np.cumsum(starts_run) - 1
        # For each column of `both`, the column that begins its run.
        first_of_run = np.empty_like(order)
        first_of_run[order] = order[starts_run][run_numbers]
        # An entry that is not listed gets the value that is appended after the listed ones.
        n_listed = listed.shape[1]
        positions = np.minimum(first_of_run[n_listed:], n_listed)
        return np.append(tensor.values, self._blank([1]))[positions]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        check_memory(
            f"the dense form of a {format_shape(self.shape)} tensor", 8 * math.prod(self.shape)
        )
        return np.asarray(self[(slice(None),) * self.ndim], dtype)
