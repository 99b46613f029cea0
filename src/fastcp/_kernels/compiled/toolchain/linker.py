"""Joining object files into a shared library, with the system's linker or else with Zig's."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from .targets import KernelError, architecture

# The code calls little but memset, which it finds in the process that loads it. So it names no C
# library, and runs with any.
_ELF_OPTIONS = ("-shared", "-z", "noexecstack")


def system_linker() -> list[str] | None:
    """The command of the system's linker, if it has one."""
    if sys.platform == "win32":
        return None
    if sys.platform == "darwin":
        # Without the developer tools, `cc` is a stub that opens a dialogue.
        if subprocess.run(["/usr/bin/xcode-select", "-p"], capture_output=True).returncode:
            return None
        machine = os.uname().machine
        return ["/usr/bin/cc", "-dynamiclib", "-arch", machine, "-mmacosx-version-min=11.0"]
    if shutil.which("ld") is None:
        return None
    return ["ld", *_ELF_OPTIONS]


def find_linker() -> list[str]:
    """The linker's command, without the library and the object files."""
    if command := system_linker():
        return command
    if find_spec("ziglang") is None:
        raise KernelError("building the kernel needs a linker: pip install ziglang")
    zig = [sys.executable, "-m", "ziglang"]
    if sys.platform == "win32":
        return [*zig, "lld-link", *_windows_options()]
    if sys.platform == "darwin":
        return [*zig, "cc", "-shared", "-target", f"{architecture()}-macos.11.0"]
    return [*zig, "ld.lld", *_ELF_OPTIONS]


def _windows_options() -> list[str]:
    """The code takes memset and the probe for large stack frames from DLLs of the system."""
    system = os.path.join(os.environ["SYSTEMROOT"], "System32")
    libraries = [os.path.join(system, name) for name in ("ucrtbase.dll", "ntdll.dll")]
    return ["-lldmingw", "-dll", "-noentry", "-alternatename:___chkstk_ms=__chkstk", *libraries]


def link(command: list[str], objects: list[Path], library: Path) -> None:
    """Write the library. Its folder must be a scratch folder, since Zig leaves other files."""
    scratch = str(library.parent)
    output = [f"-out:{library.name}"] if sys.platform == "win32" else ["-o", library.name]
    done = subprocess.run(
        [*command, *output, *objects],
        cwd=scratch,
        env=os.environ | {"ZIG_GLOBAL_CACHE_DIR": scratch, "ZIG_LOCAL_CACHE_DIR": scratch},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        raise KernelError(f"linking the kernel failed: {done.stderr.strip()}")
