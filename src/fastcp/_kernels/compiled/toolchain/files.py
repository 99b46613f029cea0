"""Where built code is kept, and under which names.

A name holds the target, the kind of interpreter and a checksum of the source. So code from other
source or for another machine is never found, and machines of all kinds can share a folder.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path

from .targets import Target
from .units import has_source, kernel_checksum, unit_checksum

# A wheel has its libraries here. A checkout also keeps its object files here, and git ignores it.
PACKAGE_FOLDER = Path(__file__).absolute().parents[1] / "built"
# A build that made no library leaves its reason in the package's folder, under this name.
FAILURE_NOTE = "not-built.txt"

_LIBRARY_SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def library_name(target: Target) -> str:
    return f"libfastcp-{_machine_tag(target)}-{kernel_checksum()}{_LIBRARY_SUFFIX}"


def object_name(unit: str, target: Target) -> str:
    return f"fastcp-{unit}-{_machine_tag(target)}-{unit_checksum(unit)}.o"


def _machine_tag(target: Target) -> str:
    # Compiled code finds the fields of an array after the header of a Python object, whose size
    # differs between builds of CPython.
    return f"{target.name}-{sys.platform}-{object.__basicsize__}"


def find_library(target: Target) -> Path | None:
    """The library of the present source, in the package or else in the user's cache."""
    if not has_source():
        # Without source files nothing can have been edited since the package was built.
        return next(iter(packaged_libraries(target)), None)

    name = library_name(target)
    if os.path.isfile(PACKAGE_FOLDER / name):
        return PACKAGE_FOLDER / name
    for folder in user_folders():
        if is_private(folder) and is_private(folder / name):
            return folder / name
    return None


def packaged_libraries(target: Target) -> list[Path]:
    """The package's libraries for this target, whichever source they were built from."""
    return list(PACKAGE_FOLDER.glob(f"libfastcp-{_machine_tag(target)}-*{_LIBRARY_SUFFIX}"))


def build_folder() -> Path | None:
    """The first folder that can keep a new build.

    An installed package is not written to, since its uninstaller would leave the files behind.
    """
    if _is_checkout() and _can_write(PACKAGE_FOLDER):
        return PACKAGE_FOLDER
    for folder in user_folders():
        if _can_write(folder) and is_private(folder):
            return folder
    return None


def user_folders() -> list[Path]:
    """The folders for a kernel that is built after the package was installed."""
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    bases = [
        os.environ.get("NUMBA_CACHE_DIR", ""),
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual),
    ]
    return [Path(base, "fastcp") for base in bases if os.path.isabs(base)]


def is_private(path: Path) -> bool:
    """Whether the path exists, and no other user could have put code there."""
    try:
        status = path.stat()
    except OSError:
        return False
    if sys.platform == "win32":
        # Windows has no mode bits, but keeps other users out of a profile.
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022


def _is_checkout() -> bool:
    # The folder that holds fastcp/_kernels/compiled/built.
    source = PACKAGE_FOLDER.parents[3]
    return source.name == "src" and os.path.isfile(source.parent / "pyproject.toml")


def _can_write(folder: Path) -> bool:
    try:
        # Others may read it, since a container image is often built by root and run by a user.
        folder.mkdir(0o755, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
