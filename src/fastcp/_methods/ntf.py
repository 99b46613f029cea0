"""Multiplicative updates for non-negative factors, (2.18)."""

from __future__ import annotations

from functools import partial
from typing import Unpack

import numpy as np

from .._fit.entry import run_solver
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._fit.settings import Settings
from .._model.result import CPResult
from .._starts.kinds import feasible
from .._steps.alternating import Alternating
from .._steps.gradient_stepper import EachStart
from .._steps.least_squares import Start, warm_up
from .._steps.loss_starts import ready_for_loss
from .._steps.multiplicative import FLOOR, beta_sweeps
from .._steps.problem import Problem
from .._utils.algebra import apply_gram, gram_diagonal
from .._utils.types import Array, RowList, TensorLike
from .._utils.warnings import DataWarning, warn

_FLOOR_AT_START = 1e-3
_SETTLING_SWEEPS = 20


@with_shared_options(nonneg=True)
def cp_ntf(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a non-negative CP model by multiplicative updates.

    It minimises the `loss` over the observed entries, plus any penalties. Each factor in turn
    becomes A ⊛ G / (A Γ), entry by entry, with G and Γ as in `cp_als`. Other losses take
    Févotte and Idier's form of that update (arXiv:1010.1763).

    Every mode is non-negative. ``cp_als(nonneg=True)`` fits the same model, nearly always
    in far fewer iterations.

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
    cp_als : With ``nonneg=True``, the same model.

    References
    ----------
    Phan, Tichavský and Cichocki, On fast computation of gradients for CANDECOMP/PARAFAC
    algorithms, arXiv:1204.1586, (2.18).

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> fit = fastcp.cp_ntf(np.outer([1, 2, 3], [4, 5]), 1)
    >>> fit.converged, bool(min(factor.min() for factor in fit.factors) >= 0)
    (True, True)
    """
    method = Method("cp_ntf", "multiplicative updates", _stepper, check=_check)
    method = method.or_for_losses(_beta_stepper, "multiplicative_update")
    return run_solver(method, Y, rank, {"nonneg": True, **options})


def _check(settings: Settings, order: int) -> None:
    if len(settings.constraints.nonneg) < order:
        raise ValueError(
            f"cp_ntf keeps every mode non-negative, so nonneg must be True, got modes "
            f"{list(settings.constraints.nonneg)}: for some modes only, use cp_als(nonneg=...)"
        )


def _warn_of_negative(problem: Problem) -> None:
    if count := problem.entry_data.count_negative():
        warn(
            f"Y has negative entries ({count}), which a non-negative model cannot follow; "
            "cp_als(nonneg=True) copes with them better than cp_ntf",
            DataWarning,
        )


def _stepper(problem: Problem, starts: list[Start]) -> Alternating:
    _warn_of_negative(problem)
    factors = list(
        map(partial(_lifted, problem), starts, warm_up(problem, starts, _SETTLING_SWEEPS))
    )
    return Alternating(problem, factors, _update, problem.free, leftover=_leftover)


def _lifted(problem: Problem, start: Start, factors: RowList) -> RowList:
    floor = FLOOR if start.kind == "given" else _FLOOR_AT_START
    for mode in problem.free:
        factors[mode] = np.maximum(factors[mode], floor * factors[mode].max())
    return feasible(problem, factors)


def _update(mode: int, gram: Array, target: Array, factors: RowList) -> Array:
    current = factors[mode]
    fitted = apply_gram(gram, current)
    # Raising a negative G to the floor still minimises the bound behind (2.18), so the loss
    # cannot rise.
    new = np.divide(current * target, fitted, out=current.copy(), where=fitted > 0)
    return np.maximum(new, FLOOR * (current > 0), out=new)


def _leftover(gram: Array, target: Array, factor: Array) -> Array:
    """What moving each entry alone would gain. Small entries take short steps regardless."""
    curvature = gram_diagonal(gram, factor)
    slope = apply_gram(gram, factor) - target
    move = np.minimum(slope / np.maximum(curvature, 1e-100), factor)
    return (move * slope).sum(axis=(1, 2))


def _beta_stepper(problem: Problem, starts: list[Start]) -> EachStart:
    if not problem.loss.loss.nonneg:
        _warn_of_negative(problem)
    ready = (_lifted(problem, start, ready_for_loss(problem, start)) for start in starts)
    return EachStart([beta_sweeps(problem, factors) for factors in ready])
