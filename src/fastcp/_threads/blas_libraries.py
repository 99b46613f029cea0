"""Finding the BLAS that NumPy calls, and the functions that set its number of threads."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np


class Library(NamedTuple):
    """One BLAS. Its own functions are used, since threadpoolctl's may obey only one thread."""

    # The limit in force in this thread. Below 1 means that there is none.
    limit: Callable[[], int]
    # Sets the limit, and returns what to pass to undo that. None if it cannot be set.
    swap: Callable[[int], int] | None = None
    per_thread: bool = False
    architecture: str = ""


def find_libraries() -> list[Library]:
    """NumPy's BLAS. Only if that cannot be told from others, all that are loaded.

    Another package's BLAS may have read other settings, and says nothing about our products.
    """
    for path in _numpy_binaries():
        with suppress(OSError):
            if library := _recognise(ctypes.CDLL(path)):
                return [library]
    # There it is Accelerate, which has no count of threads.
    return [] if sys.platform == "darwin" else _loaded_libraries()


def _numpy_binaries() -> list[str]:
    if sys.platform == "win32":
        folder = os.path.dirname(np.__file__) + ".libs"
        names = os.listdir(folder) if os.path.isdir(folder) else []
        return [os.path.join(folder, name) for name in names if "openblas" in name]
    # Looking up a symbol in an extension also searches the libraries that it links to.
    modules = (sys.modules.get(f"numpy.{core}._multiarray_umath") for core in ("_core", "core"))
    paths = (getattr(module, "__file__", None) for module in modules if module is not None)
    return [path for path in paths if path and not path.endswith(".py")]


def _loaded_libraries() -> list[Library]:
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    known = [library for each in found if (library := _recognise(each.dynlib))]
    return known or [Library(each.get_num_threads) for each in found if each.num_threads]


def _recognise(binary: Any) -> Library | None:
    if hasattr(binary, "flexiblas_get_num_threads"):
        # It has the others' symbols too, but only passes calls on to one of them.
        return None
    return _openblas(binary) or _mkl(binary) or _blis(binary)


def _openblas(binary: Any) -> Library | None:
    names = (f"{a}openblas_{{}}{b}" for a in ("scipy_", "") for b in ("64_", "", "_64"))
    name = next((name for name in names if hasattr(binary, name.format("get_parallel"))), None)
    if name is None:
        return None
    get, put, parallel, core = (
        getattr(binary, name.format(job))
        for job in ("get_num_threads", "set_num_threads", "get_parallel", "get_corename")
    )
    core.restype = ctypes.c_char_p
    layer, architecture = ("none", "pthreads", "openmp")[parallel()], core().decode()
    if layer == "pthreads":
        return Library(get, _swapper(get, put), False, architecture)
    if layer == "openmp" and hasattr(binary, "omp_set_num_threads"):
        get, put = binary.omp_get_max_threads, binary.omp_set_num_threads
        return Library(get, _swapper(get, put), True, architecture)
    return Library(get)


def _mkl(binary: Any) -> Library | None:
    if not hasattr(binary, "MKL_Set_Num_Threads_Local"):
        return None
    return Library(binary.MKL_Get_Max_Threads, binary.MKL_Set_Num_Threads_Local, True)


def _blis(binary: Any) -> Library | None:
    if not hasattr(binary, "bli_thread_set_num_threads"):
        return None
    get, put = binary.bli_thread_get_num_threads, binary.bli_thread_set_num_threads
    put.argtypes = [ctypes.c_ssize_t]
    swap = _swapper(get, put)
    return Library(get, swap, _is_per_thread(get, swap))


def _swapper(get: Callable[[], int], put: Callable[[int], object]) -> Callable[[int], int]:
    def swap(count: int) -> int:
        if (before := get()) != count:
            put(count)
        return before

    return swap


def _is_per_thread(get: Callable[[], int], swap: Callable[[int], int]) -> bool:
    """Found by trial, since it differs between builds of BLIS."""
    before = get()
    other = threading.Thread(target=swap, args=(2 if before == 1 else 1,))
    with suppress(RuntimeError):
        other.start()
        other.join()
    return swap(before) == before
