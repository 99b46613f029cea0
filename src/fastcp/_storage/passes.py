"""Running a job over an array in memory: whole if that is cheap, else in tiles on threads."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._kernels.masks import stride_breaks
from .._threads.counts import thread_count
from .._threads.pool import run_in_order
from .._utils.algebra import float_type
from .._utils.types import Array, Box, Modes, Shape
from .block import Job, Projection
from .reading import Reading
from .tiling import Grid, tile_shape

# Temporaries of this many entries stay in cache.
_CACHED_SCRATCH = 2**18
# The bounds on the entries of a tile.
_MIN_TILE = 2**15
_MAX_TILE = 2**23
# An array of more entries is always tiled, since Ctrl-C has to wait for each call into a kernel.
MAX_WHOLE_BLOCK = 2**30

# For each mode, the indices of the whole tensor that a part of it spans.
Ranges = Mapping[int, slice]


class Chunk(NamedTuple):
    """A box of entries as they are stored, which a `Reading` turns into a `Block`.

    `modes` has the mode of each axis of `values` and `mask`.
    """

    values: Array
    mask: Array | None
    modes: Modes
    ranges: Ranges

    @classmethod
    def from_source(cls, values: Any, mask: Any, ranges: Ranges) -> Chunk:
        """The chunk for arrays from a file or from Dask, whose axes are in the order of the modes.

        The masked entries of a masked array become NaN.
        """
        if np.ma.is_masked(values):
            values = values.astype(float_type(values.dtype)).filled(np.nan)
        mask = None if mask is None else np.asarray(np.ma.filled(mask, 0))
        modes = tuple(range(len(ranges)))
        return cls(np.asarray(values), mask, modes, ranges).in_memory_order()

    def in_memory_order(self) -> Chunk:
        """A view of this chunk whose axes run from the slowest in memory to the fastest."""
        axes = memory_order(self.values)
        mask = None if self.mask is None else self.mask.transpose(axes)
        modes = tuple(self.modes[axis] for axis in axes)
        return Chunk(self.values.transpose(axes), mask, modes, self.ranges)

    def part(self, box: Box) -> Chunk:
        """A view of a box, whose slices are by axis and count from the start of this chunk."""
        ranges = {}
        for mode, span in zip(self.modes, box, strict=True):
            origin = self.ranges[mode].start
            ranges[mode] = slice(origin + span.start, origin + span.stop)
        mask = None if self.mask is None else self.mask[box]
        return Chunk(self.values[box], mask, self.modes, ranges)


class Totals:
    """The results of a job over a region, added up from those of its parts."""

    def __init__(self, ranges: Ranges) -> None:
        self.ranges = ranges
        self.results: list[Projection] = []

    def add(self, ranges: Ranges, parts: list[Projection]) -> None:
        """Add the results of a part that spans `ranges`. Their axes may be in any order."""
        if not self.results:
            self.results = [self._zeros(part) for part in parts]
        for total, part in zip(self.results, parts, strict=True):
            axes = (0, *(1 + part.modes.index(mode) for mode in total.modes))
            box = (slice(None), *(self._within(ranges, mode) for mode in total.modes))
            total.values[box] += part.values.transpose(axes)

    def _within(self, ranges: Ranges, mode: int) -> slice:
        """A part's range in one mode, counted from the start of the region."""
        origin = self.ranges[mode].start
        return slice(ranges[mode].start - origin, ranges[mode].stop - origin)

    def _zeros(self, part: Projection) -> Projection:
        """Zeros for a result that has the modes of `part` but spans the whole region."""
        sizes = [self.ranges[mode].stop - self.ranges[mode].start for mode in part.modes]
        return Projection(np.zeros((len(part.values), *sizes), part.values.dtype), part.modes)


def memory_order(array: Array) -> Modes:
    """The axes from the slowest in memory to the fastest."""
    axes = range(array.ndim)
    if array.flags.c_contiguous:
        return tuple(axes)
    if array.flags.f_contiguous:
        return tuple(reversed(axes))
    return tuple(sorted(axes, key=lambda axis: -abs(array.strides[axis])))


@lru_cache(maxsize=256)
def whole_ranges(shape: Shape) -> Ranges:
    """The ranges that span a whole tensor. The result is shared, and must not be changed."""
    return {mode: slice(0, size) for mode, size in enumerate(shape)}


def run_pass(
    job: Job,
    chunk: Chunk,
    reading: Reading,
    budget: int,
    totals: Totals | None = None,
    cut_for_job: bool = False,
) -> list[Projection]:
    """The job's results over the chunk, added to `totals` if given.

    Temporaries stay within about `budget` entries. A chunk that was `cut_for_job` from a
    contiguous array can be reshaped in place, although it is not contiguous itself.
    """
    values = chunk.values
    if job.only_projects:
        reading = reading.for_projecting(values, chunk.mask)
    breaks = stride_breaks(values)
    max_breaks = 1 if cut_for_job else 0
    # A break of 1 means that the last axis is strided, which the kernels cannot read.
    in_place = values.flags.aligned and len(breaks) <= max_breaks and 1 not in breaks
    copies = reading.converts(values, chunk.mask) or not in_place
    scratch = _scratch(job, chunk, values.shape)
    if copies:
        scratch += values.size

    # The chunk is taken whole if its temporaries stay within this limit.
    if job.needs_large_blocks:
        if not copies:
            budget = max(budget, 4 * _CACHED_SCRATCH)
        limit = budget // 2
    elif job.threaded and not copies:
        limit = budget
    else:
        # Tiles are faster, unless the temporaries stay in cache or are negligible beside the data.
        negligible = values.size // (16 * reading.dtype.itemsize)
        limit = min(budget, max(_cached_scratch(job, copies), negligible))
    if scratch > limit or values.size > MAX_WHOLE_BLOCK:
        return _run_tiles(job, chunk, reading, budget, totals or Totals(chunk.ranges), copies)
    results = job.compute(reading.block(*chunk))
    if totals is None:
        return results
    totals.add(chunk.ranges, results)
    return totals.results


def _cached_scratch(job: Job, copies: bool) -> int:
    """How many entries of temporaries count as staying in cache for this job."""
    if copies:
        return _CACHED_SCRATCH
    # At a high rank a tile's temporaries outgrow the tile, which would otherwise be tiny.
    return _CACHED_SCRATCH * min(max(job.rank // 10, 1), 4)


def _scratch(job: Job, chunk: Chunk, shape: Shape) -> int:
    """The entries of the job's temporaries for a tile of this shape."""
    return job.scratch(dict(zip(chunk.modes, shape, strict=True)))


def _run_tiles(
    job: Job, chunk: Chunk, reading: Reading, budget: int, totals: Totals, copies: bool
) -> list[Projection]:
    """Run the job on tiles of the chunk, on several threads, and add them up in a fixed order."""
    # The threads share the budget, so more of them mean smaller tiles. Below some size of tile,
    # another thread only adds overhead in Python.
    threads = min(thread_count(), max(2, budget // _CACHED_SCRATCH))
    if job.needs_large_blocks:
        cache_multiple = 8
    elif copies:
        # A copied tile takes many calls from Python, which outweigh leaving the nearest cache.
        cache_multiple = 4
    else:
        cache_multiple = 2
    allowance = min(cache_multiple * _cached_scratch(job, copies), budget // threads)
    grid = Grid(chunk.values.shape, _choose_tile(job, chunk, copies, allowance, threads))

    def compute(index: int) -> tuple[Ranges, list[Projection]]:
        tile = chunk.part(grid[index])
        return tile.ranges, job.compute(reading.block(*tile))

    run_in_order(compute, lambda _, result: totals.add(*result), len(grid), threads)
    return totals.results


def _choose_tile(job: Job, chunk: Chunk, copies: bool, allowance: int, threads: int) -> Shape:
    """The shape of a large tile whose temporaries have at most `allowance` entries, if any has."""
    shape = chunk.values.shape
    side = [axis for axis, mode in enumerate(chunk.modes) if mode in job.side]
    # A copy of a tile must fit the allowance. Without a copy, each thread gets about four tiles.
    entries = allowance if copies else chunk.values.size // (4 * threads)
    entries = max(min(entries, _MAX_TILE), _MIN_TILE)
    while True:
        tile = tile_shape(shape, side, entries, math.isqrt(entries) // 2)
        if _scratch(job, chunk, tile) <= allowance or entries <= _MIN_TILE:
            return tile
        entries = min(entries, math.prod(tile)) * 3 // 4
