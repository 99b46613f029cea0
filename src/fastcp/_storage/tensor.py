"""The interface that every storage of a dense tensor implements."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._kernels.choice import current_policy, takes_product
from .._utils.algebra import float_type
from .._utils.types import Array, Modes, Shape
from .block import Block, Finish, Job, Projection
from .reading import Reading
from .selection import Part
from .workspace import workspace_bytes

# A budget is the number of entries that temporaries may take. Any tensor gets at least this one.
MIN_BUDGET = 2**17
# A projection may always have this many entries for each component, since a few more megabytes
# can halve the number of passes. That floor is capped at half of the default workspace.
_FLOOR_PER_COMPONENT = 2**16
_MAX_FLOOR = 2**24


def budget_for(shape: Shape, rank: int) -> int:
    """How many entries one projection may have.

    For a large tensor this is a tenth of its size, rising to a quarter at high ranks.
    """
    share = min(max(rank / 100, 0.1), 0.25)
    floor = min(max(rank, 2) * _FLOOR_PER_COMPONENT, _MAX_FLOOR)
    return int(max(floor, share * math.prod(shape)))


class Tensor(ABC):
    """A dense tensor, perhaps with a mask, that can run a `Job` over its blocks.

    `shape` is in the user's order of modes. `layout` lists the modes in the order of storage, from
    the slowest to the fastest. `reading` says how stored entries become floats. `workspace` is the
    bound of `use_workspace`, in bytes, at the time when the tensor was opened.
    """

    in_memory = False
    # Whether `hold` is available, which leaves a job's results on the workers of a cluster.
    can_hold = False
    # For a Dask array, the size of a chunk in each mode. Results of chunks cost time to transfer.
    chunk_shape: Shape | None = None
    # The whole tensor as one block that is ready for jobs, if it is small and in memory.
    only_block: Block | None = None

    def __init__(self, shape: Shape, layout: Modes, stored_type: np.dtype[Any], mask: Any) -> None:
        self.shape = shape
        self.layout = layout
        self.mask = mask
        self.reading = Reading(float_type(stored_type), current_policy())
        self.workspace = workspace_bytes.get()

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reading.dtype

    @property
    def stored_shape(self) -> Shape:
        """The sizes of the modes in the order of memory."""
        return tuple(map(self.shape.__getitem__, self.layout))

    @property
    def has_mask(self) -> bool:
        """Whether any entry may be missing: by a mask, as NaN, or outside a fold's part."""
        return self.mask is not None or self.reading.nan_is_missing or self.reading.part is not None

    def plans_compiled(self, rank: int) -> bool:
        """Whether passes can use all the steps of the compiled kernel. A mask rules some out."""
        if self.has_mask:
            return False
        return takes_product(self.reading.policy, self.dtype, math.prod(self.shape), rank)

    @abstractmethod
    def run(self, job: Job) -> list[Projection]:
        """One pass: the sum of the job's results over all blocks."""

    def whole_block(self) -> Block | None:
        """The tensor as one contiguous block, if a pass can have that without a copy."""
        return None

    def hold(self, job: Job) -> Callable[[Finish], list[Projection]]:
        """Run a job, and leave each chunk's results with that chunk.

        The function that is returned applies a `Finish` to each chunk's results and sums those.
        """
        raise NotImplementedError("only a tensor that can_hold keeps results")

    def budget(self, rank: int) -> int:
        """How many entries one projection may have, within the workspace."""
        workspace_entries = int(0.55 * self.workspace) // self.dtype.itemsize
        return min(budget_for(self.shape, rank), workspace_entries)

    def read_as(self, **changes: Any) -> Self:
        """A tensor that shares these stored entries, with some fields of its `Reading` changed."""
        # This is a shallow copy, without the overhead of `copy.copy`.
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other.reading = self.reading._replace(**changes)
        return other

    def restricted(self, part: Part) -> Tensor:
        """This tensor with every entry outside `part` counted as missing."""
        return self.read_as(part=part)

    def transformed(self, function: Callable[[Array], Array]) -> Tensor:
        """This tensor with `function` applied to each observed entry."""
        return self.read_as(transform=function)

    def mask_in_memory(self) -> Array | None:
        """The whole mask in the order of the modes, or None if there is none in memory.

        Call `for_many_passes` first, which merges NaN into the mask.
        """
        return None

    def zero_filled(self) -> Tensor:
        """A tensor that reads as zero in the holes, and drops the mask if that saves work."""
        return self

    def for_many_passes(self) -> Tensor:
        """An equal tensor for which the conversions that every pass needs have been done once."""
        return self
