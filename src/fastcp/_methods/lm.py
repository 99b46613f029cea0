"""Damped Gauss-Newton (Levenberg-Marquardt), (2.16). `_steps/damped_newton.py` takes the steps."""

from __future__ import annotations

from typing import Unpack

from .._fit.entry import run_solver
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._model.result import CPResult
from .._steps.damped_newton import DampedNewton
from .._steps.least_squares import Start, warm_up
from .._steps.problem import Problem
from .._utils.types import TensorLike

_INITIAL_DAMPING = 0.01


@with_shared_options()
def cp_lm(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by damped Gauss-Newton steps, which cope well with collinear components.

    Use it for one start if the components are much alike, or if you need many digits. It minimises
    ½‖Y − Ŷ‖² over the observed entries, plus any ridge, by the Levenberg-Marquardt method. Each
    step solves (JᴴJ + μI) step = −gradient, for the model's Jacobian J and a damping μ that adapts,
    and is followed by one or two sweeps of alternating least squares.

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
    cp_als : Cheaper iterations, and it takes all constraints.

    References
    ----------
    Phan, Tichavský and Cichocki, On fast computation of gradients for CANDECOMP/PARAFAC
    algorithms, arXiv:1204.1586, (2.16).

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (6, 7, 8)]).to_tensor()
    >>> fastcp.cp_lm(Y, 2).rel_error < 1e-9
    True
    """
    method = Method("cp_lm", "damped Gauss-Newton", _stepper, copies=14)
    return run_solver(method, Y, rank, options)


def _stepper(problem: Problem, starts: list[Start]) -> DampedNewton:
    models = warm_up(problem, starts)
    return DampedNewton(problem, models, _INITIAL_DAMPING, exact_hessian=False, blocks_first=True)
