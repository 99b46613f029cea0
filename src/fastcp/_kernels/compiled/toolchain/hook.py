"""The hook by which Hatchling builds the kernel, for a wheel or for an editable install.

A build that fails leaves a package that runs on BLAS, and a note of the reason for `show_config`.
FASTCP_SKIP_KERNEL=1 skips the build, and FASTCP_REQUIRE_KERNEL=1 makes its failure an error.
"""

import os
import sys
import sysconfig
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging import tags

# Hatchling runs this file as a script, before the package is installed.
sys.path.insert(0, str(Path(__file__).absolute().parents[4]))

from fastcp._kernels.compiled.toolchain import files
from fastcp._kernels.compiled.toolchain.build import build_libraries
from fastcp._kernels.compiled.toolchain.linker import system_linker
from fastcp._kernels.compiled.toolchain.targets import KernelError, architecture, package_targets

_FOLDER_IN_WHEEL = "fastcp/_kernels/compiled/built"

# An installer gives up if it cannot install a build requirement. So the hook asks only for releases
# of Numba that are known to have wheels: on these platforms, up to these versions of Python.
_NUMBA = "numba>=0.60,<0.69"
_NUMBA_WHEELS = {
    "manylinux_2_28_x86_64": (_NUMBA, (3, 15)),
    "manylinux_2_28_aarch64": (_NUMBA, (3, 15)),
    "win_amd64": (_NUMBA, (3, 15)),
    "macosx_12_0_arm64": (_NUMBA, (3, 15)),
    "macosx_11_0_x86_64": ("numba>=0.60,<0.63", (3, 13)),
}


class KernelHook(BuildHookInterface):
    def dependencies(self) -> list[str]:
        """What the installer must add to the build environment."""
        if _is_set("FASTCP_SKIP_KERNEL"):
            return []
        numba = _numba_requirement()
        if numba is None:
            if not _is_set("FASTCP_REQUIRE_KERNEL"):
                return []
            # A release that is newer than this file may support the platform.
            numba = "numba"
        if system_linker() is None:
            return [numba, "ziglang>=0.14,<0.18"]
        return [numba]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Build the libraries, and add them or the note of their failure to the package."""
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        scratch = Path(self._scratch.name)
        is_editable = version == "editable"
        # An editable install reads the checkout, and a wheel gets only the files named here.
        note = (files.PACKAGE_FOLDER if is_editable else scratch) / files.FAILURE_NOTE

        try:
            shipped = _build(files.build_folder() or scratch)
        except Exception as error:
            if _is_set("FASTCP_REQUIRE_KERNEL"):
                raise
            self.app.display_warning(f"fastcp will run on BLAS, without its kernel: {error}")
            shipped = _write_note(note, str(error))
        else:
            with suppress(OSError):
                note.unlink()
            build_data["pure_python"] = False
            build_data["tag"] = _wheel_tag()

        if not is_editable:
            for file in shipped:
                build_data["force_include"][str(file)] = f"{_FOLDER_IN_WHEEL}/{file.name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()


def _build(folder: Path) -> list[Path]:
    if _is_set("FASTCP_SKIP_KERNEL"):
        raise KernelError("FASTCP_SKIP_KERNEL was set")
    if find_spec("numba") is None and _numba_requirement() is None:
        python = f"Python {sys.version_info[0]}.{sys.version_info[1]}"
        raise KernelError(f"Numba was not known to support {python} on this platform")
    return build_libraries(package_targets(), folder)


def _write_note(note: Path, reason: str) -> list[Path]:
    """The note in a list, which is empty if the checkout is read-only."""
    try:
        note.parent.mkdir(exist_ok=True)
        note.write_text(reason, "utf-8")
    except OSError:
        return []
    return [note]


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() not in ("", "0", "false", "no")


def _numba_requirement() -> str | None:
    """A requirement that a wheel of Numba meets here, or None if none is known."""
    if sys.implementation.name != "cpython" or _is_free_threaded():
        return None
    platforms = set(tags.platform_tags())
    for platform, (requirement, newest_python) in _NUMBA_WHEELS.items():
        if platform in platforms and sys.version_info[:2] <= newest_python:
            return requirement
    return None


def _is_free_threaded() -> bool:
    return bool(sysconfig.get_config_var("Py_GIL_DISABLED"))


def _wheel_tag() -> str:
    """The interpreters and the platform on which the libraries can be loaded."""
    if sys.platform == "darwin":
        platform = f"macosx_11_0_{architecture().replace('aarch64', 'arm64')}"
    else:
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
    if _is_free_threaded():
        own = next(iter(tags.sys_tags()))
        return f"{own.interpreter}-{own.abi}-{platform}"
    # Of Python, the code knows only the size of an object's header, which the stable ABI fixes.
    return f"cp311-abi3-{platform}"
