"""The CPU that code is built for, which Numba's variables can change. This imports llvmlite."""

from __future__ import annotations

import os
from typing import Any

import llvmlite
from llvmlite import binding

binding.initialize_native_target()
binding.initialize_native_asmprinter()


def _host_features() -> Any:
    try:
        return binding.get_host_cpu_features()
    except RuntimeError:
        return binding.targets.FeatureMap()


def _features(cpu: str) -> str:
    if (chosen := os.environ.get("NUMBA_CPU_FEATURES")) is not None or cpu == "generic":
        return chosen or ""
    features = _host_features()
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features.update({name: False for name in features if name.startswith("avx")})
    return features.flatten()


TRIPLE = binding.get_process_triple()
CPU = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
FEATURES = _features(os.environ.get("NUMBA_CPU_NAME", ""))
# Code is loaded only under the description that it was built for. The last figure is the size
# of the header of a Python object, after which compiled code finds the fields of an array.
DESCRIPTION = f"{TRIPLE} {CPU} {FEATURES} llvmlite {llvmlite.__version__} {object.__basicsize__}"


def _vector_shape() -> tuple[int, int]:
    """Bytes in a vector register, and how many of them there are."""
    enabled = set(FEATURES.split(","))
    if "+avx512f" in enabled:
        return 64, 32
    if "+avx" in enabled:
        return 32, 16
    return 16, 16 if TRIPLE.startswith("x86") else 32


VECTOR_BYTES, REGISTERS = _vector_shape()


def lacking_features() -> list[str]:
    """Those that are asked for, and that this CPU is known not to have."""
    host, asked = _host_features(), FEATURES.split(",")
    return [name[1:] for name in asked if name.startswith("+") and not host.get(name[1:], True)]


def target_machine() -> Any:
    target = binding.Target.from_triple(TRIPLE)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        cpu=CPU, features=FEATURES, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )
