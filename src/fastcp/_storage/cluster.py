"""Tensors on Dask. Workers run each job on their own chunks, and only results travel.

Every pass is a fresh set of tasks on the same chunks, so nothing grows with the iterations,
and the scheduler can redo whatever a lost worker held.
"""

from __future__ import annotations

import math
import operator
import sys
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any

import dask
import dask.array

from .._inputs.packages import is_dask
from .block import Finish, Job, Projection
from .cluster_tasks import Pieces, assemble, finish_held, hold_chunks, merge, run_chunks
from .entries import ListJob
from .passes import Ranges
from .tensor import Tensor, budget_for

# Results are summed in a tree, in which each task and finally the client adds this many.
_FAN_IN = 8
# The most data that one task reads, and so the most that moves if another worker steals the task.
_MAX_TASK_BYTES = 2**32
# How long a grouping of the chunks by worker is reused. Chunks seldom move, and asking where they
# are takes a round trip to the scheduler.
_REGROUP_SECONDS = 5.0


class DaskTensor(Tensor):
    """A Dask array, computed anew by each pass on whichever scheduler is in force."""

    def __init__(self, source: Any, mask: Any) -> None:
        super().__init__(source.shape, tuple(range(source.ndim)), source.dtype, mask)
        self.chunk_shape = source.chunksize
        spans_by_mode = []
        for chunk_sizes in source.chunks:
            edges = accumulate(chunk_sizes, initial=0)
            spans_by_mode.append([slice(start, stop) for start, stop in pairwise(edges)])
        # These three lists have an item for each chunk, in C order.
        self.ranges: list[Ranges] = [dict(enumerate(box)) for box in product(*spans_by_mode)]
        self.values = self._chunk_handles(source)
        self.masks = [None] * len(self.values) if mask is None else self._chunk_handles(mask)
        # The numbers of the chunks that have entries, since Dask allows chunks of length 0.
        self.nonempty = []
        for index, ranges in enumerate(self.ranges):
            if all(span.stop > span.start for span in ranges.values()):
                self.nonempty.append(index)

    def run(self, job: Job | ListJob) -> list[Projection]:
        return self.reduce(self._submit_job(run_chunks, job))

    def of_first_chunk(self, function: Callable[[Any], Any]) -> Any:
        """`function` of the first chunk that has entries, computed where that chunk is."""
        first_chunk = self.values[self.nonempty[0]]
        tasks = self.submit([function], [first_chunk])
        return self._gather(tasks)[0]

    def reduce(self, tasks: list[Any]) -> list[Projection]:
        """Sum the `Pieces` that the tasks give, and assemble the results for the whole tensor."""
        while len(tasks) > _FAN_IN:
            groups = [tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN)]
            tasks = self.submit([merge] * len(groups), groups)
        return assemble(self._gather(tasks), self.shape)

    def _submit_job(self, task: Callable[..., Any], job: Job | ListJob) -> list[Any]:
        """Submit a task for each group of chunks. `task` is `run_chunks` or `hold_chunks`."""
        budget = self.workspace // 8 // self.dtype.itemsize
        groups = self._groups()

        def by_group(items: list[Any]) -> list[list[Any]]:
            return [[items[index] for index in group] for group in groups]

        ranges = by_group(self.ranges)
        functions = [partial(task, job, self.reading, budget, spans) for spans in ranges]
        return self.submit(functions, by_group(self.values), by_group(self.masks))

    def _chunk_handles(self, array: Any) -> list[Any]:
        """For each chunk in C order, the object that stands for it as an argument of a task."""
        return list(array.to_delayed().ravel())

    def _groups(self) -> list[list[int]]:
        """The numbers of the chunks that each task reads."""
        return [[index] for index in self.nonempty]

    def submit(self, functions: Sequence[Any], *arguments: list[Any]) -> list[Any]:
        """A task for each function. Function i is called with item i of each of `arguments`."""
        tasks = []
        for function, *items in zip(functions, *arguments, strict=True):
            delayed = dask.delayed(function, name=_fresh_name(), traverse=False)
            tasks.append(delayed(*items, dask_key_name=_fresh_name()))
        return tasks

    def _gather(self, tasks: list[Any]) -> Sequence[Pieces]:
        return dask.compute(*tasks)


class PersistedTensor(DaskTensor):
    """A Dask array in the memory of a cluster. One task serves many chunks of one worker."""

    can_hold = True

    def __init__(self, source: Any, mask: Any, client: Any) -> None:
        self.client = client
        super().__init__(source, None if mask is None else client.persist(mask))
        chunk_bytes = source.nbytes // source.npartitions
        self._max_group_size = max(1, _MAX_TASK_BYTES // max(chunk_bytes, 1))
        self._last_groups: list[list[int]] = []
        self._regroup_at = -math.inf
        # The latest futures and their inputs, which `submit` keeps alive until the next ones exist.
        self._in_use: object = None

    def budget(self, rank: int) -> int:
        """The workspace does not bound a projection here, since it can stay on the workers."""
        return budget_for(self.shape, rank)

    def hold(self, job: Job) -> Callable[[Finish], list[Projection]]:
        held = self._submit_job(hold_chunks, job)

        def finish_and_sum(finish: Finish) -> list[Projection]:
            functions = [partial(finish_held, finish)] * len(held)
            return self.reduce(self.submit(functions, held))

        return finish_and_sum

    def _chunk_handles(self, array: Any) -> list[Any]:
        return _chunk_futures(array)

    def _groups(self) -> list[list[int]]:
        if time.monotonic() >= self._regroup_at:
            self._regroup_at = time.monotonic() + _REGROUP_SECONDS
            self._last_groups = self._groups_by_worker()
        return self._last_groups

    def _groups_by_worker(self) -> list[list[int]]:
        """Groups of chunks that share a worker, at least one for each of its threads."""
        holders = self.client.who_has(self.values)
        threads = self.client.nthreads()
        by_worker = defaultdict(list)
        groups = []
        for index in self.nonempty:
            workers = holders.get(self.values[index].key)
            if workers:
                by_worker[min(workers)].append(index)
            else:
                # No worker has this chunk yet, so it goes alone, and the next pass asks again.
                groups.append([index])
                self._regroup_at = -math.inf
        for worker, indices in by_worker.items():
            min_groups = -(-len(indices) // self._max_group_size)
            n_groups = min(len(indices), max(threads.get(worker, 1), min_groups))
            groups += [indices[first::n_groups] for first in range(n_groups)]
        return sorted(groups)

    def submit(self, functions: Sequence[Any], *arguments: list[Any]) -> list[Any]:
        # A client waits some milliseconds between messages. All new tasks therefore go in one
        # message, and the previous futures are released only afterwards, by replacing `_in_use`.
        keys = [_fresh_name() for _ in functions]
        futures = self.client.map(operator.call, functions, *arguments, key=keys)
        self._in_use = arguments, futures
        return futures

    def _gather(self, tasks: list[Any]) -> Sequence[Pieces]:
        return self.client.gather(tasks)


def open_dask(source: Any, mask: Any) -> DaskTensor:
    """The `Tensor` for a Dask array. The mask, of any kind, gets the same chunks."""
    if mask is not None:
        if not is_dask(mask):
            mask = dask.array.from_array(mask, chunks=source.chunks, name=False)
        mask = mask.rechunk(source.chunks)
    client = client_holding(source)
    if client is not None:
        return PersistedTensor(source, mask, client)
    return DaskTensor(source, mask)


def client_holding(array: Any) -> Any:
    """The client on whose cluster the array is persisted, or None.

    The result is None too if the array's futures have been pickled, which drops their client.
    """
    futures = _chunk_futures(array)
    return futures[0].client if futures else None


def _chunk_futures(array: Any) -> list[Any]:
    """The future of each chunk in C order, or an empty list if the array is not persisted."""
    if "distributed" not in sys.modules:
        return []
    futures = {future.key: future for future in sys.modules["distributed"].futures_of(array)}
    keys = [(array.name, *index) for index in product(*map(range, array.numblocks))]
    if not all(key in futures for key in keys):
        return []
    return [futures[key] for key in keys]


def _fresh_name() -> str:
    """A unique key for a task. It spares Dask from hashing the task's arguments."""
    return f"fastcp-{uuid.uuid4().hex}"
