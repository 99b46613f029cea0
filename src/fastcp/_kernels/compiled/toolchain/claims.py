"""Files that say which process is building, so that many scripts start one build between them."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

from .cache import remove

_RENEW_SECONDS = 5
# The margin allows for clocks and network caches.
_CLAIM_SECONDS = 120


def is_held(path: str) -> bool:
    """Whether a living process has the claim."""
    try:
        with open(path, errors="replace") as file:
            age, owner = time.time() - os.fstat(file.fileno()).st_mtime, file.readline()
    except OSError:
        return False
    space, _, process = owner.strip().rpartition(" ")
    if sys.platform != "win32" and space == _process_space() and process.isdecimal():
        try:
            os.kill(int(process), 0)
        except (OSError, OverflowError):
            return False
    return abs(age) <= _CLAIM_SECONDS


def take(path: str) -> bool:
    """Take the claim, unless another process is first. Raises OSError if it cannot be written."""
    if os.path.lexists(path) and not is_held(path):
        with contextlib.suppress(FileNotFoundError):
            os.remove(path)
    try:
        os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
    except FileExistsError:
        return False
    return True


def renew(path: str, process: int) -> None:
    """Show that this process is at work."""
    with contextlib.suppress(OSError), open(path, "r+") as file:
        file.write(f"{_process_space()} {process}\n")


@contextlib.contextmanager
def holding(path: str) -> Iterator[None]:
    """Keep a claim alive inside the context, and give it up afterwards."""
    done = threading.Event()

    def keep_alive() -> None:
        while not done.wait(_RENEW_SECONDS):
            renew(path, os.getpid())

    try:
        threading.Thread(target=keep_alive, name="fastcp-claim", daemon=True).start()
        yield
    finally:
        done.set()
        remove(path)


def _process_space() -> str:
    """Where process numbers have one meaning: a machine, or a container on it."""
    if sys.platform == "win32":
        return ""
    try:
        return f"{os.uname().nodename} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return os.uname().nodename
