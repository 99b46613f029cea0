"""The interface that every kind of storage serves."""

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

# Entries of workspace that any tensor may use, however small it is.
SMALLEST_BUDGET = 2**17
# The same for projections, where a few more megabytes halve the passes. The second is half of the
# default workspace.
_FOR_A_COLUMN, _FOR_ALL_COLUMNS = 2**16, 2**24


def budget_for(shape: Shape, rank: int) -> int:
    """Entries that one projection may have: for a large tensor a tenth, more at a high rank."""
    share = min(max(rank / 100, 0.1), 0.25)
    return int(max(min(max(rank, 2) * _FOR_A_COLUMN, _FOR_ALL_COLUMNS), share * math.prod(shape)))


class Tensor(ABC):
    """A dense tensor, perhaps with a mask, that can run a `Job` over its blocks."""

    in_memory = False
    # Whether results can stay with the chunks that they came from.
    can_hold = False
    # The sizes of the separately stored chunks, by mode, if their results have to travel.
    chunk_shape: Shape | None = None
    # A small tensor is one block, which jobs can be given without further ado.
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
        return self.mask is not None or self.reading.nan_is_missing or self.reading.part is not None

    def plans_compiled(self, rank: int) -> bool:
        """Whether passes can use all the steps of the compiled kernel. A mask rules some out."""
        policy, entries = self.reading.policy, math.prod(self.shape)
        return not self.has_mask and takes_product(policy, self.dtype, entries, rank)

    @abstractmethod
    def run(self, job: Job) -> list[Projection]:
        """One pass: the sum of the job's results over all blocks."""

    def whole_block(self) -> Block | None:
        """The tensor as one contiguous block, if a pass can have that without a copy."""
        return None

    def hold(self, job: Job) -> Callable[[Finish], list[Projection]]:
        """Run a job and keep its results. The function returned sums a linear map of them."""
        raise NotImplementedError("only a tensor that can_hold keeps results")

    def budget(self, rank: int) -> int:
        """Entries that one projection may have."""
        return min(budget_for(self.shape, rank), int(0.55 * self.workspace) // self.dtype.itemsize)

    def read_as(self, **changes: Any) -> Self:
        """The same entries, with some fields of the `Reading` changed."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other.reading = self.reading._replace(**changes)
        return other

    def restricted(self, part: Part) -> Tensor:
        """The same tensor with holes outside a part."""
        return self.read_as(part=part)

    def transformed(self, function: Callable[[Array], Array]) -> Tensor:
        """The tensor of a function of the observed entries."""
        return self.read_as(transform=function)

    def mask_in_memory(self) -> Array | None:
        """After `for_many_passes`, the flags of all that is observed, if they are at hand."""
        return None

    def zero_filled(self) -> Tensor:
        """A tensor that reads as this one does, for jobs that have no use for the mask."""
        return self

    def for_many_passes(self) -> Tensor:
        """The same tensor, with what is worth doing only once done."""
        return self
