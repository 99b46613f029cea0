"""Tensors in memory."""

from __future__ import annotations

import copy

import numpy as np

from .._types import Array
from .block import Job, Projection
from .passes import Chunk, memory_order, run_pass, whole_ranges
from .tensor import SMALLEST_BUDGET, Tensor, budget_for

# Arrays of up to this many entries are converted to floats once, not block by block.
_CONVERT_ONCE = 2**20


class MemoryTensor(Tensor):
    """An array in memory, read in place in whatever order its axes lie."""

    in_memory = True

    def __init__(self, values: Array, mask: Array | None = None) -> None:
        super().__init__(values.shape, memory_order(values), values.dtype, mask)
        modes = tuple(range(values.ndim))
        self.chunk = Chunk(values, mask, modes, whole_ranges(self.shape)).in_memory_order()

    def run(self, job: Job) -> list[Projection]:
        if self.only_block is not None:
            return job.compute(self.only_block)
        return run_pass(job, self.chunk, self.reading, self.budget(job.rank))

    def budget(self, rank: int) -> int:
        share = self.chunk.values.itemsize / self.dtype.itemsize
        if share >= 1:
            return budget_for(self.shape, rank)
        # A narrow type was chosen to save memory: respect that.
        narrow = max(SMALLEST_BUDGET, int(2 * share * budget_for(self.shape, rank)))
        return min(narrow, super().budget(rank))

    def read_as(self, **changes: object) -> MemoryTensor:
        other = super().read_as(**changes)
        other.only_block = None
        return other

    def for_many_passes(self) -> Tensor:
        other = copy.copy(self)
        values, mask = self.chunk.values, self.chunk.mask
        if values.size <= SMALLEST_BUDGET:
            block = self.reading.block(*self.chunk)
            other.only_block = block._replace(values=np.require(block.values, None, ["C", "A"]))
            return other
        if self.reading.nan_is_missing:
            present = np.equal(values, values, order="C")
            mask = present if mask is None else np.logical_and(present, mask, out=present)
            other.mask, other.reading = mask, self.reading._replace(nan_is_missing=False)
        elif mask is not None:
            mask = np.ascontiguousarray(mask)
        else:
            dtype = self.dtype if values.size <= _CONVERT_ONCE else values.dtype
            values = np.require(values, dtype, ["C", "A"])
        other.chunk = self.chunk._replace(values=values, mask=mask)
        return other
