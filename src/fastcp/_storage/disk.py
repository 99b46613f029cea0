"""Tensors in files: memory maps, HDF5 datasets and Zarr arrays. They are only ever read.

A `Job` is one pass over the tensor. The pass reads one box (a slice along each axis) at a time into
a `Chunk`, which `run_pass` cuts into blocks for the arithmetic. The size of a box follows from the
workspace, the memory budget in bytes that `use_workspace` sets.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .._inputs.stored import check_still_mapped, stored_chunks
from .._threads.cores import move_to, usable_cores
from .._threads.counts import for_another_thread, thread_count
from .._utils.types import Array, Box, Modes
from .block import Block, Job, Projection
from .memory import MemoryTensor
from .passes import Chunk, Totals, memory_order, run_pass, whole_ranges
from .tensor import MIN_BUDGET, Tensor
from .tiling import Grid, tile_shape

# A box, unfolded as the job unfolds the tensor, has about this many rows or more. With fewer,
# adding up the results of the boxes would cost too much beside computing them.
_READ_HEIGHT = 128
# A read of a memory map allocates nothing, so it can be larger than the workspace.
_MAPPED_READ_BYTES = 2**29
_MAPPED_READ_HEIGHT = 2048
# On a page fault, operating systems read at least this many bytes around the page.
_READ_AHEAD_BYTES = 2**16


class DiskTensor(Tensor):
    """A tensor that is read box by box from any source with a shape, a dtype and slicing.

    A second thread does the arithmetic on one box while the next is being read.

    Reads stay on the calling thread, which may hold a lock that they need: h5py keeps its
    own throughout a loop over a group's items.

    `layout` lists the modes in the order of storage, from the slowest to the fastest.
    """

    # Whether the boxes are views of one contiguous array. See `cut_for_job` in `run_pass`.
    is_contiguous = False

    def __init__(self, source: Any, mask: Any, layout: Modes | None = None) -> None:
        shape = tuple(map(int, source.shape))
        super().__init__(shape, layout or tuple(range(len(shape))), source.dtype, mask)
        self.source = source

    def run(self, job: Job) -> list[Projection]:
        totals = Totals(whole_ranges(self.shape))
        grid = self._grid(job)
        budget = self.workspace // 8 // self.dtype.itemsize
        chunks = deque([self._read(grid[0])])

        def add_oldest(job: Job) -> None:
            # Taking the chunk from the queue here frees it before a third is read.
            run_pass(job, chunks.popleft(), self.reading, budget, totals, self.is_contiguous)

        with _second_thread(add_oldest, job) as start:
            for index in range(1, len(grid)):
                adding = start()
                chunks.append(self._read(grid[index]))
                adding.result()
        add_oldest(job)
        return totals.results

    def _grid(self, job: Job) -> Grid:
        """The boxes to read, each of which takes about an eighth of the workspace."""
        entry_bytes = self.source.dtype.itemsize
        if self.mask is not None:
            entry_bytes += self.mask.dtype.itemsize
        return self._grid_of(job, self.workspace // 8 // entry_bytes, _READ_HEIGHT)

    def _grid_of(self, job: Job, entries: int, height: int) -> Grid:
        """Boxes of about this many entries and rows, which are made of whole stored chunks."""
        shape = tuple(self.shape[mode] for mode in self.layout)
        side = [axis for axis, mode in enumerate(self.layout) if mode in job.side]
        grain = stored_chunks(self.source)
        return Grid(shape, tile_shape(shape, side, entries, height, grain))

    def _read(self, box: Box) -> Chunk:
        """Read the values and the mask in a box whose axes are in the order of `layout`."""
        ranges = dict(zip(self.layout, box, strict=True))
        index = tuple(ranges[mode] for mode in range(len(ranges)))
        try:
            check_still_mapped("Y", self.source)
            check_still_mapped("mask", self.mask)
            mask = None if self.mask is None else self.mask[index]
            return Chunk.from_source(self._fetch(index), mask, ranges)
        except Exception as error:
            where = ", ".join(f"{cut.start}:{cut.stop}" for cut in index)
            raise OSError(f"could not read Y[{where}]: {type(error).__name__}: {error}") from error

    def _fetch(self, index: Box) -> Array:
        return self.source[index]


class MappedTensor(DiskTensor):
    """A memory-mapped file, which the kernels read in place."""

    def __init__(self, source: Array, mask: Any) -> None:
        super().__init__(source, mask, memory_order(source))
        self.is_contiguous = source.transpose(self.layout).flags.c_contiguous

    def _grid(self, job: Job) -> Grid:
        if self.mask is not None and not isinstance(self.mask, np.ndarray):
            # Reading this mask allocates memory, so the workspace bounds the boxes.
            return super()._grid(job)
        return self._grid_of(job, _MAPPED_READ_BYTES // self.source.itemsize, _MAPPED_READ_HEIGHT)

    def _fetch(self, index: Box) -> Array:
        values = self.source[index]
        _touch_pages(values.transpose(self.layout))
        return values


class MappedMemoryTensor(MemoryTensor):
    """An array in memory whose values or mask are mapped. Each pass first checks their files."""

    def __init__(self, values: Array, mask: Array | None) -> None:
        self._mapped = {"Y": values, "mask": mask}
        if values.size <= MIN_BUDGET:
            # Solvers use the `only_block` of a small tensor without a pass, and so without the
            # check of the files. A copy is safe from changes to them.
            values = values.copy("K")
            if mask is not None:
                mask = mask.copy("K")
        super().__init__(values, mask)

    def run(self, job: Job) -> list[Projection]:
        self._check_files()
        return super().run(job)

    def whole_block(self) -> Block | None:
        self._check_files()
        return super().whole_block()

    def for_many_passes(self) -> Tensor:
        self._check_files()
        return super().for_many_passes()

    def _check_files(self) -> None:
        """Raise OSError if a mapped file has shrunk, since reading it would kill the process."""
        for name, array in self._mapped.items():
            check_still_mapped(name, array)


def _touch_pages(values: Array) -> None:
    """Make the system read the pages of a view, by reading entries spread all over it."""
    steps = [max(1, _READ_AHEAD_BYTES // max(abs(stride), 1)) for stride in values.strides]
    values[tuple(slice(None, None, step) for step in steps)].any()


@contextmanager
def _second_thread(task: Callable[[Job], None], job: Job) -> Iterator[Callable[[], Future[None]]]:
    """A context that gives a function to start `task(job)` on a thread with this one's settings.

    Leaving the context, as on Ctrl-C, stops the job at its next block and waits for that.
    """
    cancelled = threading.Event()

    def compute(block: Block) -> list[Projection]:
        if cancelled.is_set():
            raise CancelledError
        return job.compute(block)

    cancellable_job = job._replace(compute=compute)
    work = for_another_thread(partial(task, cancellable_job), thread_count())
    with ThreadPoolExecutor(
        max_workers=1,
        thread_name_prefix="fastcp-arithmetic",
        initializer=move_to,
        initargs=(usable_cores(),),
    ) as executor:
        try:
            yield lambda: executor.submit(work)
        finally:
            cancelled.set()
