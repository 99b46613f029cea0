"""The cores that this process may use, and how much of their time."""

from __future__ import annotations

import ctypes
import math
import os
import threading
from collections.abc import Set
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

from .._utils.cgroups import cgroup_folders, read_numbers

# With any of these, an OpenMP runtime binds the thread that starts it to its first place.
_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")


def core_count() -> int:
    """How many threads can run at once."""
    cores = usable_cores()
    count, quota = len(cores) or os.cpu_count() or 1, _quota()
    return count if quota is None else min(count, quota)


def usable_cores() -> Set[int]:
    """The cores for threads that work for this one. Empty if the system does not tell."""
    if not hasattr(os, "sched_getaffinity"):
        return frozenset()
    return _before_binding(frozenset(os.sched_getaffinity(0)))


def move_to(cores: Set[int]) -> None:
    """Let a new thread run on these cores, since it inherits the binding of its parent."""
    if cores and hasattr(os, "sched_setaffinity"):
        with suppress(OSError):
            os.sched_setaffinity(0, cores)


@lru_cache(16)
def _before_binding(allowed: frozenset[int]) -> frozenset[int]:
    """All of OpenMP's places, if these cores are its first and so were chosen by OpenMP."""
    if not any(name in os.environ for name in _BINDING_VARIABLES):
        return allowed
    from threadpoolctl import ThreadpoolController

    runtimes = ThreadpoolController().select(user_api="openmp").lib_controllers
    found: list[list[set[int]]] = []
    # Asking may start a runtime, which then binds the thread that asked.
    asking = threading.Thread(target=lambda: found.extend(_places(x.dynlib) for x in runtimes))
    with suppress(RuntimeError):
        asking.start()
        asking.join()
    return allowed.union(
        *(place for places in found if places[:1] == [allowed] for place in places)
    )


def _places(runtime: Any) -> list[set[int]]:
    if not hasattr(runtime, "omp_get_place_proc_ids"):
        return []
    places = []
    for place in range(runtime.omp_get_num_places()):
        cores = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
        runtime.omp_get_place_proc_ids(place, cores)
        places.append(set(cores))
    # GOMP_CPU_AFFINITY can name more cores than the process was given.
    return places if len(set().union(*places)) <= runtime.omp_get_num_procs() else []


@cache
def _quota() -> int | None:
    """The lowest CPU quota of the cgroups around this process, in cores, rounded up."""
    shares = []
    for folder in cgroup_folders("cpu"):
        numbers = read_numbers(folder, "cpu.max") or (
            read_numbers(folder, "cpu.cfs_quota_us") + read_numbers(folder, "cpu.cfs_period_us")
        )
        # Without a quota there is only a period.
        if len(numbers) == 2 and all(numbers):
            shares.append(math.ceil(numbers[0] / numbers[1]))
    return min(shares, default=None)
