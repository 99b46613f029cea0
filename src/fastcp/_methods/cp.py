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

# None leaves a choice to the pipeline.
DEFAULTS_OF_CP = {"tol": None, "n_starts": None, "ridge": None}


def cp_method(highest_rank: int = 0) -> Method:
    """The method of `cp`. Fits of one tensor at ranks up to `highest_rank` share subspaces."""
    method = Method(
        "cp",
        "extrapolated ALS",
        als_stepper,
        Compressor(highest_rank),
        takes="all",
        copies=24,
        is_automatic=True,
    )
    return method.or_for_losses(
        loss_stepper, compress=loss_space, description=describe_loss_stepper
    )


@with_shared_options(**DEFAULTS_OF_CP)
def cp(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by the route that suits the data: the one to call unless you have a reason.

    The model is Ŷ = Σ_r w_r · a_r ∘ b_r ∘ …, with one vector from each mode in each component.
    It minimises the `loss` over the observed entries, plus any penalties.

    Where it pays, `Y` is compressed and many starts are tried on the small core. The fit
    always ends on the full tensor. If its components cancel each other, or grow where data are
    missing, it is made again with a small ridge, unless `ridge` is given: ``ridge=0`` gives the
    plain fit. ``result.route`` tells what was done, and
    ``result.n_agreeing`` how many starts found the same components. By default the number
    of starts is chosen as the search goes, and is 1 if `init` is a model.

    Without a `tol`, the fit goes on until the components stop moving, by Newton's steps where
    the loss and the constraints allow them. With one it ends as that of `cp_als` does. `max_iter`
    and `callback` concern the iterations on the full tensor.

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
        If it stops before it has converged, unless the next warning names the cause.
    DegeneracyWarning
        If some components cancel, one grows where data are missing or without bound, a
        constraint removes one, or other mixtures of some fit as well.
    DataWarning
        If the holes leave some loadings undetermined.

    See Also
    --------
    cp_als : One start, with no search.
    select_rank : Fits several ranks and recommends one.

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
