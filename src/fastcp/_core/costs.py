"""The cost model behind every choice of a split. Pure arithmetic on shapes.

The unit is the time to read one entry from memory.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import combinations
from typing import NamedTuple

from .._types import Modes, Shape

_MULTIPLICATIONS_PER_READ = 9
# Writing an entry of a temporary and reading it back.
TEMPORARY = 6.0
# One call from Python into NumPy.
CALL = 15000.0
# Rows of this length, or sums of this many terms, run at half speed.
_SHORT_ROW = 24
_SHORT_SUM = 6
_LONG_ROW = 128
_BEYOND_CACHE = 2**22


class FirstStep(NamedTuple):
    """The tensor is reshaped to `cube`, whose middle axis joins the `contracted` modes."""

    contracted: Modes
    cube: tuple[int, int, int]
    rest: Modes
    result_shape: Shape
    cost: float
    # Entries of temporaries.
    scratch: int


def _pass_cost(entries: int, rank: int, row: int, terms: int) -> float:
    arithmetic = rank / _MULTIPLICATIONS_PER_READ * (1 + _SHORT_ROW / row + _SHORT_SUM / terms)
    return entries * (max(1.0, arithmetic) + 0.2 * arithmetic + 4 / row)


@lru_cache(maxsize=4096)
def first_step(modes: Modes, shape: Shape, keep: Modes, rank: int, seams: Shape = ()) -> FirstStep:
    """The cheapest run of neighbouring axes to contract first. See `masks.seams` for `seams`."""
    entries = math.prod(shape)
    kept = math.prod(size for mode, size in zip(modes, shape, strict=True) if mode in keep)

    def step(start: int, stop: int) -> FirstStep:
        before, run = math.prod(shape[:start]), math.prod(shape[start:stop])
        after = entries // (before * run)
        unfinished = before * after > kept
        scratch = rank * (run * (stop - start > 1) + before * after * unfinished)
        copied = entries * (not set(seams) <= {after, run * after})
        cost = _pass_cost(entries, rank, after if after > 1 else run, run)
        cost += TEMPORARY * (scratch + copied) + CALL * unfinished
        rest, result_shape = modes[:start] + modes[stop:], (rank, *shape[:start], *shape[stop:])
        return FirstStep(modes[start:stop], (before, run, after), rest, result_shape, cost, scratch)

    runs = combinations(range(len(modes) + 1), 2)
    steps = (step(start, stop) for start, stop in runs if set(keep).isdisjoint(modes[start:stop]))
    return min(steps, key=lambda step: step.cost)


@lru_cache(maxsize=4096)
def best_split(shape: Shape, seams: Shape = ()) -> int:
    """n*: how many axes lie left of the split that makes both projections cheapest.

    The paper's rule, the last n with J_n ≤ K_n, may not exist and may leave one side huge.
    """

    def cost(split: int) -> float:
        rows, columns = math.prod(shape[:split]), math.prod(shape[split:])
        # Each row has a fixed cost in the kernels, but a tall matrix is read in one stream.
        streams = columns >= _LONG_ROW and rows * columns >= _BEYOND_CACHE
        copied = rows * columns * (not set(seams) <= {columns})
        return (0.75 if streams else 1.5) * rows + columns + copied

    return min(range(1, len(shape)), key=cost)
