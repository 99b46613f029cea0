"""The cost of a pass over the tensor, and the cheapest way to a projection.

Pure arithmetic on shapes. The unit is the time to read one entry from memory.

A projection is a partial MTTKRP: for each component, the tensor contracted with that component's
vectors in all modes but the kept ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple

from .._utils.types import Modes, Shape

# This many multiplications take as long as reading one entry.
_MULTIPLICATIONS_PER_READ = 9
# The cost of writing an entry of a temporary and reading it back.
TEMPORARY_COST = 6.0
# The cost of one call from Python into NumPy.
CALL_COST = 15000.0
# A product runs at half speed if its contiguous rows have this length, on BLAS and compiled.
_SHORT_ROW = 24
_SHORT_COMPILED_ROW = 6
# A product also runs at half speed if its sums have only this many terms.
_SHORT_SUM = 6
# Contracting both ends reads rows in pieces, which run at half speed at this length.
_SHORT_PIECE = 3
# Contracting both ends is slower than contracting the middle by at least this factor.
_ENDS_SLOWDOWN = 1.1

# The shape of the tensor reshaped to three axes: before, middle and after.
Cube = tuple[int, int, int]


class FirstStep(NamedTuple):
    """The first contraction on the way to a projection, which is the one that reads the tensor."""

    contracted: Modes
    # The tensor is reshaped to `cube`. Its middle axis is contracted or, if `ends`, the other two.
    cube: Cube
    ends: bool
    # The modes that the result still has, and its shape, which begins with the rank.
    remaining: Modes
    result_shape: Shape
    cost: float
    # The number of entries in the temporary Khatri-Rao product and intermediate result.
    scratch: int


def pass_cost(cube: Cube, ends: bool, rank: int, compiled: bool) -> float:
    """The cost of contracting the middle axis of a cube or, if `ends`, its two outer axes."""
    before, middle, after = cube
    row = after if after > 1 else middle
    if ends:
        slowdown = _ENDS_SLOWDOWN + _SHORT_PIECE / after + _SHORT_ROW / (before * after)
    else:
        short_row = _SHORT_COMPILED_ROW if compiled and after > 1 else _SHORT_ROW
        slowdown = 1 + short_row / row + _SHORT_SUM / middle
    arithmetic = rank / _MULTIPLICATIONS_PER_READ * slowdown
    reading = _ENDS_SLOWDOWN if ends else 1.0
    # Reading and arithmetic overlap, though not fully, and each row has a small fixed cost.
    cost_per_entry = max(reading, arithmetic) + 0.2 * arithmetic + 4 / row
    return math.prod(cube) * cost_per_entry


@lru_cache(maxsize=4096)
def first_step(
    modes: Modes, shape: Shape, keep: Modes, rank: int, compiled: bool, stride_breaks: Shape = ()
) -> FirstStep:
    """The cheapest first contraction for a projection that keeps the modes in `keep`.

    `modes` and `shape` are in the order of memory. Only the `compiled` kernel can contract both
    ends without a copy. `stride_breaks` are the boundaries between axes that a reshape cannot merge
    without a copy: see `_kernels/masks.py`.
    """
    kept_axes = sorted(map(modes.index, keep))
    # size_before[k] is the product of the lengths of the first k axes.
    size_before = list(accumulate(shape, mul, initial=1))
    n_entries = size_before[-1]
    kept_size = math.prod(shape[axis] for axis in kept_axes)

    def step(start: int, stop: int, ends: bool) -> FirstStep:
        """The step whose cube has the axes start:stop as its middle."""
        before = size_before[start]
        middle = size_before[stop] // before
        after = n_entries // size_before[stop]
        cube = before, middle, after
        if ends:
            contracted = modes[:start] + modes[stop:]
            remaining = modes[start:stop]
            sizes = shape[start:stop]
        else:
            contracted = modes[start:stop]
            remaining = modes[:start] + modes[stop:]
            sizes = shape[:start] + shape[stop:]
        result_size = math.prod(sizes)
        needs_more_steps = result_size > kept_size

        scratch = 0
        if len(contracted) > 1:
            khatri_rao_size = n_entries // result_size
            scratch += rank * khatri_rao_size
        if needs_more_steps:
            scratch += rank * result_size
        reshapes_in_place = set(stride_breaks) <= {after, middle * after}
        copied = 0 if reshapes_in_place else n_entries

        overhead = TEMPORARY_COST * (scratch + copied)
        if needs_more_steps:
            overhead += CALL_COST
        cost = pass_cost(cube, ends, rank, compiled) + overhead
        return FirstStep(contracted, cube, ends, remaining, (rank, *sizes), cost, scratch)

    steps = [step(start, stop, ends=False) for start, stop in _free_runs(kept_axes, len(modes))]
    if compiled and kept_axes[0] > 0 and kept_axes[-1] < len(modes) - 1:
        steps.append(step(kept_axes[0], kept_axes[-1] + 1, ends=True))
    return min(steps, key=lambda step: step.cost)


def _free_runs(kept_axes: list[int], order: int) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of other axes that touches a kept axis or an end."""
    for low, high in pairwise([-1, *kept_axes, order]):
        for stop in range(low + 2, high + 1):
            yield low + 1, stop
        for start in range(low + 2, high):
            yield start, high
