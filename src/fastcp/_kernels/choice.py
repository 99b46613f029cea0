"""Which kernel does a job: the user's wish, or for "auto" the faster one."""

from __future__ import annotations

from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np

from .._context import set_within
from .._validate import check_choice
from .._warnings import warn
from . import blas
from .kernel import Kernel

# A smaller tensor sits in cache, where BLAS does as well, and so does not load Numba.
_JIT_MIN_ENTRIES = 2**19
# Unless its rank is high: this is for entries² · rank, since size counts for more than rank.
_JIT_MIN_WORK = 2**39
# Above this rank the cost of packing the tensor no longer holds BLAS back.
_JIT_MAX_RANK = 128

_requested: ContextVar[str] = ContextVar("fastcp_kernel", default="auto")


def use_kernel(name: Literal["auto", "blas", "numba"]) -> AbstractContextManager[None]:
    """Choose the kernel for the calls inside a ``with`` block, in this thread.

    Parameters
    ----------
    name : {"auto", "blas", "numba"}
        "auto", the default, takes the faster one for each job and leaves Numba unloaded
        for small tensors. Complex data run on BLAS whatever the choice.

    Examples
    --------
    >>> import fastcp
    >>> with fastcp.use_kernel("blas"):
    ...     fastcp.mttkrp([[1, 2], [3, 4]], [[1, 1], [1, 1]], 0).ravel()
    array([3., 7.])
    """
    check_choice("the kernel's name", name, ("auto", "blas", "numba"))
    if name == "numba":
        _load_jit()
    return set_within(_requested, name)


def policy_for(entries: int) -> str:
    """The kernel policy for a tensor of this size: the user's, or for "auto" perhaps "small".

    It depends on the job alone, not on what is loaded, so equal calls give equal bits.
    """
    name = _requested.get()
    return "small" if name == "auto" and entries < _JIT_MIN_ENTRIES else name


def kernel_for(policy: str, dtype: np.dtype[Any], entries: int, rank: int) -> Kernel:
    """The kernel that takes one product under a policy."""
    if policy == "small" and entries**2 * rank >= _JIT_MIN_WORK:
        policy = "auto"
    suits = policy == "numba" or rank <= _JIT_MAX_RANK
    return _load_jit() if suits and uses_jit(policy, dtype) else blas


def expects_jit(policy: str, dtype: np.dtype[Any], rank: int) -> bool:
    """Whether large products will probably be compiled ones. This does not load Numba."""
    compiled = policy == "numba" or (policy == "auto" and rank <= _JIT_MAX_RANK and _has_numba())
    return compiled and dtype.kind == "f"


def uses_jit(policy: str, dtype: np.dtype[Any]) -> bool:
    return dtype.kind == "f" and (policy == "numba" or (policy == "auto" and _jit_works(dtype)))


@cache
def _has_numba() -> bool:
    return find_spec("numba") is not None


@cache
def _load_jit() -> Any:
    try:
        import numba
    except ImportError as error:
        raise ImportError(f"the 'numba' kernel needs Numba: pip install numba ({error})") from error
    if numba.config.DISABLE_JIT:
        raise ImportError("the 'numba' kernel cannot run while NUMBA_DISABLE_JIT is set")
    from . import jit

    return jit


@cache
def _jit_works(dtype: np.dtype[Any]) -> bool:
    try:
        _load_jit().compiled(dtype)
    except ImportError:
        return False
    except Exception as error:
        # The kernel uses parts of Numba that a new release may change.
        warn(f"using BLAS, since the 'numba' kernel cannot be built: {error!r}", UserWarning)
        return False
    return True
