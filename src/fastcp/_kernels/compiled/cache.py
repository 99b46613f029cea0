"""The folder of built code, which many processes on many machines may share.

A file's name and header identify its source and its CPU, and it appears whole by a rename, so
nothing is ever updated in place. One process at a time holds the claim to build for a CPU.
"""

from __future__ import annotations

import contextlib
import os
import sys
import time
import zlib
from collections.abc import Iterator

# A builder renews its claim far more often. The margin allows for clocks and network caches.
_CLAIM_SECONDS = 120
_UNUSED_SECONDS = 90 * 86400
_SUFFIXES = (".code", ".failed", ".claim", ".tmp")


def find_folder() -> str | None:
    """The first folder that exists or can be made, and that other users cannot write."""
    for path in _candidates():
        with contextlib.suppress(OSError):
            os.makedirs(path, mode=0o700, exist_ok=True)
            if _is_private(path, os.stat(path)) and os.access(path, os.W_OK):
                return os.path.abspath(path)
    return None


def _candidates() -> Iterator[str]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield os.path.join(chosen, "fastcp")
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual)):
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
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(_header(key, contents) + contents)
        os.replace(temporary, path_for(folder, key, suffix))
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


def claim(path: str) -> bool:
    """Take the right to build, unless a living process has it. Raises OSError if it cannot."""
    if _is_abandoned(path):
        remove(path)
    try:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    except FileExistsError:
        return False
    return True


def renew_claim(path: str) -> None:
    """Show that this process is still at work."""
    with contextlib.suppress(OSError), open(path, "r+") as file:
        file.write(f"{_process_space()} {os.getpid()}\n")


def _is_abandoned(path: str) -> bool:
    try:
        with open(path) as file:
            age, owner = time.time() - os.fstat(file.fileno()).st_mtime, file.readline()
    except (OSError, ValueError):
        return False
    space, _, process = owner.strip().rpartition(" ")
    if sys.platform != "win32" and space == _process_space() and process.isdigit():
        try:
            os.kill(int(process), 0)
        except OSError:
            return True
    return abs(age) > _CLAIM_SECONDS


def _process_space() -> str:
    """Where process numbers have one meaning: a machine, or a container on it."""
    if sys.platform == "win32":
        return ""
    try:
        return f"{os.uname().nodename} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return os.uname().nodename
