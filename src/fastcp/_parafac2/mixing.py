"""Damped Gauss-Newton steps for slices that are compressed to R × R.

Which columns C spans is settled in a few sweeps. How the components mix within that span is the
slow part, the more so the fewer slices there are, because the P_k can undo most of a change. These
steps project the directions that the P_k can undo out of the Jacobian, which is Kaufman's form of
variable projection.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.gradient_stepper import SeparateRuns
from .._steps.least_squares import Start
from .._steps.problem import Iterate, Problem
from .._utils.types import Array, RowList
from .projected import lifted, slices_of
from .stack import polar

# The damping is a multiple of the mean diagonal of the Gauss-Newton matrix.
_FIRST_DAMPING = 1e-3
_MIN_DAMPING = 1e-13
_MAX_DAMPING = 1e6


def mixing_stepper(problem: Problem, starts: list[Start]) -> SeparateRuns:
    """A stepper that takes Levenberg-Marquardt steps from each start."""
    return SeparateRuns([_steps(problem, start.factors) for start in starts])


class _Point:
    """A model with its best P_k. Its slices and residuals are K × R × R."""

    def __init__(self, problem: Problem, factors: RowList) -> None:
        scores, mixing, columns = factors
        slices = slices_of(problem).stack.matrix.reshape(-1, problem.rank, problem.rank)
        self.factors = factors
        self.models = (mixing.T * scores.T[:, None, :]) @ columns
        positive = (mixing.T * lifted(scores).T[:, None, :]) @ columns
        # The P_kᵀX_k.
        self.rotated = polar(positive @ slices.swapaxes(1, 2), exact=True) @ slices
        self.residuals = self.rotated - self.models
        self.squares = float(np.vdot(self.residuals, self.residuals))
        self.total = self.squares + problem.penalty(factors)


def _steps(problem: Problem, start: RowList) -> Iterator[Iterate]:
    """Yield the iterate after each step. A trial step that fails is retried with more damping."""
    left_out = slices_of(problem).left_out
    damping = _FIRST_DAMPING
    point = _Point(problem, problem.balanced(start))
    while True:
        hessian, rhs = _normal_equations(point, problem.ridge)
        mean_diagonal = hessian.trace() / len(hessian) or 1.0
        while damping < _MAX_DAMPING:
            shift = damping * mean_diagonal
            step = np.linalg.solve(hessian + shift * np.eye(len(rhs)), rhs)
            trial = _swept(problem, _Point(problem, _moved(point.factors, step)))
            gain = point.total - trial.total
            if gain > 0:
                # Nielsen's rule, from the ratio of the gain to the one that was predicted.
                ratio = min(gain / float(step @ (rhs + shift * step)), 1)
                damping = max(damping * max(1 - (2 * ratio - 1) ** 3, 0.2), _MIN_DAMPING)
                point = trial
                break
            damping *= 4
        error = math.sqrt(max(point.squares + left_out, 0.0))
        objective = math.sqrt(max(point.total + left_out, 0.0))
        yield Iterate(point.factors, error, objective, stalled=damping >= _MAX_DAMPING)


def _normal_equations(point: _Point, ridge: float) -> tuple[Array, Array]:
    """The Gauss-Newton matrix and the right-hand side, for A, H and C end to end."""
    jacobian, residuals = _linearised(point)
    parameters = np.concatenate([factor.ravel() for factor in point.factors])
    hessian = jacobian @ jacobian.T + ridge * np.eye(len(parameters))
    rhs = jacobian @ residuals - ridge * parameters
    # Scores whose bound at zero is active are taken out of the system.
    n_scores = point.factors[0].size
    held = np.flatnonzero((parameters[:n_scores] <= 0) & (rhs[:n_scores] < 0))
    hessian[held] = 0
    hessian[:, held] = 0
    rhs[held] = 0
    return hessian, rhs


def _moved(factors: RowList, step: Array) -> RowList:
    """The factors after a step, which has A, H and C end to end. The scores are clipped at zero."""
    parts = np.split(step, np.cumsum([factor.size for factor in factors])[:-1])
    scores, *others = (x + part.reshape(x.shape) for x, part in zip(factors, parts, strict=True))
    return [np.maximum(scores, 0), *others]


def _swept(problem: Problem, point: _Point) -> _Point:
    """The point after an ALS update of H and C, which corrects a step that left a curved valley."""
    scores, _, columns = point.factors
    score_gram = scores @ scores.T
    shift = np.diag(problem.ridge + 1e-13 * (score_gram.diagonal() + 1e-100))
    rhs = np.einsum("rk,kcr->rc", scores, point.rotated @ columns.T)
    mixing = np.linalg.solve(score_gram * (columns @ columns.T) + shift, rhs)
    rhs = np.einsum("rk,krj->rj", scores, mixing @ point.rotated)
    columns = np.linalg.solve(score_gram * (mixing @ mixing.T) + shift, rhs)
    return _Point(problem, problem.balanced([scores, mixing, columns]))


def _linearised(point: _Point) -> tuple[Array, Array]:
    """The Jacobian, with a row for each parameter, and the residuals.

    Both lack the directions in which a rotation of a slice's model moves it. In the singular
    vectors of that model, a rotation mixes only the entries (i, j) and (j, i), so of each such pair
    one combination is left.
    """
    scores, mixing, columns = point.factors
    rank, n_slices = scores.shape
    left, values, right = np.linalg.svd(point.models)
    # H and C in the singular vectors of each slice: K × R × R.
    own_mixing = mixing @ left
    own_columns = columns @ right.swapaxes(1, 2)

    # The derivatives of the K × R × R model by each entry of A, of H and of C.
    by_scores = np.zeros((rank, n_slices, n_slices, rank, rank))
    each = np.arange(n_slices)
    by_scores[:, each, each] = np.einsum("kri,krj->rkij", own_mixing, own_columns)
    by_mixing = np.einsum("kci,rkj->rckij", left, scores[..., None] * own_columns.swapaxes(0, 1))
    by_columns = np.einsum("rki,kjc->rckij", scores[..., None] * own_mixing.swapaxes(0, 1), right)
    residuals = left.swapaxes(1, 2) @ point.residuals @ right.swapaxes(1, 2)
    parts = (by_scores, by_mixing, by_columns, residuals)
    changes = np.concatenate([part.reshape(-1, n_slices, rank, rank) for part in parts])

    # The residuals are the last row of `changes`, so that they are projected with the Jacobian.
    i, j = np.triu_indices(rank)
    norms = np.hypot(values[:, i], values[:, j]) * np.where(i == j, 2**0.5, 1) + 1e-150
    kept = values[:, i] / norms * changes[..., i, j] + values[:, j] / norms * changes[..., j, i]
    return kept[:-1].reshape(len(kept) - 1, -1), kept[-1].ravel()
