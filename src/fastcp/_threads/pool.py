"""Running tasks on a pool of helper threads. The kernels release the GIL, so tasks overlap."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence, Set
from queue import SimpleQueue
from typing import Any, TypeVar

from .blas_hold import serial_blas
from .cores import move_to, usable_cores
from .counts import for_another_thread

T = TypeVar("T")

_POLL_SECONDS = 5e-5


def run_together(tasks: Sequence[Callable[[], T]], threads: int | None = None) -> list[T]:
    """The results of the tasks, run on this thread and on helpers. No task outlives the call.

    Each thread takes the next task when it is free, so one that wakes late costs little.
    """
    threads = min(threads or len(tasks), len(tasks))
    if threads == 1:
        return [task() for task in tasks]
    with serial_blas:
        batch = _Batch(tasks)
        work = for_another_thread(batch.work, 1)
        helpers.recall()
        for _ in range(threads - 1):
            helpers.call(work, threads - 1)
        return batch.finish(work)


class _Batch:
    """A queue of tasks that several threads work through, with their results and errors."""

    def __init__(self, tasks: Sequence[Callable[[], Any]]) -> None:
        self._waiting = deque(enumerate(tasks))
        self._results: list[Any] = [None] * len(tasks)
        self._errors: list[BaseException] = []
        # One lock for each thread that has joined in, held while it works.
        self._busy: list[threading.Lock] = []

    def work(self) -> None:
        """Run tasks until none is left. An error cancels the tasks that have not started."""
        lock = threading.Lock()
        with lock:
            self._busy.append(lock)
            try:
                while (next_task := self._take()) is not None:
                    index, task = next_task
                    self._results[index] = task()
            except BaseException as error:
                self._waiting.clear()
                self._errors.append(error)

    def _take(self) -> tuple[int, Callable[[], Any]] | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def finish(self, work: Callable[[], None]) -> list[Any]:
        """Join in the work, wait for the helpers, and return the results or raise an error."""
        try:
            work()
        finally:
            self._waiting.clear()
            # Acquiring a thread's lock waits until that thread has finished its last task.
            for lock in self._busy:
                with lock:
                    pass
        if self._errors:
            raise self._errors[0]
        return self._results


class _Helpers:
    """Threads that sleep until there is work. They are started when first needed."""

    def __init__(self) -> None:
        # Calls back the helpers that wait inside compiled code, so that they can take Python
        # tasks. `_kernels/compiled/workers.py` sets this when it is imported.
        self.recall: Callable[[], None] = lambda: None
        self.reset()

    def reset(self) -> None:
        """Start with an empty pool, as a forked child must, since it inherits no threads."""
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._count = 0

    def call(self, function: Callable[[], None], threads: int) -> None:
        """Queue a function for a helper, and add a helper if there are fewer than `threads`."""
        if self._count < threads:
            cores = usable_cores()
            try:
                threading.Thread(
                    target=self._serve, args=[cores], name="fastcp", daemon=True
                ).start()
            except RuntimeError:
                # The system allows no more threads, so the caller does the work itself.
                return
            self._count += 1
        self._calls.put(function)

    def _serve(self, cores: Set[int]) -> None:
        move_to(cores)
        while True:
            # The function gets no name, which would keep its arrays alive while the helper sleeps.
            self._calls.get()()


helpers = _Helpers()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=helpers.reset)


def run_in_order(
    compute: Callable[[int], T], consume: Callable[[int, T], None], count: int, threads: int
) -> None:
    """Compute items 0 to count − 1 on several threads, and consume them in that order.

    The fixed order makes a floating-point sum independent of the threads' timing.
    """
    waiting = iter(range(count))
    # The items that have been computed, but must wait for an earlier one to be consumed.
    ready: dict[int, T] = {}
    next_to_consume = 0
    failed = False
    # Threads poll under a plain lock, since Ctrl-C can leave a `Condition` locked.
    lock = threading.Lock()

    def work() -> None:
        nonlocal next_to_consume, failed
        try:
            while not failed and (index := next(waiting, None)) is not None:
                item = compute(index)
                with lock:
                    ready[index] = item
                    del item
                    while next_to_consume in ready:
                        consume(next_to_consume, ready.pop(next_to_consume))
                        next_to_consume += 1
                # Pausing here bounds the memory of the results that wait for a slow thread.
                while len(ready) >= threads and not failed:
                    time.sleep(_POLL_SECONDS)
        except BaseException:
            failed = True
            raise

    run_together([work] * min(threads, count))
