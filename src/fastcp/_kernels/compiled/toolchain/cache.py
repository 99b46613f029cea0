"""The folders of built code, which many processes on many machines may share.

A file's name and header identify its source and its CPU, and it appears whole by a rename, so
nothing is ever updated in place.
"""

from __future__ import annotations

import contextlib
import os
import sys
import time
import zlib
from collections.abc import Iterator
from functools import cache

_UNUSED_SECONDS = 90 * 86400
_SUFFIXES = (".code", ".failed", ".claim", ".tmp")
# More than the whole kernel takes.
_ROOM = 2**21


def folders() -> Iterator[str]:
    """The folders that exist and that other users cannot write. They may be read-only."""
    for path in _candidates():
        try:
            status = os.stat(path)
        except OSError:
            continue
        if _is_private(path, status):
            yield os.path.abspath(path)


def find(key: str) -> bytes | None:
    """The code of this key, from whichever folder has it."""
    return next(filter(None, (read(folder, key, ".code") for folder in folders())), None)


def writable_folder() -> str | None:
    """The first folder that has room for the kernel, and gives back what it is given."""
    key = f"trial {os.urandom(8).hex()}"
    for path in _candidates():
        with contextlib.suppress(OSError):
            # Others may read it, since an image is often built by root and run by another user.
            os.makedirs(path, mode=0o755, exist_ok=True)
            if _is_private(path, os.stat(path)):
                write(path, key, ".tmp", bytes(_ROOM))
                is_kept = read(path, key, ".tmp") is not None
                remove(path_for(path, key, ".tmp"))
                if is_kept:
                    return os.path.abspath(path)
    return None


def absolute(path: object) -> str | None:
    """None for what is no path, and for a relative one if the working folder is gone."""
    with contextlib.suppress(OSError):
        return os.path.abspath(path) if isinstance(path, str) else None
    return None


# A relative setting means one folder, wherever the script goes later.
_settled = cache(absolute)


def _candidates() -> Iterator[str]:
    if (chosen := os.environ.get("NUMBA_CACHE_DIR")) and (chosen := _settled(chosen)):
        yield os.path.join(chosen, "fastcp")
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    bases = os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser(usual)
    if base := next(filter(os.path.isabs, bases), None):
        yield os.path.join(base, "fastcp")
    import tempfile

    with contextlib.suppress(OSError):
        yield os.path.join(tempfile.gettempdir(), f"fastcp-{getattr(os, 'getuid', str)()}")


def _is_private(path: str, status: os.stat_result) -> bool:
    if sys.platform == "win32":
        # Windows has no mode bits, but keeps other users out of a profile.
        profile = os.path.normcase(os.path.realpath(os.path.expanduser("~")))
        return os.path.normcase(os.path.realpath(path)).startswith(profile + os.sep)
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & 0o022


def path_for(folder: str, key: str, suffix: str) -> str:
    return os.path.join(folder, f"{key.partition(' ')[0]}-{zlib.crc32(key.encode()):08x}{suffix}")


def read(folder: str, key: str, suffix: str) -> bytes | None:
    """What was written under this key, or None if it is absent, damaged or open to others."""
    path = path_for(folder, key, suffix)
    try:
        with open(path, "rb") as file:
            # Of the open file, so that it cannot be swapped after the check.
            if not _is_private(path, os.fstat(file.fileno())):
                return None
            header, contents = file.readline(), file.read()
    except OSError:
        return None
    return contents if header == _header(key, contents) else None


def write(folder: str, key: str, suffix: str, contents: bytes) -> None:
    temporary = os.path.join(folder, f"{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, 0o644)) as file:
            file.write(_header(key, contents) + contents)
        os.replace(temporary, path_for(folder, key, suffix))
    except PermissionError:
        # Windows refuses to replace a file that is being read, as when another builder was first.
        if read(folder, key, suffix) is None:
            raise
    finally:
        remove(temporary)


def _header(key: str, contents: bytes) -> bytes:
    return f"{key} {len(contents)} {zlib.crc32(contents)}\n".encode()


def remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.remove(path)


def remove_unused(folder: str) -> None:
    """Delete what other versions and other CPUs left behind long ago."""
    with contextlib.suppress(OSError):
        for entry in list(os.scandir(folder)):
            last_use = max(entry.stat().st_atime, entry.stat().st_mtime)
            if entry.name.endswith(_SUFFIXES) and time.time() - last_use > _UNUSED_SECONDS:
                remove(entry.path)
