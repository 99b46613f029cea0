"""Sizes in bytes: how they are printed, and whether they fit this machine."""

import math
import os
import sys
from functools import cache

from .cgroups import cgroup_folders, read_numbers

# Smaller requests are not checked against the process's resource limits, which take time to read.
_MIN_CHECKED_BYTES = 2**20


def format_bytes(count: float) -> str:
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]
    power = min(int(math.log(max(count, 1), 1024)), len(units) - 1)
    return f"{count / 1024**power:.4g} {units[power]}"


def check_memory(what: str, needed: float) -> None:
    """Refuse work that cannot fit, before the system starts to swap or kills the process."""
    if needed > _memory_limit():
        raise MemoryError(
            f"{what} needs about {format_bytes(needed)} of workspace, but this machine has "
            f"{format_bytes(_memory_limit())} of memory for this process"
        )
    if needed > _MIN_CHECKED_BYTES:
        _check_resource_limits(what, needed)


def _check_resource_limits(what: str, needed: float) -> None:
    """Obey `ulimit -v` and `ulimit -d`, which count what the process has mapped already.

    The limits are read each time, since a process may change its own.
    """
    if sys.platform == "win32":
        return
    import resource

    # Each limit, its option of ulimit, and the field of Linux's /proc/self/statm that it bounds.
    for kind, option, field in ((resource.RLIMIT_AS, "-v", 0), (resource.RLIMIT_DATA, "-d", 5)):
        limit = resource.getrlimit(kind)[0]
        if limit == resource.RLIM_INFINITY:
            continue
        pages = read_numbers("/proc/self", "statm")
        used = pages[field] * resource.getpagesize() if pages else 0
        if needed > limit - used:
            raise MemoryError(
                f"{what} needs about {format_bytes(needed)} of workspace, but this process is "
                f"limited to {format_bytes(limit)} of memory (ulimit {option}), and uses "
                f"{format_bytes(used)} already"
            )


@cache
def _memory_limit() -> int:
    """The bytes of physical memory, or the limit of the process's cgroups if that is lower."""
    # If the system does not tell its memory, only absurd requests, above 4 TiB, are refused.
    limits = [_physical_memory() or 2**42]
    for folder in cgroup_folders("memory"):
        limits += read_numbers(folder, "memory.max")
        limits += read_numbers(folder, "memory.limit_in_bytes")
    return min(limits)


def _physical_memory() -> int:
    """The size of the physical memory in bytes, or 0 if the system does not tell."""
    if sys.platform == "win32":
        import ctypes

        # MEMORYSTATUSEX: eight words, of which the first holds its size and the second the total.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status) else 0
    try:
        return max(0, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 0
