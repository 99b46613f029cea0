"""Running tasks on several threads. The kernels release the GIL."""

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

_BRIEF_WAIT = 5e-5


def run_together(tasks: Sequence[Callable[[], T]], threads: int | None = None) -> list[T]:
    """Run the tasks on this thread and on helpers. None is still running on return.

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
    def __init__(self, tasks: Sequence[Callable[[], Any]]) -> None:
        self._waiting = deque(enumerate(tasks))
        self._results: list[Any] = [None] * len(tasks)
        self._errors: list[BaseException] = []
        # One lock for each thread that has joined in, held while it works.
        self._busy: list[threading.Lock] = []

    def work(self) -> None:
        with (lock := threading.Lock()):
            self._busy.append(lock)
            try:
                while (next_task := self._take()) is not None:
                    self._results[next_task[0]] = next_task[1]()
            except BaseException as error:
                self._waiting.clear()
                self._errors.append(error)

    def _take(self) -> tuple[int, Callable[[], Any]] | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def finish(self, work: Callable[[], None]) -> list[Any]:
        try:
            work()
        finally:
            self._waiting.clear()
            for lock in self._busy:
                with lock:
                    pass
        if self._errors:
            raise self._errors[0]
        return self._results


class _Helpers:
    """Threads that sleep until there is work. They are started when first needed."""

    def __init__(self) -> None:
        # Ends any waiting that helpers do for work of another kind.
        self.recall: Callable[[], None] = lambda: None
        self.reset()

    def reset(self) -> None:
        self._calls: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._count = 0

    def call(self, function: Callable[[], None], threads: int) -> None:
        if self._count < threads:
            cores = usable_cores()
            try:
                threading.Thread(
                    target=self._serve, args=[cores], name="fastcp", daemon=True
                ).start()
            except RuntimeError:
                # No more threads are to be had: the caller does the work itself.
                return
            self._count += 1
        self._calls.put(function)

    def _serve(self, cores: Set[int]) -> None:
        move_to(cores)
        while True:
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
    ready: dict[int, T] = {}
    turn = 0
    failed = False
    # Not a Condition, which Ctrl-C can leave locked.
    lock = threading.Lock()

    def work() -> None:
        nonlocal turn, failed
        try:
            while not failed and (index := next(waiting, None)) is not None:
                item = compute(index)
                with lock:
                    ready[index] = item
                    del item
                    while turn in ready:
                        consume(turn, ready.pop(turn))
                        turn += 1
                # Bounds the memory of results that wait for a slow thread.
                while len(ready) >= threads and not failed:
                    time.sleep(_BRIEF_WAIT)
        except BaseException:
            failed = True
            raise

    run_together([work] * min(threads, count))
