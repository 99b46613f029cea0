"""The process that fills the cache, and the record of its attempts.

An attempt is recorded before it is made, and forgotten only when the kernel has been loaded. So a
builder that is killed, crashes or finds the disk full counts as failed without having to say so.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import sys
import time
from importlib.util import find_spec
from typing import Any

import numpy as np

from . import cache, claims
from .units import kernel_key, key_of

# Attempts in a row that may end with nothing stored.
_MOST_ATTEMPTS = 3
# A failure may have had a passing cause.
_RETRY_SECONDS = 86400
_LONGEST_REASON = 300
# A short script is over before a build in the background begins to compete with it.
_DELAY_SECONDS = 1
# The settings of Numba that a unit's key accounts for. A build sees no others.
_OWN_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX", "NUMBA_CACHE_DIR")


class BuildError(Exception):
    """The kernel cannot be built, stored or run here."""


def claim_path(folder: str, urgent: bool) -> str:
    """A build that somebody waits for has its own claim, since the other has a low priority."""
    return cache.path_for(folder, "urgent-" * urgent + kernel_key(), ".claim")


def _has_interpreter() -> bool:
    program = os.path.basename(sys.executable or "").lower()
    return program.startswith("python") and not getattr(sys, "frozen", False)


def foreign_settings() -> list[str]:
    return [name for name in os.environ if name.startswith("NUMBA_") and name not in _OWN_SETTINGS]


def start(folder: str, units: list[str], urgent: bool, retry: bool) -> Any:
    """A process that builds these units, or None if another is first.

    `retry` disregards earlier failures.
    """
    if not _has_interpreter():
        raise BuildError("there is no Python to build it in; use_kernel('numba') builds it here")
    if not claims.take(claim := claim_path(folder, urgent)):
        return None
    try:
        attempts, reason = (0, "") if retry else _failures(folder, len(units))
        if attempts >= _MOST_ATTEMPTS:
            raise BuildError(f"{reason}; use_kernel('numba') tries again")
        _record(folder, _record_key(), len(units), attempts + 1, "its build was stopped each time")
        process = _spawn(urgent, [folder, claim, _record_key(), "urgent" * urgent, *units])
    except BaseException:
        cache.remove(claim)
        raise
    claims.renew(claim, process.pid)
    return process


def forget_attempts(folder: str) -> None:
    cache.remove(cache.path_for(folder, _record_key(), ".failed"))


def _record_key() -> str:
    """A failure counts only for as long as NumPy and Numba stay as they are."""
    origin = getattr(find_spec("numba"), "origin", None) or ""
    installed = os.stat(origin).st_mtime_ns if os.path.exists(origin) else 0
    return " ".join([kernel_key(), np.__version__, ascii(origin), str(installed)])


def _record(folder: str, key: str, lacking: int, attempts: int, reason: str) -> None:
    cache.write(folder, key, ".failed", f"{time.time()} {lacking} {attempts} {reason}".encode())


def _failures(folder: str, lacking: int) -> tuple[int, str]:
    """How many attempts have failed of late with no unit gained since, and why."""
    if (record := cache.read(folder, _record_key(), ".failed")) is None:
        return 0, ""
    moment, lacked, attempts, reason = record.decode().split(" ", 3)
    is_current = abs(time.time() - float(moment)) < _RETRY_SECONDS and lacking >= int(lacked)
    return int(attempts) * is_current, reason


def _spawn(urgent: bool, arguments: list[str]) -> Any:
    """A process that shares no stream or signal with this one, and that may outlive it."""
    import subprocess

    apart: dict[str, Any] = {"process_group": 0}
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        apart = {"creationflags": flags | subprocess.BELOW_NORMAL_PRIORITY_CLASS * (not urgent)}
    paths = os.pathsep.join(filter(None, map(cache.absolute, sys.path)))
    foreign = foreign_settings()
    settings = {name: value for name, value in os.environ.items() if name not in foreign}
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __package__, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        # Numba also reads settings from a file in the working folder.
        cwd=os.path.abspath(os.sep),
        env=settings | {"PYTHONPATH": paths, "PYTHONWARNINGS": "ignore"},
        **apart,
    )
    # Or Python would warn at exit that the process is still running.
    atexit.register(setattr, process, "returncode", 0)
    return process


def fill_cache(folder: str, claim: str, record_key: str, urgent: str, *units: str) -> None:
    """The work of the process. The two kinds of builder begin at opposite ends."""
    from .build import compile_unit

    with claims.holding(claim):
        if not urgent:
            with contextlib.suppress(AttributeError, OSError):
                os.nice(10)
            time.sleep(_DELAY_SECONDS)
        lacking = list(units if urgent else reversed(units))
        try:
            if not record_key.startswith(kernel_key()):
                raise BuildError("a new Python finds another fastcp or another CPU")
            while lacking:
                if cache.read(folder, key := key_of(lacking[-1]), ".code") is None:
                    cache.write(folder, key, ".code", compile_unit(lacking[-1]))
                lacking.pop()
        except Exception as error:
            _record(
                folder, record_key, len(lacking), _MOST_ATTEMPTS, ascii(error)[:_LONGEST_REASON]
            )
        cache.remove_unused(folder)
