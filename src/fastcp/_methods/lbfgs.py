"""`cp_lbfgs`, the quasi-Newton solver. `_steps/lbfgs.py` takes its steps."""

from __future__ import annotations

from typing import Unpack

from .._fit.entry import run_solver
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._model.result import CPResult
from .._steps.lbfgs import N_FACTOR_COPIES, lbfgs_for_loss, lbfgs_stepper
from .._utils.types import TensorLike


@with_shared_options()
def cp_lbfgs(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by a quasi-Newton method on all factors at once.

    This is the method of CP-OPT and CP-WOPT. It minimises the `loss` over the observed entries,
    plus any penalties. The inverse Hessian is estimated from the last ten steps (L-BFGS), starting
    from the inverse of its diagonal blocks, which are the matrices that `cp_als` solves with.

    Parameters
    ----------
    Y : array_like
        The data, with two or more modes: dense or sparse, in memory, on disk or on Dask. NaN and
        masked entries are missing. `Y` is never changed.
    rank : int
        The number of components.
    init : {"auto", "svd", "gevd", "random"}, list of factors or (weights, factors)
        The first guess: the leading singular vectors ("svd"), a direct algebraic solution
        ("gevd"), random factors, or a model such as an earlier fit. "auto" chooses for you, and
        without `rng` gives the same result on every call.
    rng : int or numpy.random.Generator, optional
        The seed or the generator for random starts. NumPy's global state is never used.
    tol : float
        Stop when an iteration changes the relative error by less than this. With weights or
        another loss, the test is on √(deviance / null deviance) instead, and it includes any
        penalties. 0 runs all `max_iter` iterations.
    max_iter : int
        The largest number of iterations.
    mask : array_like, optional
        True, or 1, where `Y` is observed. The other entries are missing.
    loss : str or object from `fastcp.losses`
        The measure of misfit between an entry y and the model's value m. The default, "squared",
        is ½(m − y)². `cp`, `cp_lbfgs` and `cp_gd` take every loss, `cp_als` also takes "huber",
        and `cp_ntf` also takes "poisson", "gamma" and `Beta`. With weights or another loss, the
        norm of `Y` must be between 1e-50 and 1e50.
    entry_weights : array_like, optional
        Multiplies each entry's loss, and is broadcast against `Y`. For noise of a known standard
        deviation σ, use 1/σ². A weight of 0 makes an entry missing. `cp_lm` takes no weights.
    nonneg : bool or list of modes
        The modes whose loadings must not be negative, or True for all. Here and below, a mode is
        its number or, for a labelled array, the name of its dimension.
    constraints : dict, optional
        Maps a mode to an object from `fastcp.constraints`, or to a list of them, as in
        ``{1: Unimodal()}``. Solvers other than `cp` and `cp_als` take only ``NonNegative()``.
    fixed_modes : list of modes
        The modes that are not fitted. Their factors in `init` are returned unchanged. If every
        mode is fixed, only the weights are fitted.
    ridge : float or "auto"
        A penalty that keeps components from growing large. It adds ½·ridge·Σ‖A‖² to the loss, for
        the factors A that are not fixed. "auto" chooses it from the level of the noise.
    n_starts : int
        Fit from this many first guesses, and keep the best.
    callback : callable, optional
        Called after each iteration with the `CPResult` so far. If it returns True, the fit stops.
    progress : bool, optional
        Whether to show a progress bar on standard error. By default one appears only in a terminal
        or a notebook, after 2 s.

    Returns
    -------
    CPResult
        The weights, the factors with columns of length 1, the relative error, and how the fit
        ended.

    Warns
    -----
    ConvergenceWarning
        If the fit stops before `tol` is met.
    DegeneracyWarning
        If components cancel each other, if one grows without bound or where data are missing, or if
        a constraint removes one.
    DataWarning
        If so many entries are missing that some loadings are undetermined.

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
    method = Method("cp_lbfgs", "L-BFGS", lbfgs_stepper, copies=N_FACTOR_COPIES)
    return run_solver(method.or_for_losses(lbfgs_for_loss), Y, rank, options)
