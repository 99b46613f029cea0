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
_IN_USE = (5, 32, 33)
# Seconds between attempts to replace a file that is open elsewhere, about one in all.
_PAUSES = (0.001, 0.003, 0.01, 0.03, *[0.05] * 19)


def write_atomically(path: str, write: Callable[[IO[bytes]], object]) -> None:
    """Let `write` fill a temporary file beside `path`, and then rename that file."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"cannot save to {path}: there is no folder {folder}")
    temporary = os.path.join(folder, f".fastcp-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            os.chmod(temporary, os.stat(target).st_mode)
        saved = _put_in_place(temporary, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            # Windows does not remove a read-only file.
            os.chmod(temporary, stat.S_IWRITE)
        with contextlib.suppress(OSError):
            os.remove(temporary)
        if isinstance(error, OSError) and error.filename == temporary:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    if saved != target:
        warn(f"{path} is in use and was left as it is: the model is saved as {saved}", UserWarning)


def _put_in_place(temporary: str, target: str) -> str:
    """Rename a finished file and return its name: another, if Windows has the target in use."""
    spare = "{}.fastcp-new{}".format(*os.path.splitext(target))
    for pause in _PAUSES:
        if _replace_unless_in_use(temporary, target):
            # A spare from an earlier save is now out of date.
            with contextlib.suppress(OSError):
                os.remove(spare)
            return target
        time.sleep(pause)
    with contextlib.suppress(OSError):
        os.replace(temporary, spare)
        return spare
    return temporary


def _replace_unless_in_use(temporary: str, target: str) -> bool:
    try:
        os.replace(temporary, target)
    except PermissionError as error:
        # A folder or a read-only file gives the same code, and waiting does not help.
        lasting = os.path.isdir(target) or (
            os.path.exists(target) and not os.access(target, os.W_OK)
        )
        if lasting or getattr(error, "winerror", None) not in _IN_USE:
            raise
        return False
    return True
