"""The cores that this process may use, by its affinity and by the CPU quota of its cgroups."""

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
    count = len(cores) or os.cpu_count() or 1
    quota = _quota()
    return count if quota is None else min(count, quota)


def usable_cores() -> Set[int]:
    """The cores on which this thread's helpers may run. Empty if the system does not tell."""
    if not hasattr(os, "sched_getaffinity"):
        return frozenset()
    return _before_binding(frozenset(os.sched_getaffinity(0)))


def move_to(cores: Set[int]) -> None:
    """Set the calling thread's affinity. A new thread would otherwise inherit its parent's."""
    if cores and hasattr(os, "sched_setaffinity"):
        with suppress(OSError):
            os.sched_setaffinity(0, cores)


@lru_cache(16)
def _before_binding(allowed: frozenset[int]) -> frozenset[int]:
    """The affinity that a thread had before OpenMP bound it, given the one that it has now.

    A place is a set of cores. If `allowed` is the first place of an OpenMP runtime, the runtime
    chose it and not the user, so the cores of all its places are usable.
    """
    if not any(name in os.environ for name in _BINDING_VARIABLES):
        return allowed
    from threadpoolctl import ThreadpoolController

    runtimes = ThreadpoolController().select(user_api="openmp").lib_controllers
    places_by_runtime: list[list[set[int]]] = []

    def ask_runtimes() -> None:
        for runtime in runtimes:
            places_by_runtime.append(_places(runtime.dynlib))

    # Asking may start a runtime, which then binds the thread that asked. So a spare thread asks.
    asking = threading.Thread(target=ask_runtimes)
    with suppress(RuntimeError):
        asking.start()
        asking.join()
    cores = allowed
    for places in places_by_runtime:
        if places and places[0] == allowed:
            cores = cores.union(*places)
    return cores


def _places(runtime: Any) -> list[set[int]]:
    """The cores of each place of an OpenMP runtime. Empty if they are unknown or not all usable."""
    if not hasattr(runtime, "omp_get_place_proc_ids"):
        return []
    places = []
    for place in range(runtime.omp_get_num_places()):
        cores = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
        runtime.omp_get_place_proc_ids(place, cores)
        places.append(set(cores))
    # GOMP_CPU_AFFINITY can name more cores than the process was given.
    n_named_cores = len(set().union(*places))
    if n_named_cores > runtime.omp_get_num_procs():
        return []
    return places


@cache
def _quota() -> int | None:
    """The lowest CPU quota of the cgroups around this process, in cores, rounded up."""
    shares = []
    for folder in cgroup_folders("cpu"):
        numbers = read_numbers(folder, "cpu.max")
        if not numbers:
            # Version 1 of cgroups keeps the quota and the period in two files.
            numbers = read_numbers(folder, "cpu.cfs_quota_us")
            numbers += read_numbers(folder, "cpu.cfs_period_us")
        # Without a quota there is only a period.
        if len(numbers) == 2 and all(numbers):
            quota, period = numbers
            shares.append(math.ceil(quota / period))
    return min(shares, default=None)
