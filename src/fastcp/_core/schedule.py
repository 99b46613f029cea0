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
from .costs import CALL_COST, TEMPORARY_COST, first_step

# If sweeps repeat, the windows are optimised over this many sweeps.
_HORIZON = 6
# The cost of sending one entry of a result between processes, in the unit of `costs.py`.
_TRANSFER_COST = 20.0
# A projection of up to this many entries stays in cache, which makes it cheaper.
_CACHED_ENTRIES = 2**17


class Chunks(NamedTuple):
    """The shape of a Dask array's chunks, and whether projections can be held on the workers."""

    shape: Shape
    held: bool


class Workload(NamedTuple):
    """All that the cost of a window depends on."""

    shape: Shape
    # The modes in the order of memory.
    layout: Modes
    rank: int
    # How many entries one projection may have.
    budget: int
    compiled: bool
    chunks: Chunks | None = None


def update_order(shape: Shape, name: str) -> Modes:
    """The modes in the order in which a sweep updates them.

    "natural" is 0 to N − 1. "pivot" is the paper's order: from the split down to the first mode,
    and then from the split up to the last.
    """
    if name == "natural":
        return tuple(range(len(shape)))
    split = cheapest_split(shape, PROJECTIONS)
    return (*reversed(range(split)), *range(split, len(shape)))


@lru_cache(maxsize=1024)
def windows(work: Workload, order: Modes, repeats: bool) -> dict[int, Modes]:
    """For each mode of `order`, the best window to open at that mode, by dynamic programming.

    If `repeats`, further sweeps follow, so a window may wrap around to the start of `order`.
    """
    n_modes = len(order)
    # A pass must contract at least one mode.
    max_length = min(n_modes, len(work.shape) - 1)

    def window(start: int, length: int) -> Modes:
        return tuple(order[(start + step) % n_modes] for step in range(length))

    costs = {}
    for start in range(n_modes):
        for length in range(1, max_length + 1):
            costs[start, length] = _window_cost(work, window(start, length))

    n_updates = n_modes * _HORIZON if repeats else n_modes
    # For each update: the lowest cost from there to the end, and the length of window that has it.
    best_cost = [0.0] * (n_updates + 1)
    best_length = [0] * (n_updates + 1)
    for update in reversed(range(n_updates)):
        choices = []
        for length in range(1, min(max_length, n_updates - update) + 1):
            cost = costs[update % n_modes, length] + best_cost[update + length]
            choices.append((cost, length))
        best_cost[update], best_length[update] = min(choices)
    return {mode: window(start, best_length[start]) for start, mode in enumerate(order)}


def _window_cost(work: Workload, window: Modes) -> float:
    """The cost of one pass that keeps the modes of `window`, and of getting their MTTKRPs."""
    shape, layout, rank, budget, compiled, chunks = work
    # A tensor that has no chunks counts as one.
    chunk_shape = shape if chunks is None else chunks.shape
    is_held = chunks is not None and chunks.held
    is_transferred = chunks is not None and not chunks.held

    projection_size = rank * math.prod(shape[mode] for mode in window)
    # Each chunk along the contracted modes gives a partial sum of the projection.
    contracted = [mode for mode in layout if mode not in window]
    n_partial_sums = math.prod(-(-shape[mode] // chunk_shape[mode]) for mode in contracted)
    partial_sums_size = projection_size * n_partial_sums
    stored_size = partial_sums_size if is_held else projection_size
    # A projection that keeps only one real mode is an MTTKRP, which is needed whatever its size.
    n_real_modes = sum(1 for mode in window if shape[mode] > 1)
    if stored_size > budget and n_real_modes > 1:
        return math.inf

    stored_shape = tuple(chunk_shape[mode] for mode in layout)
    cost = first_step(layout, stored_shape, window, rank, compiled).cost
    cost *= math.prod(shape) / math.prod(chunk_shape)
    if is_transferred:
        cost += _TRANSFER_COST * projection_size
    cache_discount = 0.25 if partial_sums_size <= _CACHED_ENTRIES else 1
    cost += 2 * TEMPORARY_COST * cache_discount * partial_sums_size
    n_calls = 6 + len(window) * (len(window) - 1) / 2
    return cost + CALL_COST * n_calls
