"""The bound on the memory that a pass over a stored tensor may use."""

from __future__ import annotations

from contextlib import AbstractContextManager

from .._utils.settings import Change, Setting
from .._utils.validate import check_integer

workspace_bytes = Setting("fastcp_workspace", 256 * 2**20)


def use_workspace(n_bytes: int) -> AbstractContextManager[None]:
    """Bound the workspace for tensors that are read in blocks.

    The bound concerns tensors on disk or on Dask, large integer arrays, and the copy that a fit
    makes of a tensor with missing entries. The factors come on top, and a stored chunk is always
    read whole.

    As a plain statement, the bound holds from then on in all threads. In a ``with`` statement it
    holds inside the block, in this thread.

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
    n_bytes = check_integer("n_bytes", n_bytes, 2**20)
    return Change(workspace_bytes, n_bytes, value_in_block=n_bytes)
