"""The instruction sets that the kernel is built for, and which of them this CPU can run."""

from __future__ import annotations

import importlib
import os
import sys
from typing import NamedTuple


class KernelError(RuntimeError):
    """The compiled kernel cannot be built or run here."""


class Target(NamedTuple):
    """An instruction set. Each has a shared library of its own."""

    name: str
    architecture: str
    vector_bytes: int
    registers: int
    llvm_cpu: str
    llvm_features: str
    # The features that the code may use, by their names in NumPy.
    cpu_flags: tuple[str, ...]


_AVX2_FLAGS = ("AVX2", "FMA3", "F16C", "BMI", "BMI2", "LZCNT", "MOVBE", "X86_V3")
_AVX512_FLAGS = (*_AVX2_FLAGS, "AVX512_SKX", "X86_V4")

AVX512 = Target("avx512", "x86_64", 64, 32, "x86-64-v4", "+avx512f", _AVX512_FLAGS)
AVX2 = Target("avx2", "x86_64", 32, 16, "x86-64-v3", "+avx2", _AVX2_FLAGS)
SSE2 = Target("sse2", "x86_64", 16, 16, "x86-64", "+sse2", ())
NEON = Target("neon", "aarch64", 16, 32, "generic", "+neon", ())
# The faster of two targets comes first.
TARGETS = (AVX512, AVX2, SSE2, NEON)


def allowed_targets() -> list[Target]:
    """The targets of this interpreter's architecture that FASTCP_TARGETS allows, fastest first."""
    if sys.implementation.name != "cpython" or sys.maxsize < 2**32:
        raise KernelError("the kernel needs a 64-bit CPython")
    targets = [target for target in TARGETS if target.architecture == architecture()]
    if not targets:
        raise KernelError(f"the kernel needs an x86-64 or ARM processor, not {architecture()}")

    requested = _requested_names()
    if not requested:
        return targets
    if requested == ["none"]:
        raise KernelError("FASTCP_TARGETS is 'none'")
    valid = [target.name for target in targets]
    for name in requested:
        if name not in valid:
            raise KernelError(
                f"FASTCP_TARGETS must be 'none' or a list from {', '.join(valid)}, got {name!r}"
            )
    return [target for target in targets if target.name in requested]


def package_targets() -> list[Target]:
    """The targets that a build of the package holds.

    These are the fastest one for this CPU and, on x86-64, AVX2, which nearly every other CPU runs.
    """
    allowed = allowed_targets()
    if _requested_names():
        return allowed
    fastest = next(filter(suits_cpu, allowed))
    return [target for target in allowed if target in (fastest, AVX2)]


def suits_cpu(target: Target) -> bool:
    """Whether this CPU and its operating system can run the target's instructions."""
    # Importing NumPy imports the module below, under the name that its release gives it.
    importlib.import_module("numpy")
    modules = sys.modules
    core = modules.get("numpy._core._multiarray_umath") or modules["numpy.core._multiarray_umath"]
    # NumPy has asked the CPU already. Its old releases do not report the minor features, which
    # every CPU with the major ones has.
    features = core.__cpu_features__
    return all(features.get(flag, True) for flag in target.cpu_flags)


def architecture() -> str:
    """That of this interpreter, which differs from the machine's under emulation."""
    if sys.platform == "win32":
        # There `platform.machine` describes the hardware, and starts a process to do so.
        return "x86_64" if "AMD64" in sys.version else "Windows on ARM"
    machine = os.uname().machine
    return {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)


def llvm_triple(target: Target) -> str:
    """LLVM's name for the target with this system's calling convention and object format."""
    if sys.platform == "win32":
        return f"{target.architecture}-w64-windows-gnu"
    if sys.platform == "darwin":
        return f"{target.architecture.replace('aarch64', 'arm64')}-apple-macosx11.0.0"
    return f"{target.architecture}-unknown-linux-gnu"


def _requested_names() -> list[str]:
    return os.environ.get("FASTCP_TARGETS", "").lower().replace(",", " ").split()
