"""Which modes of a sweep share a pass over the tensor. Pure arithmetic on shapes.

A window is a run of modes in the order of updates. One pass contracts all other modes, and
that projection serves the whole window. Algorithm 2 has two windows, left and right of n*.
When sweeps repeat, a window may reach into the next one, which saves passes and leaves the
iterates as they are (Ma and Solomonik, arXiv:2010.12056). A window whose projection would
exceed the budget is never used, at the price of more passes.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from .._utils.split import PROJECTIONS, cheapest_split
from .._utils.types import Modes, Shape
from .costs import CALL, TEMPORARY, first_step

# Sweeps that the search looks ahead when they repeat.
_HORIZON = 6
# Sending an entry of a result between processes.
_TRANSFER = 20.0
_CACHED_ENTRIES = 2**17


class Chunks(NamedTuple):
    """The shape of separately stored chunks, and whether projections can stay with them."""

    shape: Shape
    held: bool


class Workload(NamedTuple):
    """All that the cost of a window depends on."""

    shape: Shape
    layout: Modes
    rank: int
    # Entries that one projection may have.
    budget: int
    compiled: bool
    chunks: Chunks | None = None


def update_order(shape: Shape, name: str) -> Modes:
    """The order "natural" is 0..N − 1. "pivot" goes from n* down, then from n* + 1 up."""
    if name == "natural":
        return tuple(range(len(shape)))
    split = cheapest_split(shape, PROJECTIONS)
    return (*reversed(range(split)), *range(split, len(shape)))


@lru_cache(maxsize=1024)
def windows(work: Workload, order: Modes, repeats: bool) -> dict[int, Modes]:
    """For each mode of `order`, the best window to open at that mode."""
    count = len(order)
    longest = min(count, len(work.shape) - 1)

    def window(place: int, length: int) -> Modes:
        return tuple(order[(place + step) % count] for step in range(length))

    costs = {
        (place, length): _cost(work, window(place, length))
        for place in range(count)
        for length in range(1, longest + 1)
    }
    updates = count * (_HORIZON if repeats else 1)
    # Each entry is the least cost from that update on, and the length that achieves it.
    best: list[tuple[float, int]] = [(0.0, 0)] * (updates + 1)
    for update in reversed(range(updates)):
        best[update] = min(
            (costs[update % count, length] + best[update + length][0], length)
            for length in range(1, min(longest, updates - update) + 1)
        )
    return {mode: window(place, best[place][1]) for place, mode in enumerate(order)}


def _cost(work: Workload, window: Modes) -> float:
    shape, layout, rank, budget, compiled, chunks = work
    part = chunks.shape if chunks else shape
    projection = rank * math.prod(shape[mode] for mode in window)
    # Each chunk along the contracted modes gives a term of the projection.
    terms = projection * math.prod(-(-shape[m] // part[m]) for m in layout if m not in window)
    kept = terms if chunks and chunks.held else projection
    if kept > budget and sum(shape[mode] > 1 for mode in window) > 1:
        return math.inf
    cost = first_step(layout, tuple(part[mode] for mode in layout), window, rank, compiled).cost
    cost *= math.prod(shape) / math.prod(part)
    cost += _TRANSFER * projection * bool(chunks and not chunks.held)
    calls = 6 + len(window) * (len(window) - 1) / 2
    in_cache = 0.25 if terms <= _CACHED_ENTRIES else 1
    return cost + 2 * TEMPORARY * in_cache * terms + CALL * calls
