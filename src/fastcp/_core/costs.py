"""The cost of a pass over the tensor, and the cheapest way to a projection.

Pure arithmetic on shapes. The unit is the time to read one entry from memory.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate, pairwise
from operator import mul
from typing import NamedTuple

from .._utils.types import Modes, Shape

_MULTIPLICATIONS_PER_READ = 9
# Writing an entry of a temporary and reading it back.
TEMPORARY = 6.0
# One call from Python into NumPy.
CALL = 15000.0
# Rows of this length, or sums of this many terms, run at half speed.
_SHORT_ROW = 24
_SHORT_COMPILED_ROW = 6
_SHORT_SUM = 6
# Contracting both ends reads rows in pieces, which run at half speed at this length.
_SHORT_PIECE = 3
_ENDS_SLOWDOWN = 1.1

Cube = tuple[int, int, int]


class FirstStep(NamedTuple):
    """The tensor is reshaped to `cube`, and its middle axis is contracted, or its two `ends`."""

    contracted: Modes
    cube: Cube
    ends: bool
    rest: Modes
    result_shape: Shape
    cost: float
    # Entries of temporaries.
    scratch: int


def pass_cost(cube: Cube, ends: bool, rank: int, compiled: bool) -> float:
    """Of contracting the middle axis of a cube, or its two `ends`."""
    before, middle, after = cube
    row = after if after > 1 else middle
    if ends:
        slowdown = _ENDS_SLOWDOWN + _SHORT_PIECE / after + _SHORT_ROW / (before * after)
    else:
        short_row = _SHORT_COMPILED_ROW if compiled and after > 1 else _SHORT_ROW
        slowdown = 1 + short_row / row + _SHORT_SUM / middle
    arithmetic = rank / _MULTIPLICATIONS_PER_READ * slowdown
    reading = _ENDS_SLOWDOWN if ends else 1.0
    return math.prod(cube) * (max(reading, arithmetic) + 0.2 * arithmetic + 4 / row)


@lru_cache(maxsize=4096)
def first_step(
    modes: Modes, shape: Shape, keep: Modes, rank: int, compiled: bool, stride_breaks: Shape = ()
) -> FirstStep:
    """The cheapest axes to contract first. See `masks.stride_breaks` for `stride_breaks`.

    Only the `compiled` kernel can contract both ends without a copy.
    """
    held = sorted(map(modes.index, keep))
    before = list(accumulate(shape, mul, initial=1))
    entries, kept = before[-1], math.prod(shape[axis] for axis in held)

    def step(start: int, stop: int, ends: bool) -> FirstStep:
        cube = before[start], before[stop] // before[start], entries // before[stop]
        inside, outside = modes[start:stop], modes[:start] + modes[stop:]
        contracted, rest = (outside, inside) if ends else (inside, outside)
        sizes = shape[start:stop] if ends else shape[:start] + shape[stop:]
        left_over = cube[1] if ends else cube[0] * cube[2]
        unfinished = left_over > kept
        scratch = rank * (entries // left_over * (len(contracted) > 1) + left_over * unfinished)
        copied = entries * (not set(stride_breaks) <= {cube[2], cube[1] * cube[2]})
        cost = pass_cost(cube, ends, rank, compiled)
        cost += TEMPORARY * (scratch + copied) + CALL * unfinished
        return FirstStep(contracted, cube, ends, rest, (rank, *sizes), cost, scratch)

    steps = [step(*run, False) for run in _free_runs(held, len(modes))]
    if compiled and held[0] > 0 and held[-1] < len(modes) - 1:
        steps.append(step(held[0], held[-1] + 1, True))
    return min(steps, key=lambda step: step.cost)


def _free_runs(held: list[int], order: int) -> Iterator[tuple[int, int]]:
    """Runs of axes that are not held, and that reach a held axis or an end of the tensor."""
    for low, high in pairwise([-1, *held, order]):
        yield from ((low + 1, stop) for stop in range(low + 2, high + 1))
        yield from ((start, high) for start in range(low + 2, high))
