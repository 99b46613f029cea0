"""Alternating least squares, (2.14), and its non-negative form HALS."""

from __future__ import annotations

from functools import partial
from typing import Literal, Unpack

from .._fit.entry import run_solver
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._model.result import CPResult
from .._steps.least_squares import als_stepper
from .._steps.newton_sweeps import newton_stepper
from .._utils.types import TensorLike
from .._utils.validate import check_flag, check_mode_order


@with_shared_options()
def cp_als(
    Y: TensorLike,
    rank: int,
    *,
    accelerate: bool = True,
    mode_order: Literal["natural", "pivot"] = "natural",
    **options: Unpack[Options],
) -> CPResult:
    """Fit a CP model by alternating least squares.

    This is the classic PARAFAC algorithm, by default from one start. It minimises the `loss` over
    the observed entries, plus any penalties, by solving for one factor at a time while the others
    are held fixed. One iteration, or sweep, updates every factor once.

    A factor is set to A = G Γ⁻¹, where G is its `mttkrp` and Γ is the entrywise product of the
    other factors' Gram matrices. A constrained factor is updated one column at a time. With missing
    data, weights or Huber's loss, each row of a factor has a Γ of its own.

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
    accelerate : bool
        Extrapolate each update along its own direction, which often saves most of the sweeps.
        False gives plain ALS.
    mode_order : {"natural", "pivot"}
        The order of the updates. "natural" goes from the first mode to the last, as TensorLy and
        pyttb do. "pivot" is the order of the paper's fast algorithm, which splits the modes into
        two groups and works outwards from that split.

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
    cp : Searches among many starts, and finishes with this solver.

    References
    ----------
    Phan, Tichavský and Cichocki, On fast computation of gradients for CANDECOMP/PARAFAC
    algorithms, arXiv:1204.1586, (2.14). Ang, Cohen, Gillis and Hien, arXiv:2001.04321.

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
    plain = partial(als_stepper, accelerate=accelerate, mode_order=mode_order)
    reweighted = partial(newton_stepper, accelerate=accelerate, mode_order=mode_order)
    description = "extrapolated ALS" if accelerate else "ALS"
    method = Method("cp_als", description, plain, takes="all")
    return run_solver(method.or_for_losses(reweighted, "bounding_parabola"), Y, rank, options)
