"""`cp`, the solver that uses every stage of the pipeline."""

from __future__ import annotations

from typing import Unpack

from .._fit.compress import Compressor
from .._fit.entry import run_solver
from .._fit.loss_space import describe_loss_stepper, loss_space, loss_stepper
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._model.result import CPResult
from .._steps.least_squares import als_stepper
from .._utils.types import TensorLike

# The options in which `cp` differs from the other solvers. None lets the pipeline choose.
DEFAULTS_OF_CP = {"tol": None, "n_starts": None, "ridge": None}


def cp_method(highest_rank: int = 0) -> Method:
    """The description of `cp` for the pipeline.

    Fits of one tensor at ranks up to `highest_rank` share the leading singular subspaces of its
    modes, onto which the tensor is compressed.
    """
    method = Method(
        "cp",
        "extrapolated ALS",
        als_stepper,
        Compressor(highest_rank),
        # Every kind of constraint is accepted.
        takes="all",
        # The copies of the factors that a start holds, for the check of memory.
        copies=24,
        # The pipeline chooses the stopping rule and the ridge, unless the user gives them.
        is_automatic=True,
    )
    return method.or_for_losses(
        loss_stepper, compress=loss_space, description=describe_loss_stepper
    )


@with_shared_options(**DEFAULTS_OF_CP)
def cp(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP (PARAFAC) model. Use this function unless you need one particular algorithm.

    The model Ŷ is a sum of `rank` components. Each is a weight times the outer product of one
    vector from each mode, such as a compound's concentrations, its emission spectrum and its
    excitation spectrum. The fit minimises the `loss` over the observed entries, plus any penalties.

    `cp` tries many starts, on a compressed copy of `Y` if that saves time, and finishes the best of
    them on `Y` itself. It chooses the number of starts as it goes, unless you give `n_starts` or
    give a model as `init`. ``result.n_agreeing`` is the number of starts that found the same
    components, and ``result.route`` tells what was done.

    If components cancel each other, or grow where data are missing, the fit is repeated with a
    small ridge. A `ridge` that you give is never changed, so ``ridge=0`` gives the plain fit.

    Without a `tol`, the fit continues until the components stop changing. With a `tol`, it stops as
    `cp_als` does. `max_iter` and `callback` apply to the iterations on `Y` itself, not to the
    search among starts.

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
        If the fit stops before it has converged, unless a DegeneracyWarning names the cause.
    DegeneracyWarning
        If components cancel each other, if one grows without bound or where data are missing, if a
        constraint removes one, or if other mixtures of some components fit equally well.
    DataWarning
        If so many entries are missing that some loadings are undetermined.

    See Also
    --------
    cp_als : One start, with no search.
    select_rank : Fits several ranks and recommends one.

    Notes
    -----
    No ridge is added for cancelling if the fit is exact, if only one mode is free, or if a small
    `max_iter` has cut the fit short.

    A component that is barely above the noise can be lost in the compression. `cp` guards against
    that for a dense tensor in memory with at most a moderate share of missing entries, but cannot
    for a file, a Dask array or a sparse tensor.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (30, 40, 50)]).to_tensor()
    >>> fit = fastcp.cp(Y, 2)
    >>> fit.rel_error < 1e-10, fit.n_agreeing > 1
    (True, True)
    """
    return run_solver(cp_method(), Y, rank, {**DEFAULTS_OF_CP, **options})
