"""Loading the shared library that suits this CPU. That starts no process and writes no file."""

from __future__ import annotations

import ctypes
import os
import threading
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ...._utils.warnings import warn
from . import files
from .targets import KernelError, Target, allowed_targets, suits_cpu
from .units import UNITS

# The compiled functions, by name. They run without the GIL.
functions = SimpleNamespace()

_C_TYPES: dict[str, Any] = {
    "i": ctypes.c_int64,
    "d": ctypes.c_double,
    "O": ctypes.py_object,
    "v": None,
}
_HOW_TO_BUILD = "with Numba installed (pip install numba), call fastcp.use_kernel('compiled') once"


class _State:
    """What this process knows of the kernel. Both fields are None until it has looked for one."""

    def __init__(self) -> None:
        self.library: Path | None = None
        # Why there is no kernel, and what to do about it.
        self.reason: str | None = None
        self.reset_locks()

    def reset_locks(self) -> None:
        """A forked process does not have the thread that may hold a lock."""
        self.loading = threading.RLock()
        self.building = threading.Lock()


state = _State()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=state.reset_locks)


@cache
def current_target() -> Target:
    """The target of this process: the fastest that the CPU runs and that has a library.

    It is chosen once, so sizes that were imported before a build still match the code. If no
    allowed target suits the CPU, as in a compiler that works for another, it is the first of them.
    """
    allowed = allowed_targets()
    suitable = [target for target in allowed if suits_cpu(target)]
    for target in suitable:
        if files.find_library(target) is not None:
            return target
    return (suitable or allowed)[0]


def load_kernel() -> bool:
    """Whether `functions` can be called. The first call loads the library, if there is one."""
    if state.library is None and state.reason is None:
        with state.loading:
            if state.library is None and state.reason is None:
                _load_or_explain(may_warn=True)
    return state.library is not None


def require_kernel() -> None:
    """Load the kernel, after building it if there is none. Any failure is raised."""
    if state.library is not None:
        return
    with state.building:
        with state.loading:
            if state.library is None:
                _load_or_explain(may_warn=False)
        if state.library is None:
            _build_and_load(_runnable_target())


def _load_or_explain(may_warn: bool) -> None:
    try:
        target = _runnable_target()
    except KernelError as error:
        state.reason = str(error)
        return

    try:
        library = files.find_library(target)
        if library is not None:
            _bind(library)
            return
    except (OSError, AttributeError, ValueError) as error:
        fault = f"the kernel cannot be loaded ({error})"
    else:
        if not files.packaged_libraries(target):
            # An install without a kernel is no fault, so only `show_config` tells of it.
            state.reason = f"{_why_not_built(target)}. To build it, {_HOW_TO_BUILD}"
            return
        fault = "the kernel's source has been edited since it was built"

    state.reason = f"{fault}. To build it again, {_HOW_TO_BUILD}"
    if may_warn:
        warn(f"using BLAS, since {state.reason}", UserWarning)


def _runnable_target() -> Target:
    target = current_target()
    if not suits_cpu(target):
        raise KernelError(f"FASTCP_TARGETS asks for {target.name}, which this CPU cannot run")
    return target


def _why_not_built(target: Target) -> str:
    try:
        note = (files.PACKAGE_FOLDER / files.FAILURE_NOTE).read_text("utf-8")
    except OSError:
        return f"this copy of fastcp has no kernel for {target.name}"
    return f"the kernel was not built with the package ({note})"


def _build_and_load(target: Target) -> None:
    import tempfile

    from .build import build_libraries

    if (folder := files.build_folder()) is not None:
        _bind(*build_libraries([target], folder))
        return
    # No folder can keep the library, so it serves this process alone.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _bind(*build_libraries([target], Path(scratch)))


def _bind(path: Path) -> None:
    """Load a library, and fill `functions` from the signatures that it lists."""
    library = ctypes.CDLL(str(path))
    for unit in UNITS:
        table = ctypes.c_char.in_dll(library, f"fastcp_signatures_{unit}")
        for entry in ctypes.string_at(ctypes.addressof(table)).decode().split():
            name, signature = entry.split(":")
            prototype = ctypes.CFUNCTYPE(*(_C_TYPES[code] for code in signature))
            setattr(functions, name, prototype((f"fastcp_{name}", library)))
    state.library = path
