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
from itertools import combinations_with_replacement
from typing import Any, Unpack

import numpy as np

from .._algebra import hadamard, inner
from .._model.result import CPResult
from .._types import Array
from .descents import Descents
from .driver import Method, solve
from .landscape import Point
from .options import Options, with_shared_options
from .settings import Settings

Operator = Callable[[Array], Array]

_FIRST_DAMPING = 0.01
_LEAST_DAMPING = 1e-12
_MAX_TRIALS = 12
_DENSE_SIDE = 256
_CG_STEPS = 100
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
    return solve(method, Y, rank, options)


def _check(settings: Settings, order: int) -> None:
    if settings.nonneg:
        raise ValueError("cp_lm takes no bounds, so nonneg must be False: use cp_als or cp_lbfgs")


class _Search:
    def __init__(self) -> None:
        self._damping = 0.0

    def __call__(self, point: Point) -> Point | None:
        landscape, problem = point.landscape, point.landscape.problem
        scale = _curvature_scale(point)
        self._damping = max(self._damping or _FIRST_DAMPING * scale, _LEAST_DAMPING * scale)
        solve_for_step = _step_solver(point)
        for trial in range(1, _MAX_TRIALS + 1):
            step = solve_for_step(self._damping)
            expected = self._damping * inner(step, step) - inner(point.gradient, step)
            if not expected > point.rounding:
                return None
            factors = problem.balanced(landscape.factors(point.vector + step))
            lower = landscape.at(landscape.join(factors))
            ratio = (point.total - lower.total) / expected
            if ratio > 0:
                self._damping *= max(0.2, 1 - (2 * min(ratio, 1) - 1) ** 3)
                return lower
            self._damping *= 2**trial
        return None


lm_stepper = partial(Descents, _Search)


def _curvature_scale(point: Point) -> float:
    problem = point.landscape.problem
    largest = max(hadamard(point.grams, (mode,)).diagonal().real.max() for mode in problem.free)
    return float(largest * problem.data.observed_share) or 1.0


def _step_solver(point: Point) -> Callable[[float], Array]:
    """The solution of (H + ridge + damping) step = −gradient, as a function of the damping."""
    problem = point.landscape.problem
    if problem.data.masked:
        return partial(_conjugate_gradients, point, _masked_product(point))
    if point.vector.size > _DENSE_SIDE or problem.data.dtype.kind == "c":
        return partial(_conjugate_gradients, point, _product(point))
    matrix, identity = _dense_matrix(point), np.eye(point.vector.size)

    def solve_directly(damping: float) -> Array:
        return np.linalg.solve(matrix + (damping + problem.ridge) * identity, -point.gradient)

    return solve_directly


def _dense_matrix(point: Point) -> Array:
    """H itself, for a small real problem."""
    factors, spans = point.factors, point.landscape.spans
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


def _product(point: Point) -> Operator:
    landscape, free = point.landscape, point.landscape.problem.free
    own = np.array([hadamard(point.grams, (n,)) for n in free])
    cross = np.array([[hadamard(point.grams, (n, m)) * (n != m) for m in free] for n in free])
    return landscape.steps.gauss_newton(own, cross, point.vector, landscape.sizes)


def _masked_product(point: Point) -> Operator:
    landscape, factors = point.landscape, point.factors

    def product(vector: Array) -> Array:
        # J V is itself a CP model: one copy of the factors for each mode that moves.
        parts = landscape.split(vector)
        tangent = [
            np.concatenate([part if moved == mode else factor for moved, part in parts.items()])
            for mode, factor in enumerate(factors)
        ]
        return landscape.join(landscape.problem.data.model_products(tangent, factors))

    return product


def _conjugate_gradients(point: Point, product: Operator, damping: float) -> Array:
    """The step, found more exactly as the gradient shrinks."""
    problem, precondition = point.landscape.problem, point.block_inverse(damping)
    step, residual = np.zeros_like(point.vector), -point.gradient
    direction = precondition(residual)
    size = inner(residual, direction)
    goal = size * min(1e-2, max(abs(size) ** 0.5, 1e-6))
    for _ in range(_CG_STEPS_MASKED if problem.data.masked else _CG_STEPS):
        if not size > goal:
            break
        image = product(direction) + (damping + problem.ridge) * direction
        if not (curvature := inner(direction, image)) > 0:
            break
        step += size / curvature * direction
        residual -= size / curvature * image
        preconditioned = precondition(residual)
        size, last_size = inner(residual, preconditioned), size
        direction = preconditioned + size / last_size * direction
    return step
