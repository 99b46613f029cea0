"""`cp_lbfgs`, the quasi-Newton solver. `_steps/lbfgs.py` takes its steps."""

from __future__ import annotations

from typing import Unpack

from .._fit.entry import run_solver
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._model.result import CPResult
from .._steps.lbfgs import COPIES, lbfgs_for_loss, lbfgs_stepper
from .._utils.types import TensorLike


@with_shared_options()
def cp_lbfgs(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by a quasi-Newton method on all factors at once.

    It minimises the `loss` over the observed entries, plus any penalties. The inverse Hessian
    is estimated from the last ten steps (L-BFGS), beginning with the blocks that ALS solves with.

    Parameters
    ----------
    Y : array_like
        A tensor of order 2 or more: dense or sparse, in memory, on disk or on Dask. NaN and
        masked entries are missing. It is never changed.
    rank : int
        The number of components.
    init : {"auto", "svd", "gevd", "random"}, list of factors or (weights, factors)
        The start. "auto" gives the same result on every call.
    rng : int or numpy.random.Generator, optional
        The source of random starts. The global state is never used.
    tol : float
        Stop when the relative error changes by less: with weights or another loss, the root of
        the share of the deviance that is left. 0 runs `max_iter` iterations.
    max_iter : int
        The most iterations.
    mask : array_like, optional
        True, or 1, where `Y` is observed.
    loss : str or object from `fastcp.losses`
        What is summed over the observed entries: by default "squared", ½(m − y)². `cp`,
        `cp_lbfgs` and `cp_gd` take every loss, `cp_als` takes "huber", and `cp_ntf` takes
        "poisson", "gamma" and `Beta`.
    entry_weights : array_like, optional
        Multiplies each entry's loss, and is broadcast against `Y`. 0 means missing. Every solver
        but `cp_lm` takes it.
    nonneg : bool or list of modes
        The modes whose factors must be non-negative; True for all. Here and below, a mode is a
        number or the name of a dimension of a labelled array.
    constraints : dict, optional
        For some modes, an object from `fastcp.constraints` or a list of them. Only `cp` and
        `cp_als` take others than ``NonNegative()``.
    fixed_modes : list of modes
        Modes whose factors in `init` come back bit for bit.
    ridge : float or "auto"
        Adds ½·ridge·Σ‖A‖² to the loss, over the factors that are not fixed. "auto" scales it to
        the noise.
    n_starts : int
        Keep the best of this many starts.
    callback : callable, optional
        Called after each iteration with the `CPResult` so far. Returning True stops.
    progress : bool, optional
        A bar on standard error. By default only in a terminal or notebook, after 2 s.

    Returns
    -------
    CPResult
        The weights and the factors, with unit columns, and an account of the fit.

    Warns
    -----
    ConvergenceWarning
        If it stops before the tolerance is met.
    DegeneracyWarning
        If some components cancel, one grows where data are missing or without bound, or a
        constraint removes one.
    DataWarning
        If the holes leave some loadings undetermined.

    See Also
    --------
    cp_gradient : The loss and the gradient, for an optimiser of your own.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> Y = np.outer([1.0, 2.0, 3.0], [4.0, 5.0])
    >>> Y[2, 1] = np.nan
    >>> round(float(fastcp.cp_lbfgs(Y, 1).to_tensor()[2, 1]), 3)
    15.0
    """
    method = Method("cp_lbfgs", "L-BFGS", lbfgs_stepper, copies=COPIES)
    return run_solver(method.or_for_losses(lbfgs_for_loss), Y, rank, options)
