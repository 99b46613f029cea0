"""Sizes in bytes: how they are printed, and whether they fit this machine."""

import math
import os
import re
import sys
from functools import cache

_OWN_PROC = "/proc/self"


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


@cache
def _memory_limit() -> int:
    limits = [_physical_memory() or 2**42]
    for folder in cgroup_folders("memory"):
        limits += read_numbers(folder, "memory.max")
        limits += read_numbers(folder, "memory.limit_in_bytes")
    return min(limits)


def _physical_memory() -> int:
    """In bytes, or 0 if the system does not tell."""
    if sys.platform == "win32":
        import ctypes

        # MEMORYSTATUSEX: eight words, of which the first holds its size and the second the total.
        status = (ctypes.c_uint64 * 8)(64)
        return status[1] if ctypes.WinDLL("kernel32").GlobalMemoryStatusEx(status) else 0
    try:
        return max(0, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return 0


def cgroup_folders(controller: str) -> list[str]:
    """The folders of this process's cgroup and of those around it, whose limits all hold."""
    groups = [line.split(":", 2) for line in _read(_OWN_PROC, "cgroup").splitlines()]
    paths = {name: group[2] for group in groups if len(group) == 3 for name in group[1].split(",")}
    # Version 1 has a tree for each controller. The one tree of version 2 has no name.
    version_1 = controller in paths
    path = paths.get(controller if version_1 else "")
    if path is None:
        return []
    kind, folders = " - cgroup " if version_1 else " - cgroup2 ", []
    for line in _read(_OWN_PROC, "mountinfo").splitlines():
        if kind in line and (not version_1 or controller in line.split(" ")[-1].split(",")):
            root, top = map(_unescape, line.split(" ")[3:5])
            # A container has only a part of the tree mounted.
            if f"{path}/".startswith(root.rstrip("/") + "/"):
                names = [name for name in path[len(root) :].split("/") if name]
                if ".." not in names:
                    folders += [os.path.join(top, *names[:n]) for n in range(len(names) + 1)]
    return folders


def read_numbers(folder: str, name: str) -> list[int]:
    """The numbers in a cgroup's file, without the "max" or -1 that stands for no limit."""
    return [int(word) for word in _read(folder, name).split() if word.isdecimal()]


def _read(folder: str, name: str) -> str:
    try:
        with open(os.path.join(folder, name), "rb", buffering=0) as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _unescape(path: str) -> str:
    return (
        re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path) if "\\" in path else path
    )
