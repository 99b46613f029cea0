"""Tensors in files: memory maps, HDF5 datasets and Zarr arrays. They are only ever read."""

from __future__ import annotations

import mmap
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np

from .._types import Array, Box, Modes
from .block import Job, Projection
from .passes import Chunk, Totals, memory_order, run_pass, whole_ranges
from .tensor import Tensor
from .tiling import Grid, tile_shape

# Rows of a read, seen as a matrix: enough to repay adding its results to the totals.
_READ_HEIGHT = 128
# A mapped read takes no heap, so it can be larger than the workspace.
_MAPPED_READ_BYTES = 2**29
_MAPPED_READ_HEIGHT = 2048
# Systems read at least this many bytes around a page that is missing.
_READ_AROUND = 2**16


class DiskTensor(Tensor):
    """Anything with a shape, a dtype and slicing. The next read overlaps the arithmetic."""

    is_contiguous = False

    def __init__(self, source: Any, mask: Any, layout: Modes | None = None) -> None:
        shape = tuple(map(int, source.shape))
        super().__init__(shape, layout or tuple(range(len(shape))), source.dtype, mask)
        self.source = source

    def run(self, job: Job) -> list[Projection]:
        totals = Totals(whole_ranges(self.shape))
        budget = self.workspace // 8 // self.dtype.itemsize
        with closing(self._read_ahead(self._grid(job))) as chunks:
            for chunk in chunks:
                run_pass(job, chunk, self.reading, budget, totals, self.is_contiguous)
                del chunk
        return totals.results

    def _read_ahead(self, grid: Grid) -> Generator[Chunk, None, None]:
        with ThreadPoolExecutor(1, thread_name_prefix="fastcp-reader") as reader:
            pending = [reader.submit(self._read, grid[0])]
            for index in range(1, len(grid)):
                pending.append(reader.submit(self._read, grid[index]))
                yield pending.pop(0).result()
            yield pending.pop().result()

    def _grid(self, job: Job) -> Grid:
        entry_bytes = sum(
            part.dtype.itemsize for part in (self.source, self.mask) if part is not None
        )
        return self._grid_of(job, self.workspace // 8 // entry_bytes, _READ_HEIGHT)

    def _grid_of(self, job: Job, entries: int, height: int) -> Grid:
        shape = tuple(self.shape[mode] for mode in self.layout)
        side = [axis for axis, mode in enumerate(self.layout) if mode in job.side]
        grain = getattr(self.source, "chunks", None)
        return Grid(shape, tile_shape(shape, side, entries, height, grain))

    def _read(self, box: Box) -> Chunk:
        ranges = dict(zip(self.layout, box, strict=True))
        index = tuple(ranges[mode] for mode in range(len(ranges)))
        try:
            mask = None if self.mask is None else self.mask[index]
            return Chunk.from_source(self._fetch(index), mask, ranges)
        except Exception as error:
            where = ", ".join(f"{cut.start}:{cut.stop}" for cut in index)
            raise OSError(f"could not read Y[{where}]: {type(error).__name__}: {error}") from error

    def _fetch(self, index: Box) -> Array:
        return self.source[index]


class MappedTensor(DiskTensor):
    """A memory-mapped file, which the kernels read in place."""

    def __init__(self, source: Array, mask: Any, mapping: mmap.mmap) -> None:
        super().__init__(source, mask, memory_order(source))
        self.mapping = mapping
        self.is_contiguous = source.transpose(self.layout).flags.c_contiguous

    def _grid(self, job: Job) -> Grid:
        if self.mask is not None and not isinstance(self.mask, np.ndarray):
            return super()._grid(job)
        return self._grid_of(job, _MAPPED_READ_BYTES // self.source.itemsize, _MAPPED_READ_HEIGHT)

    def _fetch(self, index: Box) -> Array:
        # Touching a page past the end of the file would kill the process.
        if self.mapping.size() < len(self.mapping):
            raise OSError("the file has become shorter than its memory map")
        values = self.source[index]
        _touch_pages(values.transpose(self.layout))
        return values


def _touch_pages(values: Array) -> None:
    """Make the system read the pages of a view, by reading entries spread all over it."""
    steps = [max(1, _READ_AROUND // max(abs(stride), 1)) for stride in values.strides]
    values[tuple(slice(None, None, step) for step in steps)].any()
