"""Building the shared libraries, in the foreground and on all cores.

Each file is made in a scratch folder and then renamed, so it appears whole or not at all. Builds
that run at the same time therefore need no lock.
"""

from __future__ import annotations

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from collections import deque
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from ...._threads.cores import core_count
from .files import PACKAGE_FOLDER, library_name, object_name
from .linker import find_linker, link
from .targets import KernelError, Target
from .units import UNITS, has_source

_POLL_SECONDS = 0.05
# Files that no build or fit has read for this long are deleted.
_UNUSED_SECONDS = 90 * 86400
# The compiler must import this very copy of fastcp, whose folder is its first argument. PYTHONPATH
# is not enough: while pip builds, it removes the folder of an earlier editable install from there.
_RUN_COMPILER = f"""
import runpy, sys
sys.path.insert(0, sys.argv.pop(1))
runpy.run_module("{__package__}.compiler", run_name="__main__")
"""


class _Job(NamedTuple):
    """One unit to compile for one target."""

    unit: str
    target: Target
    output: Path


def build_libraries(targets: list[Target], folder: Path) -> list[Path]:
    """The library of each target in the folder. Only what the folder lacks is built."""
    if not has_source():
        raise KernelError("the kernel cannot be built without the source files of fastcp")
    libraries = {target: folder / library_name(target) for target in targets}
    missing = [target for target, library in libraries.items() if not _can_load(library)]
    if not missing:
        return list(libraries.values())

    jobs = [
        _Job(unit, target, folder / object_name(unit, target))
        for unit in UNITS
        for target in missing
    ]
    uncompiled = [job for job in jobs if not job.output.exists()]
    if uncompiled:
        _check_compiler()
    linker = find_linker()

    with tempfile.TemporaryDirectory(prefix="fastcp-", dir=folder) as name:
        scratch = Path(name)
        _compile_all(uncompiled, scratch)
        for target in missing:
            objects = [job.output for job in jobs if job.target == target]
            linked = scratch / libraries[target].name
            link(linker, objects, linked)
            _publish(linked, libraries[target])
            # A symbol that the process lacks shows only now. Loading runs none of the code.
            ctypes.CDLL(str(libraries[target]))
    _delete_unused(folder, keep={*libraries.values(), *(job.output for job in jobs)})
    return list(libraries.values())


def _can_load(library: Path) -> bool:
    try:
        ctypes.CDLL(str(library))
    except OSError:
        return False
    return True


def _check_compiler() -> None:
    if find_spec("numba") is None:
        raise ModuleNotFoundError(
            "building the kernel needs Numba: pip install numba", name="numba"
        )
    program = os.path.basename(sys.executable or "").lower()
    if not program.startswith("python") or getattr(sys, "frozen", False):
        raise KernelError("the kernel can be built only from a plain Python interpreter")


def _compile_all(jobs: list[_Job], scratch: Path) -> None:
    """Keep one compiler running on each core. None outlives an error or a Ctrl-C."""
    waiting = deque(jobs)
    running: dict[_Job, subprocess.Popen[bytes]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < core_count():
                job = waiting.popleft()
                running[job] = _start_compiler(job, scratch)
            time.sleep(_POLL_SECONDS)
            for job, process in list(running.items()):
                if process.poll() is not None:
                    del running[job]
                    _collect(job, process.returncode, scratch)
    finally:
        for process in running.values():
            process.kill()
            process.wait()


def _start_compiler(job: _Job, scratch: Path) -> subprocess.Popen[bytes]:
    output = scratch / job.output.name
    with open(output.with_suffix(".log"), "wb") as log:
        return subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-c",
                _RUN_COMPILER,
                PACKAGE_FOLDER.parents[3],
                job.unit,
                output,
            ],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            # Numba also reads settings from a file in the working folder.
            cwd=scratch,
            env=_compiler_environment(job.target),
        )


def _compiler_environment(target: Target) -> dict[str, str]:
    """The user's settings of Numba are left out, since one for debugging would slow the kernel."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    # The compiler must import the Numba that this process finds.
    folders = filter(None, sys.path)
    return inherited | {
        "PYTHONPATH": os.pathsep.join(os.path.abspath(folder) for folder in folders),
        "PYTHONWARNINGS": "ignore",
        "FASTCP_TARGETS": target.name,
        "NUMBA_CPU_NAME": target.llvm_cpu,
        "NUMBA_CPU_FEATURES": target.llvm_features,
        "NUMBA_DISABLE_INTEL_SVML": "1",
    }


def _collect(job: _Job, status: int, scratch: Path) -> None:
    """Keep the object file of a compiler that has ended, or raise its error."""
    output = scratch / job.output.name
    if status:
        log = output.with_suffix(".log").read_text(errors="replace").strip()
        cause = log.splitlines()[-1] if log else f"the compiler ended with status {status}"
        error = KernelError(f"compiling the kernel's unit {job.unit!r} failed: {cause}")
        error.add_note(log)
        raise error
    if object_name(job.unit, job.target) != job.output.name:
        raise KernelError("the kernel's source was edited during the build, so build it again")
    _publish(output, job.output)


def _publish(file: Path, destination: Path) -> None:
    # After a power cut, a name must not stand for a file that never reached the disk.
    with open(file, "rb+") as stream:
        os.fsync(stream.fileno())
    file.chmod(0o755)
    try:
        file.replace(destination)
    except PermissionError:
        # Windows refuses to replace a file that is in use, as when another build was first.
        if not destination.exists():
            raise


def _delete_unused(folder: Path, keep: set[Path]) -> None:
    for file in set(folder.glob("*fastcp-*")) - keep:
        with suppress(OSError):
            status = file.stat()
            if time.time() - max(status.st_atime, status.st_mtime) > _UNUSED_SECONDS:
                file.unlink()
