"""The choice between the BLAS kernel and the compiled kernel.

The user's setting is called the policy. Under "blas" no compiled code runs. Under "auto" each
product goes to the kernel that is faster for its size and rank, and under `ALWAYS_COMPILED` to
the compiled one.
"""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Literal

import numpy as np

from .._utils.settings import Change, Setting
from .._utils.types import Array
from .._utils.validate import check_choice
from . import blas
from .compiled.toolchain import load_kernel, require_kernel
from .cuts import Kernel

# Up to this many multiplications, BLAS finishes a product before a compiled call has been set up.
_MIN_COMPILED_WORK = 2**17
# The highest rank at which the compiled kernel beats BLAS, by the bytes in a vector register. BLAS
# first packs the tensor into its own layout, and a higher rank repays that copy. The figure for
# 16 bytes is a cautious guess for ARM, and lower on macOS, whose BLAS has a matrix unit.
_MAX_COMPILED_RANK = {64: 128, 32: 128, 16: 4 if sys.platform == "darwin" else 8}
_DOUBLE = np.dtype(float)

# The policy under which every real product is compiled. Its value is the name that released
# versions put in their pickles.
ALWAYS_COMPILED = "numba"

_requested = Setting("fastcp_kernel", "auto")


def use_kernel(name: Literal["auto", "blas", "compiled", "numba"]) -> AbstractContextManager[None]:
    """Choose the kernel, the code that does the innermost arithmetic.

    As a plain statement, the choice holds from then on in all threads. In a ``with`` statement it
    holds inside the block, in this thread.

    Parameters
    ----------
    name : {"auto", "blas", "compiled"}
        "auto", the default, uses the compiled kernel if the install has one, and leaves to BLAS
        the products at which BLAS is faster. "blas" uses no compiled code. "compiled" first builds
        the kernel if there is none, which needs Numba and about a minute. As a plain statement it
        then acts as "auto", and inside a block even the products at which BLAS is faster run
        compiled. "numba" is another name for "compiled". Complex data run on BLAS whatever the
        choice.

    Raises
    ------
    ImportError
        If the kernel must be built, and Numba is not installed.
    RuntimeError
        If the kernel cannot be built or run for another reason.

    See Also
    --------
    show_config : Tells which kernel is in use.

    Examples
    --------
    >>> import fastcp
    >>> with fastcp.use_kernel("blas"):
    ...     fastcp.mttkrp([[1, 2], [3, 4]], [[1, 1], [1, 1]], 0).ravel()
    array([3., 7.])
    """
    check_choice("the kernel's name", name, ("auto", "blas", "compiled", "numba"))
    if name in ("auto", "blas"):
        return Change(_requested, name, value_in_block=name)
    require_kernel()
    # A program that only makes sure of the kernel must not lose BLAS where BLAS is faster.
    return Change(_requested, "auto", value_in_block=ALWAYS_COMPILED)


def requested_policy() -> str:
    """The user's choice, whether or not there is a compiled kernel."""
    return _requested.get()


def current_policy() -> str:
    """The user's choice, except that "auto" is "blas" if there is no compiled kernel."""
    policy = _requested.get()
    if policy == "auto" and not load_kernel():
        return "blas"
    return policy


def kernel_for(policy: str, dtype: np.dtype[Any], entries: int, rank: int) -> Kernel:
    """The kernel for one product. No timing enters the choice, so results are reproducible."""
    if takes_product(policy, dtype, entries, rank):
        return compiled_products()
    return blas


def takes_product(policy: str, dtype: np.dtype[Any], entries: int, rank: int) -> bool:
    """Whether the compiled kernel computes a product over this many entries of the tensor."""
    if not uses_compiled(policy, dtype):
        return False
    if policy == ALWAYS_COMPILED:
        return True
    return entries * max(rank, 4) > _MIN_COMPILED_WORK and rank <= _max_compiled_rank()


def takes_all_modes(policy: str, values: Array, rank: int) -> bool:
    """Whether the compiled kernel may compute a block's products for all modes in one call."""
    flags = values.flags
    is_dense_double = values.dtype == _DOUBLE and flags.c_contiguous and flags.aligned
    if not (is_dense_double and uses_compiled(policy, _DOUBLE)):
        return False
    return policy == ALWAYS_COMPILED or rank <= _max_compiled_rank()


def uses_compiled(policy: str, dtype: np.dtype[Any]) -> bool:
    """Whether compiled code serves this dtype in this process.

    The policy alone does not tell, because a Dask worker may lack the kernel that its client has.
    """
    return policy != "blas" and dtype.kind == "f" and load_kernel()


@cache
def compiled_products() -> Any:
    """The module `compiled.products`, which is imported on first use."""
    from .compiled import products

    return products


@cache
def compiled_all_modes() -> Any:
    """The function `compiled.all_modes.all_modes`, which is imported on first use."""
    from .compiled.all_modes import all_modes

    return all_modes


@cache
def _max_compiled_rank() -> int:
    from .compiled.target import VECTOR_BYTES

    return _MAX_COMPILED_RANK[VECTOR_BYTES]
