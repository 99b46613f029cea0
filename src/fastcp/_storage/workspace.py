"""The bound on the memory that a pass over a stored tensor may use."""

from __future__ import annotations

from contextlib import AbstractContextManager
from contextvars import ContextVar

from .._utils.context import set_within
from .._utils.validate import check_integer

workspace_bytes: ContextVar[int] = ContextVar("fastcp_workspace", default=256 * 2**20)


def use_workspace(n_bytes: int) -> AbstractContextManager[None]:
    """Bound the workspace for tensors that are read in blocks, inside a ``with`` block.

    This concerns tensors on disk or on Dask, large integer arrays, and the copy that a fit makes
    of a tensor with missing entries. The factors come on
    top, and a stored chunk is always read whole.

    Parameters
    ----------
    n_bytes : int
        At least 1 MiB. The default is 256 MiB.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> with fastcp.use_workspace(64 * 2**20):
    ...     fit = fastcp.cp_als(np.ones((4, 5, 6), np.uint8), 1)
    """
    return set_within(workspace_bytes, check_integer("n_bytes", n_bytes, 2**20))
