"""Which kernel does a job: the user's wish, or for "auto" the faster one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Literal, Protocol

from .._types import Array
from .._validate import check_choice
from . import blas

# A job below both of these sits in cache, where BLAS does as well: it never repays loading Numba.
_JIT_MIN_ENTRIES = 2**20
_JIT_MIN_MULTIPLICATIONS = 2**24
# Above this rank the cost of packing the tensor no longer holds BLAS back.
_JIT_MAX_RANK = 128
_JIT_MIN_COLUMNS = 8

_requested: ContextVar[str] = ContextVar("fastcp_kernel", default="auto")


class Kernel(Protocol):
    """One thread's products with a stack of J × K matrices whose rows are contiguous.

    With `left` (R × J), left_out[:, p] = left @ stack[p]. With `right` (R × K) and a stack
    of one, right_out = right @ stack[0].T, and the sum of squares is returned on request.
    """

    def __call__(
        self,
        stack: Array,
        left: Array | None,
        left_out: Array | None,
        right: Array | None,
        right_out: Array | None,
        squares: bool,
    ) -> float: ...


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
    return _request(name)


@contextmanager
def _request(name: str) -> Iterator[None]:
    token = _requested.set(name)
    try:
        yield
    finally:
        _requested.reset(token)


def policy_for(entries: int) -> str:
    """The kernel policy for a tensor of this size: the user's, or for "auto" perhaps "small".

    It depends on the job alone, not on what is loaded, so equal calls give equal bits.
    """
    name = _requested.get()
    return "small" if name == "auto" and entries < _JIT_MIN_ENTRIES else name


def kernel_for(policy: str, stack: Array, rank: int) -> Kernel:
    """The kernel that takes one product under a policy."""
    if policy == "small" and stack.size * rank >= _JIT_MIN_MULTIPLICATIONS:
        policy = "auto"
    suits = policy == "numba" or (rank <= _JIT_MAX_RANK and stack.shape[2] >= _JIT_MIN_COLUMNS)
    return _load_jit() if suits and stack.dtype.kind == "f" and uses_jit(policy) else blas.products


def uses_jit(policy: str) -> bool:
    return policy == "numba" or (policy == "auto" and _jit_is_available())


@cache
def _load_jit() -> Kernel:
    try:
        import numba
    except ImportError as error:
        raise ImportError(f"the 'numba' kernel needs Numba: pip install numba ({error})") from error
    if numba.config.DISABLE_JIT:
        raise ImportError("the 'numba' kernel cannot run while NUMBA_DISABLE_JIT is set")
    from . import jit

    return jit.products


@cache
def _jit_is_available() -> bool:
    try:
        _load_jit()
    except ImportError:
        return False
    return True
