"""Levenberg-Marquardt steps for slices that are compressed to R × R.

A few sweeps of ALS find the span of C. What converges slowly is the basis within that span, that
is, how the components are mixed. It is the slower the fewer slices there are, because the P_k can
undo most of a change. These steps project the directions that the P_k can undo out of the Jacobian,
which is Kaufman's form of variable projection.

The vector of parameters is Aᵀ, Hᵀ and Cᵀ, each flattened, end to end.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.gradient_stepper import SeparateRuns
from .._steps.least_squares import Start
from .._steps.problem import Iterate, Problem
from .._utils.types import Array, RowList
from .projected import floored_scores, projected_data
from .stack import polar

# The damping is a multiple of the mean diagonal of the Gauss-Newton matrix.
_INITIAL_DAMPING = 1e-3
_MIN_DAMPING = 1e-13
_MAX_DAMPING = 1e6


def gauss_newton_stepper(problem: Problem, starts: list[Start]) -> SeparateRuns:
    """Return a stepper that takes Levenberg-Marquardt steps from each start."""
    return SeparateRuns([_iterates(problem, start.factors) for start in starts])


class _Point:
    """A model, evaluated with its best P_k.

    `models` has the H diag(a_k) Cᵀ, `projected` the P_kᵀX_k, and `residuals` their difference. Each
    is K × R × R. The `objective` is the squared error plus the ridge penalty.
    """

    def __init__(self, problem: Problem, factors: RowList) -> None:
        At, Ht, Ct = factors
        slices = projected_data(problem).stack.matrix.reshape(-1, problem.rank, problem.rank)
        self.factors = factors
        self.models = (Ht.T * At.T[:, None, :]) @ Ct
        floored_models = (Ht.T * floored_scores(At).T[:, None, :]) @ Ct
        # Each P_k solves the orthogonal Procrustes problem of rotating X_k onto its model.
        self.projected = polar(floored_models @ slices.swapaxes(1, 2), exact=True) @ slices
        self.residuals = self.projected - self.models
        self.squares = float(np.vdot(self.residuals, self.residuals))
        self.objective = self.squares + problem.penalty(factors)


def _iterates(problem: Problem, start: RowList) -> Iterator[Iterate]:
    """Yield the iterate after each step. A trial step that fails is retried with more damping."""
    left_out = projected_data(problem).left_out
    damping = _INITIAL_DAMPING
    point = _Point(problem, problem.balanced(start))
    while True:
        hessian, rhs = _normal_equations(point, problem.ridge)
        mean_diagonal = hessian.trace() / len(hessian) or 1.0
        while damping < _MAX_DAMPING:
            shift = damping * mean_diagonal
            step = np.linalg.solve(hessian + shift * np.eye(len(rhs)), rhs)
            trial = _Point(problem, _add_step(point.factors, step))
            trial = _als_correction(problem, trial)
            gain = point.objective - trial.objective
            if gain > 0:
                # Nielsen's rule, from the ratio of the gain to the one that was predicted.
                predicted_gain = float(step @ (rhs + shift * step))
                ratio = min(gain / predicted_gain, 1)
                damping = max(damping * max(1 - (2 * ratio - 1) ** 3, 0.2), _MIN_DAMPING)
                point = trial
                break
            damping *= 4
        error = math.sqrt(max(point.squares + left_out, 0.0))
        objective = math.sqrt(max(point.objective + left_out, 0.0))
        yield Iterate(point.factors, error, objective, stalled=damping >= _MAX_DAMPING)


def _normal_equations(point: _Point, ridge: float) -> tuple[Array, Array]:
    """Return the Gauss-Newton matrix JᵀJ and the right-hand side Jᵀr, both with the ridge."""
    jacobian, residuals = _linearised(point)
    parameters = np.concatenate([factor.ravel() for factor in point.factors])
    hessian = jacobian @ jacobian.T + ridge * np.eye(len(parameters))
    rhs = jacobian @ residuals - ridge * parameters
    # Scores that are zero, and that the gradient would make negative, are fixed for this step.
    n_scores = point.factors[0].size
    active = np.flatnonzero((parameters[:n_scores] <= 0) & (rhs[:n_scores] < 0))
    hessian[active] = 0
    hessian[:, active] = 0
    rhs[active] = 0
    return hessian, rhs


def _add_step(factors: RowList, step: Array) -> RowList:
    """Return the factors plus a step in the vector of parameters, with A clipped at zero."""
    ends = np.cumsum([factor.size for factor in factors])
    moved = []
    for factor, change in zip(factors, np.split(step, ends[:-1]), strict=True):
        moved.append(factor + change.reshape(factor.shape))
    moved[0] = np.maximum(moved[0], 0)
    return moved


def _als_correction(problem: Problem, point: _Point) -> _Point:
    """Return the point after an ALS update of H and C, for a step that left a curved valley."""
    At, _, Ct = point.factors
    score_gram = At @ At.T
    shift = np.diag(problem.ridge + 1e-13 * (score_gram.diagonal() + 1e-100))
    rhs = np.einsum("rk,kcr->rc", At, point.projected @ Ct.T)
    Ht = np.linalg.solve(score_gram * (Ct @ Ct.T) + shift, rhs)
    rhs = np.einsum("rk,krj->rj", At, Ht @ point.projected)
    Ct = np.linalg.solve(score_gram * (Ht @ Ht.T) + shift, rhs)
    return _Point(problem, problem.balanced([At, Ht, Ct]))


def _linearised(point: _Point) -> tuple[Array, Array]:
    """Return the transposed Jacobian and the residuals, without what the P_k can absorb.

    Let U Σ Vᵀ be the SVD of a slice's model. A small rotation of P_k changes the model by U S Σ Vᵀ
    for a skew-symmetric S. In the bases U and V, that moves the entries (i, j) and (j, i) along
    (σ_j, −σ_i). Of each such pair only the orthogonal combination, along (σ_i, σ_j), is kept. Each
    slice therefore has R(R + 1)/2 residuals.
    """
    At, Ht, Ct = point.factors
    rank, n_slices = At.shape
    U, sigma, Vt = np.linalg.svd(point.models)
    # Hᵀ and Cᵀ in the bases U and V of each slice: K × R × R.
    Ht_U = Ht @ U
    Ct_V = Ct @ Vt.swapaxes(1, 2)

    # The derivatives of the K × R × R model by each entry of A, of H and of C.
    by_A = np.zeros((rank, n_slices, n_slices, rank, rank))
    k = np.arange(n_slices)
    by_A[:, k, k] = np.einsum("kri,krj->rkij", Ht_U, Ct_V)
    by_H = np.einsum("kci,rkj->rckij", U, At[..., None] * Ct_V.swapaxes(0, 1))
    by_C = np.einsum("rki,kjc->rckij", At[..., None] * Ht_U.swapaxes(0, 1), Vt)
    residuals = U.swapaxes(1, 2) @ point.residuals @ Vt.swapaxes(1, 2)
    parts = (by_A, by_H, by_C, residuals)
    changes = np.concatenate([part.reshape(-1, n_slices, rank, rank) for part in parts])

    # The residuals are the last row of `changes`, so that they are projected with the Jacobian.
    i, j = np.triu_indices(rank)
    # A diagonal entry is its own partner, and the factor √2 makes it count once.
    norms = np.hypot(sigma[:, i], sigma[:, j]) * np.where(i == j, 2**0.5, 1) + 1e-150
    kept = sigma[:, i] / norms * changes[..., i, j] + sigma[:, j] / norms * changes[..., j, i]
    n_parameters = len(kept) - 1
    return kept[:-1].reshape(n_parameters, -1), kept[-1].ravel()
