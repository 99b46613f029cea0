"""Multiplicative updates for non-negative factors, (2.18)."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from .._fit.entry import run_solver
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._fit.settings import Settings
from .._model.result import CPResult
from .._starts.kinds import feasible
from .._steps.alternating import Alternating
from .._steps.gradient_stepper import SeparateRuns
from .._steps.least_squares import Start, warm_up
from .._steps.loss_starts import ready_for_loss
from .._steps.multiplicative import MIN_LOADING, beta_sweeps
from .._steps.problem import Problem
from .._utils.algebra import apply_gram, gram_diagonal
from .._utils.types import Array, RowList, TensorLike
from .._utils.warnings import DataWarning, warn

# Small loadings grow only slowly under multiplicative updates. Those of a start that the user has
# not given therefore begin at no less than this share of their factor's largest.
_MIN_START_SHARE = 1e-3
# The sweeps of non-negative ALS that `warm_up` gives to a start that needs them.
_WARM_UP_SWEEPS = 20


@with_shared_options(nonneg=True)
def cp_ntf(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a non-negative CP model by multiplicative updates.

    It minimises the `loss` over the observed entries, plus any penalties. Each factor A in turn is
    multiplied, entry by entry, by G / (A Γ), with G and Γ as in `cp_als`. Weights and other losses
    use Févotte and Idier's form of that update (arXiv:1010.1763).

    Every mode is non-negative. ``cp_als(nonneg=True)`` fits the same model, nearly always
    in far fewer iterations.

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
    method = Method("cp_ntf", "multiplicative updates", _stepper, check=_check_all_nonneg)
    method = method.or_for_losses(_beta_stepper, "multiplicative_update")
    return run_solver(method, Y, rank, {"nonneg": True, **options})


def _check_all_nonneg(settings: Settings, order: int) -> None:
    if len(settings.constraints.nonneg) < order:
        raise ValueError(
            f"cp_ntf keeps every mode non-negative, so nonneg must be True, got modes "
            f"{list(settings.constraints.nonneg)}: for some modes only, use cp_als(nonneg=...)"
        )


def _warn_of_negative(problem: Problem) -> None:
    count = problem.entry_data.count_negative()
    if count:
        warn(
            f"Y has negative entries ({count}), which a non-negative model cannot follow; "
            "cp_als(nonneg=True) copes with them better than cp_ntf",
            DataWarning,
        )


def _stepper(problem: Problem, starts: list[Start]) -> Alternating:
    """The stepper for the squared loss without weights."""
    _warn_of_negative(problem)
    models = warm_up(problem, starts, _WARM_UP_SWEEPS)
    lifted = [
        _lifted_from_zero(problem, start, model)
        for start, model in zip(starts, models, strict=True)
    ]
    return Alternating(problem, lifted, _update, problem.free, remaining_gain=_remaining_gain)


def _lifted_from_zero(problem: Problem, start: Start, factors: RowList) -> RowList:
    """The factors of a start with their small loadings raised, since zeros could never grow."""
    share = MIN_LOADING if start.kind == "given" else _MIN_START_SHARE
    for mode in problem.free:
        factors[mode] = np.maximum(factors[mode], share * factors[mode].max())
    return feasible(problem, factors)


def _update(mode: int, gram: Array, rhs: Array, factors: RowList) -> Array:
    """The multiplicative update (2.18) of one factor."""
    current = factors[mode]
    denominator = apply_gram(gram, current)
    new = np.divide(current * rhs, denominator, out=current.copy(), where=denominator > 0)
    # Negative data can make the right-hand side negative. The clipped update still minimises the
    # majorant behind (2.18) over the feasible set, so the loss cannot rise.
    return np.maximum(new, MIN_LOADING * (current > 0), out=new)


def _remaining_gain(gram: Array, rhs: Array, factor: Array) -> Array:
    """For each start, about the sum of what an exact step in each single loading would gain.

    A small loading takes short multiplicative steps even when it is far from its best value.
    """
    curvature = gram_diagonal(gram, factor)
    gradient = apply_gram(gram, factor) - rhs
    decrease = np.minimum(gradient / np.maximum(curvature, 1e-100), factor)
    return (decrease * gradient).sum(axis=(1, 2))


def _beta_stepper(problem: Problem, starts: list[Start]) -> SeparateRuns:
    """The stepper for weights, and for the other β-divergences."""
    # A loss that needs m ≥ 0 has already refused negative data.
    if not problem.loss.loss.nonneg:
        _warn_of_negative(problem)
    models = [_lifted_from_zero(problem, start, ready_for_loss(problem, start)) for start in starts]
    return SeparateRuns([beta_sweeps(problem, model) for model in models])
