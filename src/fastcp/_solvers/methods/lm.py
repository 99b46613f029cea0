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
from typing import Any, Unpack

import numpy as np

from ..._kernels.steps import GaussNewton, conjugate_gradients
from ..._model.result import CPResult
from ..._utils.algebra import add_to_diagonal, hadamard, inner
from ..._utils.types import Array
from ..driver.entry import run_solver
from ..driver.fitting import Method
from ..driver.options import Options, with_shared_options
from ..driver.settings import Settings
from ..steps.gradient_stepper import GradientStepper
from ..steps.objective import Point

_FIRST_DAMPING = 0.01
_LEAST_DAMPING = 1e-12
_MAX_TRIALS = 12
_CG_STEPS_MASKED = 25


@with_shared_options()
def cp_lm(Y: Any, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by damped Gauss-Newton steps, which cope well with collinear components.

    It takes no bounds: `nonneg` must be False.

    Parameters
    ----------
    {shared}

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (6, 7, 8)]).to_tensor()
    >>> fastcp.cp_lm(Y, 2).rel_error < 1e-9
    True
    """
    method = Method("cp_lm", "damped Gauss-Newton", lm_stepper, check=_check, copies=14)
    return run_solver(method, Y, rank, options)


def _check(settings: Settings, order: int) -> None:
    if settings.nonneg:
        raise ValueError("cp_lm takes no bounds, so nonneg must be False: use cp_als or cp_lbfgs")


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


lm_stepper = partial(GradientStepper, _Search)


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
