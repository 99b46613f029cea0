"""The control groups that limit this process on Linux."""

import os
import re

_OWN_PROC = "/proc/self"


def cgroup_folders(controller: str) -> list[str]:
    """The folders of this process's cgroup and of its ancestors, whose limits all hold.

    `controller` is "cpu" or "memory". The list is empty on a system without cgroups.
    """
    paths = _paths_by_controller()
    # Version 1 has a tree for each controller. The one tree of version 2 has no name.
    is_version_1 = controller in paths
    path = paths.get(controller if is_version_1 else "")
    if path is None:
        return []
    file_system = " - cgroup " if is_version_1 else " - cgroup2 "
    folders = []
    for line in _read(_OWN_PROC, "mountinfo").splitlines():
        if file_system not in line:
            continue
        fields = line.split(" ")
        if is_version_1 and controller not in fields[-1].split(","):
            continue
        root, mount_point = map(_unescape, fields[3:5])
        folders += _folders_down_to(path, root, mount_point)
    return folders


def _paths_by_controller() -> dict[str, str]:
    """The path of this process's cgroup within the tree of each controller."""
    paths = {}
    for line in _read(_OWN_PROC, "cgroup").splitlines():
        fields = line.split(":", 2)
        if len(fields) == 3:
            _, controllers, path = fields
            for controller in controllers.split(","):
                paths[controller] = path
    return paths


def _folders_down_to(path: str, root: str, mount_point: str) -> list[str]:
    """The folders from the mount point down to the cgroup `path`, if the mount holds it.

    The mount shows the subtree at `root`. In a container that is only a part of the whole tree.
    """
    if not f"{path}/".startswith(root.rstrip("/") + "/"):
        return []
    names = [name for name in path[len(root) :].split("/") if name]
    if ".." in names:
        return []
    return [os.path.join(mount_point, *names[:depth]) for depth in range(len(names) + 1)]


def read_numbers(folder: str, name: str) -> list[int]:
    """The numbers in a cgroup's file, without the "max" or -1 that stands for no limit."""
    return [int(word) for word in _read(folder, name).split() if word.isdecimal()]


def _read(folder: str, name: str) -> str:
    """The text of a file, or "" if it cannot be read."""
    try:
        with open(os.path.join(folder, name), "rb", buffering=0) as file:
            return os.fsdecode(file.read())
    except OSError:
        return ""


def _unescape(path: str) -> str:
    """Decode the octal escapes by which mountinfo writes spaces and the like."""
    if "\\" not in path:
        return path
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
