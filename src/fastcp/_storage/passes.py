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

# In entries. Temporaries of this size stay in cache.
_CACHED_SCRATCH = 2**18
_SMALLEST_TILE = 2**15
# Bounds the time of one call into a kernel, during which Ctrl-C has to wait.
LARGEST_WHOLE = 2**30
_LARGEST_TILE = 2**23

Ranges = Mapping[int, slice]


class Chunk(NamedTuple):
    """Stored entries, with the mode of each axis and the range that they span in it."""

    values: Array
    mask: Array | None
    modes: Modes
    ranges: Ranges

    @classmethod
    def from_source(cls, values: Any, mask: Any, ranges: Ranges) -> Chunk:
        """What a file or Dask gave, in the order of the modes. Masked entries become NaN."""
        if np.ma.is_masked(values):
            values = values.astype(float_type(values.dtype)).filled(np.nan)
        mask = None if mask is None else np.asarray(np.ma.filled(mask, 0))
        return cls(np.asarray(values), mask, tuple(range(len(ranges))), ranges).in_memory_order()

    def in_memory_order(self) -> Chunk:
        axes = memory_order(self.values)
        mask = None if self.mask is None else self.mask.transpose(axes)
        return Chunk(
            self.values.transpose(axes), mask, tuple(self.modes[a] for a in axes), self.ranges
        )

    def part(self, box: Box) -> Chunk:
        ranges = {
            mode: slice(self.ranges[mode].start + cut.start, self.ranges[mode].start + cut.stop)
            for mode, cut in zip(self.modes, box, strict=True)
        }
        mask = None if self.mask is None else self.mask[box]
        return Chunk(self.values[box], mask, self.modes, ranges)


class Totals:
    """The results of a job over a region, added up from those of its parts."""

    def __init__(self, ranges: Ranges) -> None:
        self.ranges = ranges
        self.results: list[Projection] = []

    def add(self, ranges: Ranges, parts: list[Projection]) -> None:
        if not self.results:
            self.results = [self._zeros(part) for part in parts]
        for total, part in zip(self.results, parts, strict=True):
            axes = (0, *(1 + part.modes.index(mode) for mode in total.modes))
            box = (slice(None), *(self._within(ranges, mode) for mode in total.modes))
            total.values[box] += part.values.transpose(axes)

    def _within(self, ranges: Ranges, mode: int) -> slice:
        origin = self.ranges[mode].start
        return slice(ranges[mode].start - origin, ranges[mode].stop - origin)

    def _zeros(self, part: Projection) -> Projection:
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
    in_place = values.flags.aligned and len(breaks) <= cut_for_job and 1 not in breaks
    copies = reading.converts(values, chunk.mask) or not in_place
    if job.roomy and not copies:
        budget = max(budget, 4 * _CACHED_SCRATCH)
    limit = budget // 2 if job.roomy else budget
    if not job.roomy and (copies or not job.threaded):
        slight = values.size // (16 * reading.dtype.itemsize)
        limit = min(budget, max(_cached_scratch(job, copies), slight))
    scratch = _scratch(job, chunk, values.shape) + copies * values.size
    if scratch > limit or values.size > LARGEST_WHOLE:
        return _run_tiles(job, chunk, reading, budget, totals or Totals(chunk.ranges), copies)
    results = job.compute(reading.block(*chunk))
    if totals is None:
        return results
    totals.add(chunk.ranges, results)
    return totals.results


def _cached_scratch(job: Job, copies: bool) -> int:
    """At a high rank a tile's temporaries outgrow the tile, which would otherwise be tiny."""
    return _CACHED_SCRATCH * (1 if copies else min(max(job.rank // 10, 1), 4))


def _scratch(job: Job, chunk: Chunk, shape: Shape) -> int:
    return job.scratch(dict(zip(chunk.modes, shape, strict=True)))


def _run_tiles(
    job: Job, chunk: Chunk, reading: Reading, budget: int, totals: Totals, copies: bool
) -> list[Projection]:
    # Tiles shrink as threads are added, but below some size they only add Python's time.
    threads = min(thread_count(), max(2, budget // _CACHED_SCRATCH))
    # A copied tile takes many calls from Python, which outweigh leaving the nearest cache.
    allowance = _cached_scratch(job, copies) * (8 if job.roomy else 4 if copies else 2)
    tile_size = _tile(job, chunk, copies, min(allowance, budget // threads), threads)
    grid = Grid(chunk.values.shape, tile_size)

    def compute(index: int) -> tuple[Ranges, list[Projection]]:
        tile = chunk.part(grid[index])
        return tile.ranges, job.compute(reading.block(*tile))

    run_in_order(compute, lambda _, result: totals.add(*result), len(grid), threads)
    return totals.results


def _tile(job: Job, chunk: Chunk, copies: bool, allowance: int, threads: int) -> Shape:
    shape = chunk.values.shape
    side = [axis for axis, mode in enumerate(chunk.modes) if mode in job.side]
    entries = min(_LARGEST_TILE, allowance if copies else chunk.values.size // (4 * threads))
    entries = max(entries, _SMALLEST_TILE)
    while True:
        tile = tile_shape(shape, side, entries, math.isqrt(entries) // 2)
        if _scratch(job, chunk, tile) <= allowance or entries <= _SMALLEST_TILE:
            return tile
        entries = min(entries, math.prod(tile)) * 3 // 4
