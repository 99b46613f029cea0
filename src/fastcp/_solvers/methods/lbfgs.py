"""Limited-memory BFGS on all factors at once (CP-OPT, and CP-WOPT with missing data).

The first guess of the inverse Hessian is the block inverse that ALS uses, not the identity,
which takes care of collinear components and uneven scales. Bounds follow Bertsekas's
two-metric projection: entries that are about to reach zero take a plain gradient step.
"""

from __future__ import annotations

from collections import deque
from functools import partial
from typing import Unpack

import numpy as np

from ..._model.result import CPResult
from ..._utils.algebra import hadamard, inner
from ..._utils.types import Array, TensorLike
from ..driver.entry import run_solver
from ..driver.fitting import Method
from ..driver.options import Options, with_shared_options
from ..steps.gradient_stepper import GradientStepper
from ..steps.objective import Point

_MEMORY = 10
# A step and a change of gradient that are nearer a right angle say nothing of the curvature.
_LEAST_COSINE = 1e-10


@with_shared_options()
def cp_lbfgs(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by a quasi-Newton method on all factors at once.

    It minimises ½‖Y − Ŷ‖² over the observed entries, plus any penalties. The inverse Hessian
    is estimated from the last ten steps (L-BFGS), beginning with the blocks that ALS solves with.

    Parameters
    ----------
    Y : array_like
        A tensor of order 2 or more: in memory, on disk or on Dask. NaN and masked entries
        are missing. It is never changed.
    rank : int
        The number of components.
    init : {"auto", "svd", "gevd", "random"}, list of factors or (weights, factors)
        The start. "auto" gives the same result on every call.
    rng : int or numpy.random.Generator, optional
        The source of random starts. The global state is never used.
    tol : float
        Stop when the relative error changes by less. 0 runs `max_iter` iterations.
    max_iter : int
        The most iterations.
    mask : array_like, optional
        True, or 1, where `Y` is observed.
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
        If two components cancel, one grows where data are missing, or `L1` removes one.
    DataWarning
        If a slice has no observed entry.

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
    method = Method("cp_lbfgs", "L-BFGS", partial(GradientStepper, _Search), copies=2 * _MEMORY + 8)
    return run_solver(method, Y, rank, options)


class _Search:
    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)

    def __call__(self, point: Point) -> Point | None:
        lower = point.objective.line_search(point, self._direction(point))
        if lower is not None:
            self._pairs.append((lower.vector - point.vector, lower.gradient - point.gradient))
        return lower

    def _direction(self, point: Point) -> Array:
        if point.objective.bounded is None:
            return -_inverse_hessian_times(point, point.gradient, list(self._pairs), 1.0)
        plain = _diagonal_step(point)
        free = ~(point.objective.bounded & (point.vector <= plain))
        pairs = [(step * free, change * free) for step, change in self._pairs]
        curved = _inverse_hessian_times(point, point.gradient * free, pairs, free)
        return -np.where(free, curved, plain)


def _inverse_hessian_times(
    point: Point, gradient: Array, pairs: list[tuple[Array, Array]], free: Array | float
) -> Array:
    """The two-loop recursion, over the pairs that show positive curvature."""
    usable = [
        (step, change, curvature)
        for step, change in pairs
        if (curvature := inner(step, change))
        > _LEAST_COSINE * (inner(step, step) * inner(change, change)) ** 0.5
    ]
    vector, shares = gradient.copy(), []
    for step, change, curvature in reversed(usable):
        shares.append(inner(step, vector) / curvature)
        vector -= shares[-1] * change
    block_inverse = point.block_inverse()
    # Each block's step would mend the whole error alone, so at first they share it.
    scale = 1 / len(point.objective.problem.free)
    if usable:
        _, change, curvature = usable[-1]
        scale = curvature / (inner(change, block_inverse(change)) or curvature)
    vector = scale * free * block_inverse(vector)
    for step, change, curvature in usable:
        vector += (shares.pop() - inner(change, vector) / curvature) * step
    return vector


def _diagonal_step(point: Point) -> Array:
    """The gradient divided by the Hessian's diagonal."""
    objective, steps = point.objective, {}
    for mode, slope in objective.split(point.gradient).items():
        curvature = hadamard(point.grams, (mode,)).diagonal() + objective.problem.ridge
        steps[mode] = slope / np.maximum(curvature, 1e-100)[:, None]
    return objective.join(steps)
