"""`cp`, the solver that chooses its own route."""

from __future__ import annotations

from typing import Any, Unpack

from ..._model.result import CPResult
from ..driver.entry import run_solver
from ..driver.options import Options, with_shared_options
from .route import cp_method


@with_shared_options(n_starts=None, ridge=None)
def cp(Y: Any, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by the route that suits the data: the one to call unless you have a reason.

    Where it pays, `Y` is compressed and many starts are tried on the small core. The fit
    always ends on the full tensor. If it grows where data are missing, it is made again with a
    ridge, unless `ridge` is given. ``result.route`` tells what was done, and
    ``result.n_agreeing`` how many starts found the same components. By default the number
    of starts is chosen as the search goes, and is 1 if `init` is a model. `tol`, `max_iter`
    and `callback` concern the sweeps on the full tensor.

    Parameters
    ----------
    {shared}

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (30, 40, 50)]).to_tensor()
    >>> fit = fastcp.cp(Y, 2)
    >>> fit.rel_error < 1e-10, fit.n_agreeing > 1
    (True, True)
    """
    return run_solver(cp_method(), Y, rank, {"n_starts": None, "ridge": None, **options})
