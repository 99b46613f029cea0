"""The normal equations of a small tensor, with one compiled call for each mode.

Called one by one from Python, the Gram matrices, the projection and its contractions take several
times as long as their arithmetic.
"""

from __future__ import annotations

import math
from array import array
from functools import lru_cache

import numpy as np

from ..._utils.types import Array, Modes, Rows, Shape
from .blocking import blocking_for
from .sizes import LINE
from .toolchain import functions
from .workers import address_of

Runs = tuple[tuple[int, int], ...]


@lru_cache(maxsize=256)
def _layout(shape: Shape, runs: Runs, width: int) -> tuple[Array, int, int, int]:
    """The `_Pass` of each axis, and the sizes of the projection, the spare and the scratch."""
    passes = []
    projection_size = spare_size = scratch_bytes = 0
    for begin, end in runs:
        before = math.prod(shape[:begin])
        middle = math.prod(shape[begin:end])
        after = math.prod(shape[end:])
        if after == 1:
            blocking = blocking_for(1, before, middle, 0, width, 8, False)
        else:
            blocking = blocking_for(before, middle, after, width, 0, 8, False)
        passes.append((begin, end, before, middle, after, *blocking))
        projection_size = max(projection_size, width * before * after)
        spare_size = max(spare_size, width * middle, 2 * before * after)
        scratch_bytes = max(scratch_bytes, blocking.scratch_bytes)
    return np.array(passes, np.int64), projection_size, spare_size, scratch_bytes


class SmallEquations:
    """Γ and the right-hand side of each mode, for `count` starts and contiguous doubles.

    `modes` has the mode of each axis of `values`. `runs` has for each axis the first and the end of
    the axes that its pass contracts. That projection then serves all other axes, until one of the
    factors inside it is replaced. Unless it is `with_grams`, Γ is left to the caller.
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
        # For each mode: the factor as it was given, and as the compiled code reads it.
        self._seen: list[Array | None] = [None] * len(modes)
        self._dense: list[Array | None] = [None] * len(modes)
        self._factors = np.zeros(2 * len(modes), np.int64)
        # The fields of a `product_tasks._Equations`.
        self._arrays = (
            values,
            self._factors,
            passes,
            np.full(1, -1, np.int64),
            np.empty(projection_size),
            np.empty(spare_size),
            np.empty(scratch_bytes + LINE, np.uint8),
            np.empty((len(modes), *self._gram_shape)) if with_grams else None,
        )
        fields = [0 if field is None else id(field) for field in self._arrays]
        self._record = array("q", [address_of("walk_float64"), *fields])
        self._address = self._record.buffer_info()[0]

    def at(self, mode: int, factors: Rows, scale: float) -> tuple[Array, Array]:
        """See `NormalEquations`. The right-hand side is multiplied by `scale`."""
        seen = self._seen
        for other, factor in enumerate(factors):
            if factor is not seen[other]:
                assert factor.shape == self._shapes[other]
                seen[other] = factor
                self._dense[other] = dense = np.ascontiguousarray(factor, float)
                place = 2 * self._axes[other]
                self._factors[place] = id(dense)
                self._factors[place + 1] = 1
        gram = np.empty(self._gram_shape)
        rhs = np.empty(self._shapes[mode])
        functions.axis_equations(self._address, self._axes[mode], scale, gram, rhs)
        return gram, rhs
