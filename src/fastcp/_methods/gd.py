"""Gradient descent, (2.15), projected onto the bounds.

The step length is Barzilai and Borwein's estimate of the inverse curvature, in its adaptive
form: the short estimate when step and change of gradient disagree, else the long one.
Backtracking makes sure that the loss falls.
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

    It minimises the `loss` over the observed entries, plus any penalties. Each step is
    A ← A − η ∇A for all factors at once, with Barzilai and Borwein's length η.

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
    cp_lbfgs : Nearly always faster, at the same cost for an iteration.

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
    method = Method("cp_gd", "gradient descent", partial(gradient_stepper, _Search))
    return run_solver(
        method.or_for_losses(partial(gradient_stepper_for_loss, _Search)), Y, rank, options
    )


class _Search:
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
        step = lower.vector - point.vector
        # An entry that stays at its bound says nothing of the curvature.
        change = (lower.gradient - point.gradient) * ((step != 0) | (point.vector != 0))
        curvature = inner(step, change)
        if curvature <= 0:
            return 0.0
        long, short = inner(step, step) / curvature, curvature / inner(change, change)
        self._short_lengths.append(short)
        return min(self._short_lengths) if short < 0.8 * long else long
