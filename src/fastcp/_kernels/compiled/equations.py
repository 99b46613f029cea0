"""The normal equations of a small tensor, with one compiled call for each mode.

Called one by one from Python, the Gram matrices, the projection and its contractions take several
times as long as their arithmetic. The loops are `axis_equations` in `source/product_tasks.py`.
"""

from __future__ import annotations

import math
from array import array
from functools import lru_cache

import numpy as np

from ..._utils.types import Array, Modes, Rows, Shape
from .blocking import blocking_for
from .sizes import CACHE_LINE
from .toolchain import functions
from .workers import address_of

# For each axis, the range (begin, end) of the axes that its pass over the tensor contracts.
Runs = tuple[tuple[int, int], ...]


@lru_cache(maxsize=256)
def _layout(shape: Shape, runs: Runs, width: int) -> tuple[Array, int, int, int]:
    """A table with the `product_tasks._Pass` of each axis, and the memory that the passes need.

    `width` counts the components of all starts. The sizes are the doubles in the projection, the
    doubles in the spare array, and the bytes of scratch memory.
    """
    passes = []
    projection_size = spare_size = scratch_bytes = 0
    for begin, end in runs:
        before = math.prod(shape[:begin])
        middle = math.prod(shape[begin:end])
        after = math.prod(shape[end:])
        if after == 1:
            blocking = blocking_for(1, before, middle, 0, width, itemsize=8, staged=False)
        else:
            blocking = blocking_for(before, middle, after, width, 0, itemsize=8, staged=False)
        passes.append((begin, end, before, middle, after, *blocking))
        projection_size = max(projection_size, width * before * after)
        spare_size = max(spare_size, width * middle, 2 * before * after)
        scratch_bytes = max(scratch_bytes, blocking.scratch_bytes)
    return np.array(passes, np.int64), projection_size, spare_size, scratch_bytes


class SmallEquations:
    """Each mode's Γ and right-hand side, for `count` starts and a tensor of contiguous doubles.

    `modes` gives the mode of each axis of `values`. A pass over the tensor contracts one of the
    `runs` of axes. The resulting projection serves all remaining axes, until one of the contracted
    factors is replaced. Without `with_grams`, Γ is not computed.
    """

    def __init__(
        self,
        values: Array,
        modes: Modes,
        runs: Runs,
        count: int,
        rank: int,
        with_grams: bool,
    ) -> None:
        passes, projection_size, spare_size, scratch_bytes = _layout(
            values.shape, runs, count * rank
        )
        self._axes = [modes.index(mode) for mode in range(len(modes))]
        self._shapes = [(count, rank, values.shape[axis]) for axis in self._axes]
        self._gram_shape = (count, rank, rank)
        # Each mode's factor as it was given, and the contiguous form that compiled code reads.
        self._given: list[Array | None] = [None] * len(modes)
        self._contiguous: list[Array | None] = [None] * len(modes)
        # For each axis: the id of its contiguous factor, and 1 if that is new since the last call.
        self._factors = np.zeros(2 * len(modes), np.int64)
        projected_for = np.full(1, -1, np.int64)
        projection = np.empty(projection_size)
        spare = np.empty(spare_size)
        scratch = np.empty(scratch_bytes + CACHE_LINE, np.uint8)
        grams = np.empty((len(modes), *self._gram_shape)) if with_grams else None
        # The fields of a `product_tasks._Equations`. This tuple keeps the arrays alive.
        self._arrays = (
            values,
            self._factors,
            passes,
            projected_for,
            projection,
            spare,
            scratch,
            grams,
        )
        fields = [0 if field is None else id(field) for field in self._arrays]
        self._record = array("q", [address_of("walk_float64"), *fields])
        self._address = self._record.buffer_info()[0]

    def at(self, mode: int, factors: Rows, scale: float) -> tuple[Array, Array]:
        """Γ (S × R × R) and `scale` times the right-hand side (S × R × I) for one mode.

        A new factor is recognised by its identity, so factors must never be changed in place.
        Without `with_grams`, the array for Γ is returned uninitialised.
        """
        given = self._given
        for other, factor in enumerate(factors):
            if factor is not given[other]:
                assert factor.shape == self._shapes[other]
                given[other] = factor
                contiguous = np.ascontiguousarray(factor, float)
                self._contiguous[other] = contiguous
                slot = 2 * self._axes[other]
                self._factors[slot] = id(contiguous)
                self._factors[slot + 1] = 1
        gram = np.empty(self._gram_shape)
        rhs = np.empty(self._shapes[mode])
        functions.axis_equations(self._address, self._axes[mode], scale, gram, rhs)
        return gram, rhs
