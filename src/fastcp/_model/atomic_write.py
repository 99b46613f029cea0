"""Writing a file so that it appears whole or not at all, and an old one survives any failure."""

from __future__ import annotations

import contextlib
import os
import stat
import time
from collections.abc import Callable
from typing import IO

from .._utils.warnings import warn

# Windows's codes for a file that is open elsewhere: access denied, sharing and lock violations.
_IN_USE_CODES = (5, 32, 33)
# Seconds between attempts to replace a file that is open elsewhere, about a second in all.
_RETRY_PAUSES = (0.001, 0.003, 0.01, 0.03, *[0.05] * 19)


def write_atomically(path: str, write: Callable[[IO[bytes]], object]) -> None:
    """Let `write` fill a temporary file beside `path`, and then rename that file to `path`.

    A symbolic link is followed, and an existing file keeps its permissions. If Windows has `path`
    in use, the new file gets another name, which a warning gives.
    """
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {folder}")
    temporary = os.path.join(folder, f".fastcp-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            # The permissions are set first, so that others cannot read a private model meanwhile.
            with contextlib.suppress(OSError):
                os.chmod(temporary, os.stat(target).st_mode)
            write(file)
            file.flush()
            os.fsync(file.fileno())
        saved = _put_in_place(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            # Windows does not remove a read-only file.
            os.chmod(temporary, stat.S_IWRITE)
        with contextlib.suppress(OSError):
            os.remove(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            # The user knows the file by `path`, and not by its temporary name.
            raise OSError(error.errno, error.strerror, path) from None
        raise
    if saved != target:
        warn(f"{path} is in use and was left as it is: the model is saved as {saved}", UserWarning)


def _put_in_place(temporary: str, target: str) -> str:
    """Rename a finished file to `target`, and return the name that it has in the end.

    If the target stays in use, "model.npz" is saved as "model.fastcp-new.npz". If that fails too,
    the file keeps its temporary name, so that the model is never lost.
    """
    stem, suffix = os.path.splitext(target)
    fallback = f"{stem}.fastcp-new{suffix}"
    for pause in _RETRY_PAUSES:
        if _replace_unless_in_use(temporary, target):
            # A fallback file holds an earlier save to this path, which this one supersedes.
            with contextlib.suppress(OSError):
                os.remove(fallback)
            return target
        time.sleep(pause)
    with contextlib.suppress(OSError):
        os.replace(temporary, fallback)
        return fallback
    return temporary


def _replace_unless_in_use(temporary: str, target: str) -> bool:
    """Rename the file and return True, or return False if Windows has the target in use."""
    try:
        os.replace(temporary, target)
    except PermissionError as error:
        # A folder or a read-only file gives the same code, and waiting does not help.
        is_read_only = os.path.exists(target) and not os.access(target, os.W_OK)
        is_permanent = os.path.isdir(target) or is_read_only
        if is_permanent or getattr(error, "winerror", None) not in _IN_USE_CODES:
            raise
        return False
    return True
