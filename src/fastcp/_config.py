"""The report on an install, which a user can paste into a bug report."""

from __future__ import annotations

import platform
import sys

import numpy as np

from ._kernels.choice import ALWAYS_COMPILED, requested_policy
from ._kernels.compiled.toolchain import loader
from ._storage.workspace import workspace_bytes
from ._threads.cores import core_count
from ._threads.counts import thread_count


def show_config() -> None:
    """Print the version, the kernel in use, the BLAS and the number of threads.

    If there is no compiled kernel, the report says why, and how to get one.

    Examples
    --------
    >>> import fastcp
    >>> fastcp.show_config()  # doctest: +ELLIPSIS
    fastcp:    ...
    kernel:    ...
    """
    lines = {
        "fastcp": sys.modules[__package__].__version__,
        "Python": f"{platform.python_version()} on {sys.platform}, NumPy {np.__version__}",
        "kernel": _describe_kernel(),
        "BLAS": _describe_blas(),
        "threads": f"{thread_count()} (usable cores: {core_count()})",
        "workspace": f"{workspace_bytes.get() / 2**20:g} MiB",
    }
    for subject, text in lines.items():
        print(f"{subject + ':':<10} {text}")


def _describe_kernel() -> str:
    policy = requested_policy()
    if policy == "blas":
        return "BLAS, as chosen by use_kernel"
    if not loader.load_kernel():
        return f"BLAS, since {loader.state.reason}"
    description = f"compiled for {loader.current_target().name}"
    if policy == ALWAYS_COMPILED:
        description += ", for all products as chosen by use_kernel"
    return f"{description} ({loader.state.library})"


def _describe_blas() -> str:
    """The BLAS libraries in this process, or else the one that NumPy was built with."""
    from threadpoolctl import threadpool_info

    descriptions = []
    for library in threadpool_info():
        if library["user_api"] == "blas":
            words = [library["internal_api"], library["version"], library.get("architecture")]
            name = " ".join(filter(None, words))
            descriptions.append(f"{name} (threads: {library['num_threads']})")
    if descriptions:
        return "; ".join(descriptions)
    build = np.show_config(mode="dicts").get("Build Dependencies", {})
    return str(build.get("blas", {}).get("name", "unknown"))
