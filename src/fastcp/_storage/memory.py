"""Dense tensors in memory."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np

from .._kernels.masks import clear
from .._utils.types import Array
from .block import Block, Job, Projection
from .passes import MAX_WHOLE_BLOCK, Chunk, memory_order, run_pass, whole_ranges
from .selection import Part
from .tensor import MIN_BUDGET, Tensor, budget_for

# Arrays of up to this many entries are converted to floats once, not block by block.
_MAX_CONVERTED_ONCE = 2**20


class MemoryTensor(Tensor):
    """An array in memory, read in place in whatever order its axes lie."""

    in_memory = True

    def __init__(self, values: Array, mask: Array | None = None) -> None:
        modes = memory_order(values)
        ranges = whole_ranges(values.shape)
        super().__init__(values.shape, modes, values.dtype, mask)
        values = values.transpose(modes)
        if mask is not None:
            mask = mask.transpose(modes)
        self.chunk = Chunk(values, mask, modes, ranges)
        is_ready = mask is None and values.dtype == self.reading.dtype
        flags = values.flags
        if is_ready and values.size <= MIN_BUDGET and flags.c_contiguous and flags.aligned:
            self.only_block = Block(values, modes, ranges, None, self.reading.policy)

    def run(self, job: Job) -> list[Projection]:
        if self.only_block is not None:
            return job.compute(self.only_block)
        return run_pass(job, self.chunk, self.reading, self.budget(job.rank))

    def whole_block(self) -> Block | None:
        values, mask, _, _ = self.chunk
        is_ready = values.flags.c_contiguous and values.flags.aligned and mask is None
        if not is_ready or values.size > MAX_WHOLE_BLOCK or self.reading.converts(values, mask):
            return None
        return self.reading.block(*self.chunk)

    def budget(self, rank: int) -> int:
        """The workspace applies only if the stored type is narrower than the working type."""
        width_ratio = self.chunk.values.itemsize / self.dtype.itemsize
        if width_ratio >= 1:
            return budget_for(self.shape, rank)
        # The user chose a narrow type to save memory, so the budget shrinks with it.
        narrow_budget = max(MIN_BUDGET, int(2 * width_ratio * budget_for(self.shape, rank)))
        return min(narrow_budget, super().budget(rank))

    def read_as(self, **changes: object) -> MemoryTensor:
        other = super().read_as(**changes)
        other.only_block = None
        return other

    def mask_in_memory(self) -> Array | None:
        if self.chunk.mask is None or self.reading.nan_is_missing:
            return None
        return self.chunk.mask.transpose(np.argsort(self.chunk.modes))

    def zero_filled(self) -> Tensor:
        if not self.reading.cleared:
            return self
        other = self.read_as(cleared=False)
        other.mask = None
        other.chunk = self.chunk._replace(mask=None)
        if self.only_block is not None:
            other.only_block = self.only_block._replace(observed=None)
        return other

    def filled(self, model: Array) -> MemoryTensor:
        """The complete tensor that has the data where observed and `model` in the holes.

        This tensor must be cleared. `model` is overwritten, and becomes the result's memory.
        """
        values, mask, modes, _ = self.chunk
        assert mask is not None
        ordered = model.transpose(modes)
        ordered *= ~mask
        ordered += values
        return MemoryTensor(model).read_as(policy=self.reading.policy)

    def restricted(self, part: Part) -> Tensor:
        _, mask, modes, ranges = self.chunk
        other = self.read_as(cleared=False)
        other.mask = self.reading._replace(part=part).mask_of_part(mask, modes, ranges)
        other.chunk = self.chunk._replace(mask=other.mask)
        return other

    def transformed(self, function: Callable[[Array], Array]) -> Tensor:
        lazy = self.read_as(transform=function)
        if not self._copy_fits(self.dtype.itemsize):
            return lazy
        block = lazy.reading.block(*self.chunk)
        axes = np.argsort(self.chunk.modes)
        mask = None if block.observed is None else block.observed.transpose(axes)
        return MemoryTensor(block.values.transpose(axes), mask).read_as(policy=self.reading.policy)

    def _copy_fits(self, entry_bytes: int) -> bool:
        """Whether a copy that takes this many bytes for each entry fits the workspace."""
        return self.chunk.values.size <= max(MIN_BUDGET, self.workspace // entry_bytes)

    def for_many_passes(self) -> Tensor:
        if self.reading.weighted:
            return self._with_cleared_weights()
        other = self._with_merged_mask() if self.has_mask else copy.copy(self)
        values = other.chunk.values
        if not self.has_mask:
            dtype = self.dtype if values.size <= _MAX_CONVERTED_ONCE else values.dtype
            contiguous = np.require(values, dtype, ["C_CONTIGUOUS", "ALIGNED"])
            other.chunk = self.chunk._replace(values=contiguous)
        if values.size <= MIN_BUDGET:
            other.only_block = other.reading.block(*other.chunk)
        return other

    def _with_cleared_weights(self) -> MemoryTensor:
        """A copy whose values and weights are floats that are zero in the holes, if it fits."""
        if not self._copy_fits(8 + self.dtype.itemsize):
            return self
        block = self.reading.block(*self.chunk)
        other = self.read_as(nan_is_missing=False, cleared=True)
        other.mask = block.weights
        other.chunk = self.chunk._replace(values=block.values, mask=block.weights)
        return other

    def _with_merged_mask(self) -> MemoryTensor:
        """An equal tensor whose one contiguous mask covers the NaN too.

        If a copy of the values fits the workspace, its holes are also set to zero.
        """
        values = self.chunk.values
        mask = self.chunk.mask
        nan_too = self.reading.nan_is_missing
        fits = self._copy_fits(self.dtype.itemsize)
        if fits:
            floats = np.require(values, self.dtype, ["ALIGNED"])
            values, mask = clear(self.reading.policy, floats, mask, nan_too)
        elif nan_too:
            # Only NaN differs from itself.
            present = np.equal(values, values, order="C")
            mask = present if mask is None else np.logical_and(present, mask, out=present)
        assert mask is not None
        if not mask.flags.c_contiguous or mask.view(np.uint8).max() > 1:
            # Compiled code counts on True being stored as 1.
            mask = np.not_equal(mask.view(np.uint8), 0, order="C")
        other = self.read_as(nan_is_missing=False, cleared=fits)
        other.mask = mask
        other.chunk = self.chunk._replace(values=values, mask=mask)
        return other
