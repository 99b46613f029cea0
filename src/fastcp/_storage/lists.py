"""Tensors that are lists of entries, in memory or as the sparse chunks of a Dask array."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from .._inputs.dense_blocks import DenseBlocks, check_dense_size
from .._inputs.foreign_sparse import has_sparse_chunks
from .._inputs.sparse_tensor import SparseTensor, rearranged
from .._kernels.choice import current_policy
from .._utils.algebra import float_type
from .._utils.types import Array, Shape
from .block import Projection
from .entries import Entries, ListJob, entries_of, grouped
from .opening import by_slices, open_tensor
from .passes import whole_ranges
from .reading import Reading, as_boolean
from .tensor import Tensor


class ListTensor(ABC):
    """A sparse tensor, which runs a `ListJob` as a `Tensor` runs a `Job`.

    With `has_mask` the unlisted entries are missing, and otherwise they are zero.
    """

    # The whole list, ready for jobs, if it is in memory and `for_many_passes` has prepared it.
    only_list: Entries | None = None
    # Whether the listed entries have weights.
    weighted = False
    # `Tensor.in_memory` means a dense array in memory, which a list never is.
    in_memory = False

    def __init__(self, source: Any, has_mask: bool) -> None:
        self.source = source
        self.has_mask = has_mask
        self.shape: Shape = tuple(source.shape)
        self.reading = Reading(float_type(source.dtype), current_policy())

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reading.dtype

    @abstractmethod
    def run(self, job: ListJob) -> list[Projection]:
        """One pass: the sum of the job's results over all lists."""

    def read_as(self, **changes: Any) -> Self:
        """A tensor that shares these stored entries, with some fields of its `Reading` changed."""
        other = copy.copy(self)
        other.reading = self.reading._replace(**changes)
        other.only_list = None
        return other

    def for_many_passes(self) -> Self:
        """An equal tensor for which the conversions that every pass needs have been done once."""
        return self

    def in_dense_blocks(self, reason: str) -> Tensor:
        """This tensor as a dense one in the user's units, made block by block in each pass.

        If it is too large for that, the ValueError names `reason` as what needs all the entries.
        """
        check_dense_size(self.shape, reason)
        reading = self.reading._replace(exponent=0)
        return open_tensor(self.source).read_as(**reading._asdict())


class MemoryList(ListTensor):
    """A `SparseTensor` in memory, perhaps with a weight for each listed entry."""

    def __init__(self, source: SparseTensor, weights: Array | None = None) -> None:
        super().__init__(source, source.unlisted == "missing")
        self._weights = weights
        self.weighted = weights is not None

    def _entries(self) -> Entries:
        ranges = whole_ranges(self.shape)
        # Transformed values are data of their own, to which the weights do not apply.
        weights = None if self.reading.transform else self._weights
        return entries_of(self.source, ranges, self.reading, grouped(self.source), weights)

    def run(self, job: ListJob) -> list[Projection]:
        return job.compute(self.only_list or self._entries())

    def for_many_passes(self) -> Self:
        other = copy.copy(self)
        other.only_list = self.only_list or self._entries()._replace(bands={})
        return other


class DaskList(ListTensor):
    """A Dask array with sparse chunks, each of which is a list of its own."""

    def __init__(self, source: Any) -> None:
        from .cluster import open_dask
        from .cluster_tasks import unlisted_in

        self._chunks = open_dask(source, None)
        # The fill value is read from a real chunk. Dask infers the array's `_meta` from zeros, so
        # after Y / Y.max() that wrongly has a fill value of NaN.
        unlisted = self._chunks.of_first_chunk(unlisted_in)
        super().__init__(source, unlisted == "missing")
        self.reading = self.reading._replace(unlisted=unlisted)

    def run(self, job: ListJob) -> list[Projection]:
        return self._chunks.read_as(**self.reading._asdict()).run(job)


def open_list(tensor: Any, mask: Any = None, weights: Any = None) -> ListTensor | None:
    """The `ListTensor` for sparse data, or None if the data must be read in dense blocks.

    A mask or weights can stay with a list only if it is in memory and its unlisted entries are
    missing. Otherwise they would concern the unlisted zeros too.
    """
    if mask is None and weights is None:
        if isinstance(tensor, SparseTensor):
            return MemoryList(tensor)
        return DaskList(tensor) if has_sparse_chunks(tensor) else None
    if not isinstance(tensor, SparseTensor) or tensor.unlisted == "zero":
        return None

    kept = np.ones(len(tensor.values), bool)
    if mask is not None:
        kept = as_boolean(_at_entries(mask, tensor))
    kept_weights = None
    if weights is not None:
        entry_weights = _at_entries(weights, tensor)
        kept = kept & (entry_weights != 0)
        # Boolean weights are only a mask.
        if entry_weights.dtype != np.bool_:
            kept_weights = np.asarray(entry_weights[kept], float)
    if not kept.all():
        tensor = rearranged(tensor, tensor.indices[kept], kept, tensor.shape)
    return MemoryList(tensor, kept_weights)


def _at_entries(array: Any, tensor: SparseTensor) -> Array:
    """The values at the listed entries of an array that broadcasts against the tensor."""
    coordinates = []
    for row, size in zip(tensor.indices.T, array.shape, strict=True):
        coordinates.append(row if size > 1 else np.zeros_like(row))
    array = by_slices(array)
    if isinstance(array, DenseBlocks):
        return array.at(np.array(coordinates))
    return np.asarray(np.ma.filled(array, 0))[tuple(coordinates)]
