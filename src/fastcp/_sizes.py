"""Sizes in bytes: how they are printed, and whether they fit this machine."""

import math
import os
from functools import cache


def format_bytes(count: float) -> str:
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]
    power = min(int(math.log(max(count, 1), 1024)), len(units) - 1)
    return f"{count / 1024**power:.4g} {units[power]}"


def check_memory(what: str, needed: float) -> None:
    """Refuse work that cannot fit, before the system starts to swap or kills the process."""
    if needed > _memory_limit():
        raise MemoryError(
            f"{what} needs about {format_bytes(needed)} of workspace, but this machine has "
            f"{format_bytes(_memory_limit())} of memory"
        )


@cache
def _memory_limit() -> int:
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        limit = 2**42
    try:
        with open("/sys/fs/cgroup/memory.max") as container:
            return min(limit, int(container.read()))
    except (OSError, ValueError):
        return limit
