"""A block of the tensor in memory, and all that can be done with its entries."""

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
    """An array with one leading axis (the rank, as a rule), then one for each of `modes`."""

    values: Array
    modes: Modes


class Block(NamedTuple):
    """Floats, with the axes in the order of memory."""

    values: Array
    modes: Modes
    ranges: Mapping[int, slice]
    observed: Array | None
    policy: str
    # Whether missing entries are zero. Only `contract_middle` can do without that.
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
        return masks.stride_breaks(self.values)

    def contract_middle(self, cube_shape: tuple[int, int, int], weights: Array) -> Array:
        """Reshape to P × C × S and contract C, giving R × P × S.

        This is the left projection if P is 1, and the right projection if S is 1.
        """
        cube = self.values.reshape(cube_shape)
        if cube.dtype == np.bool_:
            return masks.contract_mask(self.policy, cube, weights)
        flags = None if self.observed is None or self.cleared else self.observed.reshape(cube_shape)
        return products.contract_middle(self.policy, cube, weights, flags)

    def contract_ends(self, cube_shape: tuple[int, int, int], weights: Array) -> Array:
        """Reshape to P × C × S and contract P and S, giving R × C."""
        assert self.cleared
        return products.contract_ends(self.policy, self.values.reshape(cube_shape), weights)

    def squared_norm(self) -> float:
        return sum_of_squares(self.values)

    def slice_squares(self, mode: int) -> Array:
        """The sum of squares of each slice along `mode`."""
        axes = tuple(axis for axis, other in enumerate(self.modes) if other != mode)
        return (np.abs(self.values) ** 2).sum(axis=axes, dtype=np.float64)

    def weights_or_flags(self) -> Array | None:
        return self.observed if self.weights is None else self.weights

    def pattern(self) -> Block:
        """The mask as a block, which can be projected like the data."""
        observed = np.ones(self.values.shape, bool) if self.observed is None else self.observed
        return self._replace(values=observed)

    def model(self, factors: Sequence[Array]) -> Block:
        """The values of a CP model where this block is observed."""
        values = outer_sum(self.cut(factors, self.modes))
        if self.observed is not None:
            values *= self.observed
        return self._replace(values=values)

    def residual(self, factors: Sequence[Array]) -> Block:
        """The model less the data, where observed."""
        values = outer_sum(self.cut(factors, self.modes))
        if self.observed is None:
            values -= self.values
        else:
            masks.subtract_observed(self.policy, values, self.values, self.observed)
        return self._replace(values=values)


Compute = Callable[[Block], list[Projection]]
# What is done later with the results of a block, given the ranges that the block spans.
Finish = Callable[[Mapping[int, slice], list[Projection]], list[Projection]]
Scratch = Callable[[Mapping[int, int]], int]


class Job(NamedTuple):
    """One pass over the tensor: results of blocks, which add up to those of the whole.

    `compute` must pickle. Blocks are cut to be about as long along the modes in `side` as
    along the rest. `scratch` maps a block's sizes, by mode in the order of memory, to the
    entries of the temporaries that `compute` makes, which may be larger at a high `rank`.
    A `roomy` job has results so large that it needs large blocks more than it needs the cache.
    A `threaded` job shares its own work among the threads, so it is cut only to save memory.
    A job that `only_projects` can take blocks that are not cleared.
    """

    compute: Compute
    side: Modes
    scratch: Scratch
    rank: int = 1
    roomy: bool = False
    threaded: bool = False
    only_projects: bool = False


def scalars(*values: float) -> Projection:
    return Projection(np.array(values, np.float64), ())


def block_sized(sizes: Mapping[int, int]) -> int:
    """The scratch of a job that makes a temporary as large as its block."""
    return math.prod(sizes.values())
