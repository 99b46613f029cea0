"""The control groups that limit this process on Linux."""

import os
import re

_OWN_PROC = "/proc/self"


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
