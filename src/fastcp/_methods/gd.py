"""Gradient descent, (2.15), projected onto the bounds.

The step length is Barzilai and Borwein's estimate of the inverse curvature, in its adaptive form.
For the last step s and its change of gradient y, the long estimate is sᵀs / sᵀy and the short one
is sᵀy / yᵀy. The long one is used while the two nearly agree, and otherwise the smallest recent
short one. Backtracking makes sure that the objective falls.
"""

from __future__ import annotations

from collections import deque
from functools import partial
from typing import Unpack

from .._fit.entry import run_solver
from .._fit.method import Method
from .._fit.options import Options, with_shared_options
from .._model.result import CPResult
from .._steps.gradient_stepper import gradient_stepper, gradient_stepper_for_loss
from .._steps.objective import Point
from .._utils.algebra import inner
from .._utils.types import TensorLike


@with_shared_options()
def cp_gd(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by gradient descent, with step lengths that need no tuning.

    This solver is a baseline for comparisons: to analyse data, use `cp`. It minimises the `loss`
    over the observed entries, plus any penalties. Each step moves all factors at once against the
    gradient, by Barzilai and Borwein's step length.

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
    cp_lbfgs : Nearly always faster, at about the same cost per iteration.

    References
    ----------
    Phan, Tichavský and Cichocki, On fast computation of gradients for CANDECOMP/PARAFAC
    algorithms, arXiv:1204.1586, (2.15).

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> fastcp.cp_gd(np.outer([1, 2, 3], [4, 5]), 1, init="random", rng=0).rel_error < 1e-6
    True
    """
    method = Method("cp_gd", "gradient descent", partial(gradient_stepper, _GradientStep))
    method = method.or_for_losses(partial(gradient_stepper_for_loss, _GradientStep))
    return run_solver(method, Y, rank, options)


class _GradientStep:
    """A `DescentStep` along the negative gradient, which remembers the step length of one start."""

    def __init__(self) -> None:
        self._length = 0.0
        self._short_lengths: deque[float] = deque(maxlen=5)

    def __call__(self, point: Point) -> Point | None:
        length = self._length or point.safe_length()
        lower = point.objective.line_search(point, -length * point.gradient)
        if lower is not None:
            self._length = self._next_length(point, lower) or 2 * length
        return lower

    def _next_length(self, point: Point, lower: Point) -> float:
        """The length after the step from `point` to `lower`, or 0 without positive curvature."""
        step = lower.vector - point.vector
        # An entry that stays at its bound says nothing about the curvature.
        is_free = (step != 0) | (point.vector != 0)
        change = (lower.gradient - point.gradient) * is_free
        curvature = inner(step, change)
        if curvature <= 0:
            return 0.0
        long = inner(step, step) / curvature
        short = curvature / inner(change, change)
        self._short_lengths.append(short)
        return min(self._short_lengths) if short < 0.8 * long else long
