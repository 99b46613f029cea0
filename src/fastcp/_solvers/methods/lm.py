"""Damped Gauss-Newton (Levenberg-Marquardt), (2.16).

The matrix H = JᴴJ, of side R·ΣI, is formed only if it is small. For complete data its product
with a direction V needs only R × R matrices:

    (H V)_n = Γ_n V_n + (Σ_{m≠n} Γ_nm ⊛ conj(X_m) V_mᵀ) X_n,

where Γ_n and Γ_nm multiply the Gram matrices of all other modes. With missing data the
product is one pass over the mask. Conjugate gradients solve for the step, preconditioned
by the diagonal blocks. The damping follows Nielsen's rule.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations, combinations_with_replacement
from typing import Unpack

import numpy as np

from ..._kernels.steps import GaussNewton, conjugate_gradients
from ..._model.result import CPResult
from ..._utils.algebra import add_to_diagonal, hadamard, inner
from ..._utils.types import Array, TensorLike
from ..driver.entry import run_solver
from ..driver.fitting import Method
from ..driver.options import Options, with_shared_options
from ..steps.gradient_stepper import gradient_stepper
from ..steps.objective import Point

_FIRST_DAMPING = 0.01
_LEAST_DAMPING = 1e-12
_MAX_TRIALS = 12
_CG_STEPS_MASKED = 25


@with_shared_options()
def cp_lm(Y: TensorLike, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by damped Gauss-Newton steps, which cope well with collinear components.

    It minimises ½‖Y − Ŷ‖² over the observed entries, plus any penalties. Each step solves
    (JᴴJ + μI) step = −gradient, for the model's Jacobian J and a damping μ that adapts.

    It takes no bounds: `nonneg` must be False.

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
        If two components cancel, one grows where data are missing or without bound, or a
        constraint removes one.
    DataWarning
        If the holes leave some loadings undetermined.

    See Also
    --------
    cp_als : Cheaper iterations, and it takes constraints.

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
    method = Method("cp_lm", "damped Gauss-Newton", lm_stepper, takes=None, copies=14)
    return run_solver(method, Y, rank, options)


class _Search:
    def __init__(self) -> None:
        self._damping = 0.0

    def __call__(self, point: Point) -> Point | None:
        objective, problem = point.objective, point.objective.problem
        scale = _curvature_scale(point)
        self._damping = max(self._damping or _FIRST_DAMPING * scale, _LEAST_DAMPING * scale)
        solve_for_step = _step_solver(point)
        for trial in range(1, _MAX_TRIALS + 1):
            step = solve_for_step(self._damping)
            expected = self._damping * inner(step, step) - inner(point.gradient, step)
            if not expected > point.rounding:
                return None
            factors = problem.balanced(objective.factors(point.vector + step))
            lower = objective.at(objective.join(factors))
            ratio = (point.total - lower.total) / expected
            if ratio > 0:
                self._damping *= max(0.2, 1 - (2 * min(ratio, 1) - 1) ** 3)
                return lower
            self._damping *= 2**trial
        return None


lm_stepper = partial(gradient_stepper, _Search)


def _curvature_scale(point: Point) -> float:
    problem = point.objective.problem
    largest = point.blocks.diagonal(0, 1, 2).real.max()
    return float(largest * problem.data.observed_share) or 1.0


def _step_solver(point: Point) -> Callable[[float], Array]:
    """The solution of (H + ridge + damping) step = −gradient, as a function of the damping."""
    problem = point.objective.problem
    if problem.data.masked:
        return partial(_masked_step, point)
    if point.vector.size > point.objective.steps.most_direct or problem.data.dtype.kind == "c":
        return partial(_iterative_step, point, _cross_blocks(point))
    matrix, identity = _dense_matrix(point), np.eye(point.vector.size)

    def solve_directly(damping: float) -> Array:
        return np.linalg.solve(matrix + (damping + problem.ridge) * identity, -point.gradient)

    return solve_directly


def _dense_matrix(point: Point) -> Array:
    """H itself, for a small real problem."""
    factors, spans = point.factors, point.objective.spans
    matrix = np.empty((point.vector.size,) * 2)
    for n, m in combinations_with_replacement(spans, 2):
        # The axes are (r, i, s, j), for entry (r, i) of factor n and (s, j) of factor m.
        grams = hadamard(point.grams, (n, m))[:, None, :, None]
        if n == m:
            block = grams * np.eye(factors[n].shape[1])[:, None]
        else:
            block = grams * factors[n].T[:, :, None] * factors[m][:, None, None]
        matrix[spans[n], spans[m]] = block = block.reshape(factors[n].size, -1)
        matrix[spans[m], spans[n]] = block.T
    return matrix


def _cross_blocks(point: Point) -> Array:
    free = point.objective.problem.free
    cross = np.zeros((len(free), *point.blocks.shape), point.blocks.dtype)
    for (i, n), (j, m) in combinations(enumerate(free), 2):
        cross[i, j] = cross[j, i] = hadamard(point.grams, (n, m))
    return cross


def _iterative_step(point: Point, cross: Array, damping: float) -> Array:
    objective = point.objective
    own = add_to_diagonal(point.blocks, damping + objective.problem.ridge)
    system = GaussNewton(own, cross, point.vector, objective.sizes)
    return objective.steps.gauss_newton(system, point.inverse_blocks(damping), point.gradient)


def _masked_step(point: Point, damping: float) -> Array:
    objective, factors, problem = point.objective, point.factors, point.objective.problem

    def product(vector: Array) -> Array:
        # J V is itself a CP model: one copy of the factors for each mode that moves.
        parts = objective.split(vector)
        tangent = [
            np.concatenate([part if moved == mode else factor for moved, part in parts.items()])
            for mode, factor in enumerate(factors)
        ]
        image = objective.join(problem.data.model_products(tangent, factors))
        return image + (damping + problem.ridge) * vector

    precondition = point.block_inverse(damping)
    return conjugate_gradients(product, precondition, point.gradient, _CG_STEPS_MASKED)
