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
    """It runs a `ListJob` as a `Tensor` runs a `Job`."""

    # A list in memory, which can be used without a pass.
    only_list: Entries | None = None
    weighted = False
    # As for a `Tensor`: whether it is a dense array in memory.
    in_memory = False

    def __init__(self, source: Any, has_mask: bool) -> None:
        """With `has_mask` the unlisted entries are missing, and otherwise they are zero."""
        self.source, self.has_mask = source, has_mask
        self.shape: Shape = tuple(source.shape)
        self.reading = Reading(float_type(source.dtype), current_policy())

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reading.dtype

    @abstractmethod
    def run(self, job: ListJob) -> list[Projection]: ...

    def read_as(self, **changes: Any) -> Self:
        other = copy.copy(self)
        other.reading, other.only_list = self.reading._replace(**changes), None
        return other

    def for_many_passes(self) -> Self:
        return self

    def in_dense_blocks(self, reason: str) -> Tensor:
        """The same entries and all the others, or a ValueError that begins with `reason`."""
        check_dense_size(self.shape, reason)
        dense = open_tensor(self.source)
        return dense.read_as(**self.reading._asdict() | {"exponent": 0})


class MemoryList(ListTensor):
    def __init__(self, source: SparseTensor, weights: Array | None = None) -> None:
        super().__init__(source, source.unlisted == "missing")
        self._weights, self.weighted = weights, weights is not None

    def _entries(self) -> Entries:
        ranges, weights = (
            whole_ranges(self.shape),
            None if self.reading.transform else self._weights,
        )
        return entries_of(self.source, ranges, self.reading, grouped(self.source), weights)

    def run(self, job: ListJob) -> list[Projection]:
        return job.compute(self.only_list or self._entries())

    def for_many_passes(self) -> Self:
        other = copy.copy(self)
        other.only_list = self.only_list or self._entries()._replace(bands={})
        return other


class DaskList(ListTensor):
    def __init__(self, source: Any) -> None:
        from .cluster import open_dask
        from .cluster_tasks import unlisted_in

        self._chunks = open_dask(source, None)
        # Dask infers its `_meta` from zeros, so after Y / Y.max() that has a fill value of NaN.
        unlisted = self._chunks.of_first_chunk(unlisted_in)
        super().__init__(source, unlisted == "missing")
        self.reading = self.reading._replace(unlisted=unlisted)

    def run(self, job: ListJob) -> list[Projection]:
        return self._chunks.read_as(**self.reading._asdict()).run(job)


def open_list(tensor: Any, mask: Any = None, weights: Any = None) -> ListTensor | None:
    """None unless the tensor is sparse, and its list is enough with this mask and these weights."""
    extras = mask is not None or weights is not None
    if not isinstance(tensor, SparseTensor):
        return DaskList(tensor) if has_sparse_chunks(tensor) and not extras else None
    if not extras:
        return MemoryList(tensor)
    if tensor.unlisted == "zero":
        return None
    kept, listed = np.ones(len(tensor.values), bool), None
    if mask is not None:
        kept = as_boolean(_at_entries(mask, tensor))
    if weights is not None:
        listed = _at_entries(weights, tensor)
        kept = kept & (listed != 0)
        listed = None if listed.dtype == np.bool_ else np.asarray(listed[kept], float)
    if not kept.all():
        tensor = rearranged(tensor, tensor.indices[kept], kept, tensor.shape)
    return MemoryList(tensor, listed)


def _at_entries(array: Any, tensor: SparseTensor) -> Array:
    """The values at the listed entries of an array that broadcasts against the tensor."""
    places = (
        row if size > 1 else 0 * row
        for row, size in zip(tensor.indices.T, array.shape, strict=True)
    )
    if isinstance(array := by_slices(array), DenseBlocks):
        return array.at(np.array(list(places)))
    return np.asarray(np.ma.filled(array, 0))[tuple(places)]
