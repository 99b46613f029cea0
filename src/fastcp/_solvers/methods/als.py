"""Alternating least squares, (2.14), and its non-negative form HALS."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, Unpack

from ..._model.result import CPResult
from ..._utils.validate import check_flag, check_mode_order
from ..driver.entry import run_solver
from ..driver.fitting import Method
from ..driver.options import Options, with_shared_options
from ..steps.least_squares import als_stepper


@with_shared_options()
def cp_als(
    Y: Any,
    rank: int,
    *,
    accelerate: bool = True,
    mode_order: Literal["natural", "pivot"] = "natural",
    **options: Unpack[Options],
) -> CPResult:
    """Fit a CP model by alternating least squares.

    Parameters
    ----------
    {shared}
    accelerate : bool
        Extrapolate between updates, which often saves most sweeps. False is plain ALS.
    mode_order : {"natural", "pivot"}
        Update modes 0 to N − 1, as TensorLy and pyttb do, or from the split outwards.

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (6, 7, 8)]).to_tensor()
    >>> fit = fastcp.cp_als(Y, 2)
    >>> fit.converged, fit.rel_error < 1e-6
    (True, True)
    """
    accelerate = check_flag("accelerate", accelerate)
    check_mode_order(mode_order)
    stepper = partial(als_stepper, accelerate=accelerate, mode_order=mode_order)
    description = "extrapolated ALS" if accelerate else "ALS"
    return run_solver(Method("cp_als", description, stepper), Y, rank, options)
