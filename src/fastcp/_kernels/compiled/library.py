"""The compiled functions of this process: loading them, and getting them built. No Numba here."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import os
import sys
import threading
import time
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import numpy as np
from llvmlite import binding

from . import cache
from .target import target_machine
from .units import UNITS, key_of

_TYPES: dict[str, Any] = {
    "i": ctypes.c_int64,
    "d": ctypes.c_double,
    "O": ctypes.py_object,
    "v": None,
}
_POLL_SECONDS = 0.2
# A failure may have had a passing cause, such as a full disk.
_RETRY_SECONDS = 86400

# The loaded functions, by name. They run without the GIL.
functions = SimpleNamespace()


class BuildError(Exception):
    """The kernel cannot be had without waiting, now or later."""


class _Library:
    def __init__(self) -> None:
        # The engines own the memory of the code.
        self._engines: dict[str, Any] = {}
        self._builder: Any = None
        self._next_look = 0.0
        self.reset_lock()

    def reset_lock(self) -> None:
        self._lock = threading.Lock()

    @property
    def loaded(self) -> bool:
        return len(self._engines) == len(UNITS)

    def try_load(self) -> bool:
        """Load the kernel if it is built. If not, see that some process is building it."""
        if self.loaded or time.monotonic() < self._next_look:
            return self.loaded
        if not self._lock.acquire(timeout=2 * _POLL_SECONDS):
            # Another thread is waiting for a build.
            self._next_look = time.monotonic() + 50 * _POLL_SECONDS
            return False
        try:
            if (folder := cache.find_folder()) is None:
                raise BuildError("no private cache folder can be written; set NUMBA_CACHE_DIR")
            if not self._load_from(folder):
                self._start_build(folder)
                self._next_look = time.monotonic() + _POLL_SECONDS
        except OSError as error:
            raise BuildError(repr(error)) from error
        finally:
            self._lock.release()
        return self.loaded

    def wait(self) -> None:
        """Load the kernel, after waiting for another process to build it, or building it here."""
        if self.loaded:
            return
        with self._lock:
            folder = cache.find_folder()
            while folder is not None and not self._load_from(folder):
                try:
                    claimed = cache.claim(claim := _claim_path(folder))
                except OSError:
                    break
                if claimed:
                    from .build import holding_claim

                    with holding_claim(claim):
                        self._build_here(folder)
                else:
                    time.sleep(_POLL_SECONDS)
            self._build_here(None)

    def _build_here(self, folder: str | None) -> None:
        # A build may have ended between the last look and the claim.
        if self.loaded or (folder is not None and self._load_from(folder)):
            return
        from .build import compile_unit

        for unit in (unit for unit in UNITS if unit not in self._engines):
            self._load(unit, code := compile_unit(unit))
            if folder is not None:
                with contextlib.suppress(OSError):
                    cache.write(folder, key_of(unit), ".code", code)

    def _load_from(self, folder: str) -> bool:
        if self._builder is not None:
            self._builder.poll()
        for unit in (unit for unit in UNITS if unit not in self._engines):
            if (code := cache.read(folder, key_of(unit), ".code")) is not None:
                self._load(unit, code)
        return self.loaded

    def _load(self, unit: str, code: bytes) -> None:
        _check_array_layout()
        table, _, contents = code.partition(b"\n")
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(contents))
        engine.finalize_object()
        for name, _, codes in (entry.partition(":") for entry in table.decode().split()):
            prototype = ctypes.CFUNCTYPE(*(_TYPES[code] for code in codes))
            setattr(functions, name, prototype(engine.get_function_address(f"fastcp_{name}")))
        # A daemon thread may still be in the code while the interpreter frees its objects.
        engine.detach()
        self._engines[unit] = engine

    def _start_build(self, folder: str) -> None:
        failure_key = _failure_key()
        if (failure := cache.read(folder, failure_key, ".failed")) is not None:
            age = time.time() - os.stat(cache.path_for(folder, failure_key, ".failed")).st_mtime
            if age < _RETRY_SECONDS:
                raise BuildError(failure.decode())
        if self._builder is not None and self._builder.returncode is not None:
            if not self._load_from(folder):
                raise BuildError(f"its build ended with status {self._builder.returncode}")
        elif self._builder is None and cache.claim(claim := _claim_path(folder)):
            try:
                self._builder = _start_builder(folder, claim, failure_key)
            except BaseException:
                cache.remove(claim)
                raise


def _claim_path(folder: str) -> str:
    return cache.path_for(folder, " ".join(["build", *map(key_of, UNITS)]), ".claim")


def _failure_key() -> str:
    """A failure counts only for as long as NumPy and Numba stay as they are."""
    origin = getattr(find_spec("numba"), "origin", None) or ""
    installed = os.stat(origin).st_mtime_ns if os.path.exists(origin) else 0
    return " ".join(["build", *map(key_of, UNITS), np.__version__, ascii(origin), str(installed)])


def _start_builder(*arguments: str) -> Any:
    """A process that shares no stream or signal with this one, and that may outlive it."""
    import subprocess

    program = os.path.basename(sys.executable or "").lower()
    if getattr(sys, "frozen", False) or not program.startswith("python"):
        raise BuildError("there is no Python to build it in; use_kernel('numba') builds it here")
    apart: dict[str, Any] = {"process_group": 0}
    if sys.platform == "win32":
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        apart = {"creationflags": flags | subprocess.BELOW_NORMAL_PRIORITY_CLASS}
    paths = os.pathsep.join(os.path.abspath(path) for path in sys.path if isinstance(path, str))
    builder = subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.build", *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=os.path.abspath(os.sep),
        env=os.environ | {"PYTHONPATH": paths, "PYTHONWARNINGS": "ignore"},
        **apart,
    )
    # Or Python would warn at exit that the process is still running.
    atexit.register(setattr, builder, "returncode", 0)
    return builder


def _check_array_layout() -> None:
    """Compiled code reads the address and shape of an array as NumPy's C interface does."""
    probe = np.empty((2, 3))
    fields = (ctypes.c_size_t * 3).from_address(id(probe) + object.__basicsize__)
    is_cpython = sys.implementation.name == "cpython" and ctypes.sizeof(ctypes.c_void_p) == 8
    if not is_cpython or fields[0] != probe.ctypes.data:
        raise BuildError("it needs a 64-bit CPython")


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


library = _Library()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=library.reset_lock)
