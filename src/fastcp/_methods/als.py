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

    It minimises the `loss` over the observed entries, plus any penalties. Each factor in turn
    is set to A = G Γ⁻¹, where G is its `mttkrp` and Γ the entrywise product of the other factors'
    Gram matrices. A constrained factor is updated one column at a time. With weights or
    Huber's loss each index has a Γ of its own, which is renewed for every update.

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
    accelerate : bool
        Extrapolate between updates, which often saves most sweeps. False is plain ALS.
    mode_order : {"natural", "pivot"}
        Update modes 0 to N − 1, as TensorLy and pyttb do, or from the split outwards.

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
    plain, reweighted = (
        partial(stepper, accelerate=accelerate, mode_order=mode_order)
        for stepper in (als_stepper, newton_stepper)
    )
    method = Method("cp_als", "extrapolated ALS" if accelerate else "ALS", plain, takes="all")
    return run_solver(method.or_for_losses(reweighted, "bounding_parabola"), Y, rank, options)
