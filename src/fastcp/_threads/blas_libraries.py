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
    """One BLAS, with the functions that read and set its limit on threads.

    These are the library's own functions, since threadpoolctl's may act on the calling thread only.
    """

    # Returns the limit in force in this thread. A value below 1 means that there is none.
    limit: Callable[[], int]
    # Sets the limit, and returns what to pass to undo that. None if the limit cannot be set.
    swap: Callable[[int], int] | None = None
    # Whether `swap` acts on the calling thread only, and not on the whole process.
    per_thread: bool = False
    # The name of the CPU kernels that OpenBLAS has chosen.
    architecture: str = ""


def find_libraries() -> list[Library]:
    """The BLAS that NumPy calls or, if that cannot be identified, every BLAS that is loaded.

    Another package's BLAS may have read other settings, and says nothing about our products.
    """
    for path in _numpy_binaries():
        with suppress(OSError):
            library = _recognise(ctypes.CDLL(path))
            if library is not None:
                return [library]
    if sys.platform == "darwin":
        # An unrecognised BLAS on macOS is Accelerate, which has no limit to read or set.
        return []
    return _loaded_libraries()


def _numpy_binaries() -> list[str]:
    """The paths of the shared libraries through which the symbols of NumPy's BLAS can be found."""
    if sys.platform == "win32":
        folder = os.path.dirname(np.__file__) + ".libs"
        names = os.listdir(folder) if os.path.isdir(folder) else []
        return [os.path.join(folder, name) for name in names if "openblas" in name]
    # Looking up a symbol in an extension also searches the libraries that it links to.
    modules = (sys.modules.get(f"numpy.{core}._multiarray_umath") for core in ("_core", "core"))
    paths = (getattr(module, "__file__", None) for module in modules if module is not None)
    return [path for path in paths if path and not path.endswith(".py")]


def _loaded_libraries() -> list[Library]:
    """Every loaded BLAS that is recognised or, if none is, those whose limit can be read."""
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    recognised = [_recognise(controller.dynlib) for controller in found]
    known = [library for library in recognised if library is not None]
    if known:
        return known
    return [Library(controller.get_num_threads) for controller in found if controller.num_threads]


def _recognise(binary: Any) -> Library | None:
    """The `Library` for a loaded binary of OpenBLAS, MKL or BLIS, or None for any other."""
    if hasattr(binary, "flexiblas_get_num_threads"):
        # FlexiBLAS exports the symbols of the other libraries, but only forwards calls to one.
        return None
    return _openblas(binary) or _mkl(binary) or _blis(binary)


def _openblas(binary: Any) -> Library | None:
    template = _openblas_name_template(binary)
    if template is None:
        return None
    get_limit = getattr(binary, template.format("get_num_threads"))
    set_limit = getattr(binary, template.format("set_num_threads"))
    get_parallel = getattr(binary, template.format("get_parallel"))
    get_corename = getattr(binary, template.format("get_corename"))
    get_corename.restype = ctypes.c_char_p
    threading_layer = ("none", "pthreads", "openmp")[get_parallel()]
    architecture = get_corename().decode()
    if threading_layer == "pthreads":
        swap = _swapper(get_limit, set_limit)
        return Library(get_limit, swap, per_thread=False, architecture=architecture)
    if threading_layer == "openmp" and hasattr(binary, "omp_set_num_threads"):
        get_limit = binary.omp_get_max_threads
        swap = _swapper(get_limit, binary.omp_set_num_threads)
        return Library(get_limit, swap, per_thread=True, architecture=architecture)
    return Library(get_limit)


def _openblas_name_template(binary: Any) -> str | None:
    """The format string for the names of OpenBLAS's functions, whose affixes differ by build."""
    for prefix in ("scipy_", ""):
        for suffix in ("64_", "", "_64"):
            template = prefix + "openblas_{}" + suffix
            if hasattr(binary, template.format("get_parallel")):
                return template
    return None


def _mkl(binary: Any) -> Library | None:
    if not hasattr(binary, "MKL_Set_Num_Threads_Local"):
        return None
    return Library(binary.MKL_Get_Max_Threads, binary.MKL_Set_Num_Threads_Local, per_thread=True)


def _blis(binary: Any) -> Library | None:
    if not hasattr(binary, "bli_thread_set_num_threads"):
        return None
    get_limit = binary.bli_thread_get_num_threads
    set_limit = binary.bli_thread_set_num_threads
    set_limit.argtypes = [ctypes.c_ssize_t]
    swap = _swapper(get_limit, set_limit)
    return Library(get_limit, swap, _is_per_thread(get_limit, swap))


def _swapper(
    get_limit: Callable[[], int], set_limit: Callable[[int], object]
) -> Callable[[int], int]:
    """A function that sets the limit and returns the previous one."""

    def swap(count: int) -> int:
        before = get_limit()
        if before != count:
            set_limit(count)
        return before

    return swap


def _is_per_thread(get_limit: Callable[[], int], swap: Callable[[int], int]) -> bool:
    """Whether a limit that another thread sets leaves this thread's limit as it was.

    This is found by trial, since it differs between builds of BLIS.
    """
    before = get_limit()
    other = threading.Thread(target=swap, args=(2 if before == 1 else 1,))
    with suppress(RuntimeError):
        other.start()
        other.join()
    return swap(before) == before
