"""A block of the tensor in memory, the operations on its entries, and jobs over blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels import masks, products
from .._kernels.blas import sum_of_squares
from .._utils.algebra import outer_sum
from .._utils.types import Array, Modes


class Projection(NamedTuple):
    """An array with one leading axis, usually the rank, and then one axis for each of `modes`.

    Every result of a job has this form, so that the results of blocks can be added up by position.
    """

    values: Array
    modes: Modes


class Block(NamedTuple):
    """A box of the tensor as floats, with its axes in the order of memory."""

    values: Array
    # The mode of each axis.
    modes: Modes
    # For each mode, the indices of the whole tensor that the block spans.
    ranges: Mapping[int, slice]
    # Flags of the observed entries, or None if there is no mask.
    observed: Array | None
    # The choice of kernel, from `_kernels.choice.current_policy`.
    policy: str
    # Whether `values` is zero in the holes. If not, only `contract_middle` may be used.
    cleared: bool = True
    # Doubles that multiply each entry's loss. They are zero in the holes.
    weights: Array | None = None

    def cut(self, factors: Sequence[Array], modes: Modes) -> list[Array]:
        """The parts of the factors of `modes` that this block spans."""
        parts = []
        for mode in modes:
            factor = factors[mode]
            span = self.ranges[mode]
            parts.append(factor if span.stop - span.start == factor.shape[1] else factor[:, span])
        return parts

    def stride_breaks(self) -> tuple[int, ...]:
        """Where a reshape of the values would force a copy. See `masks.stride_breaks`."""
        return masks.stride_breaks(self.values)

    def contract_middle(self, cube_shape: tuple[int, int, int], weights: Array) -> Array:
        """Reshape to P × C × S and contract C with `weights`, R × C, giving R × P × S.

        This is the left projection if P is 1, and the right projection if S is 1.
        """
        cube = self.values.reshape(cube_shape)
        if cube.dtype == np.bool_:
            return masks.contract_mask(self.policy, cube, weights)
        flags = None
        if self.observed is not None and not self.cleared:
            flags = self.observed.reshape(cube_shape)
        return products.contract_middle(self.policy, cube, weights, flags)

    def contract_ends(self, cube_shape: tuple[int, int, int], weights: Array) -> Array:
        """Reshape to P × C × S and contract P and S with `weights`, R × PS, giving R × C."""
        assert self.cleared
        return products.contract_ends(self.policy, self.values.reshape(cube_shape), weights)

    def squared_norm(self) -> float:
        return sum_of_squares(self.values)

    def slice_squares(self, mode: int) -> Array:
        """The sum of squares of each slice along `mode`."""
        axes = tuple(axis for axis, other in enumerate(self.modes) if other != mode)
        return (np.abs(self.values) ** 2).sum(axis=axes, dtype=np.float64)

    def weights_or_flags(self) -> Array | None:
        """The weight of each entry: `weights`, or else the mask, or None if all weigh 1."""
        return self.observed if self.weights is None else self.weights

    def pattern(self) -> Block:
        """The mask as a block, which can be projected like the data."""
        observed = np.ones(self.values.shape, bool) if self.observed is None else self.observed
        return self._replace(values=observed)

    def model(self, factors: Sequence[Array]) -> Block:
        """A block with a CP model's values at the observed entries, and zeros in the holes."""
        values = outer_sum(self.cut(factors, self.modes))
        if self.observed is not None:
            values *= self.observed
        return self._replace(values=values)

    def residual(self, factors: Sequence[Array]) -> Block:
        """A block with the model minus the data at the observed entries, and zeros in the holes."""
        values = outer_sum(self.cut(factors, self.modes))
        if self.observed is None:
            values -= self.values
        else:
            masks.subtract_observed(self.policy, values, self.values, self.observed)
        return self._replace(values=values)


# A job's results for one block.
Compute = Callable[[Block], list[Projection]]
# A later step on a chunk's held results, given the ranges that the chunk spans. See `Tensor.hold`.
Finish = Callable[[Mapping[int, slice], list[Projection]], list[Projection]]
# The number of entries in a job's temporaries, from a block's size by mode in the order of memory.
Scratch = Callable[[Mapping[int, int]], int]


class Job(NamedTuple):
    """One pass over the tensor: a function of a block, whose results add up over the blocks."""

    # The function must pickle, to be sent to Dask's workers.
    compute: Compute
    # The modes on one side of the job's split. Blocks are cut so that the matrix of these modes
    # against the others is not too lopsided. With no modes here, blocks are contiguous.
    side: Modes
    scratch: Scratch
    # The number of components. A higher rank is allowed larger temporaries.
    rank: int = 1
    # Whether the results are so large that large blocks matter more than staying in cache.
    needs_large_blocks: bool = False
    # Whether `compute` shares its own work among the threads, so that cuts only save memory.
    threaded: bool = False
    # Whether `compute` only calls `contract_middle`, and so can take blocks that are not cleared.
    only_projects: bool = False


def scalars(*values: float) -> Projection:
    """Numbers as a result of a job, to be summed over the blocks."""
    return Projection(np.array(values, np.float64), ())


def block_sized(sizes: Mapping[int, int]) -> int:
    """The scratch of a job that makes a temporary as large as its block."""
    return math.prod(sizes.values())
