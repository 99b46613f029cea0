"""Damped Gauss-Newton steps for slices that are compressed to R × R.

Which columns C spans is settled in a few sweeps. How the components mix within that span is the
slow part, the more so the fewer slices there are, because the P_k can undo most of a change. These
steps leave out what they can undo, which is Kaufman's form of variable projection.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.gradient_stepper import EachStart
from .._steps.least_squares import Start
from .._steps.problem import Iterate, Problem
from .._utils.types import Array, RowList
from .projected import lifted, slices_of
from .stack import polar

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-13, 1e6


def mixing_stepper(problem: Problem, starts: list[Start]) -> EachStart:
    return EachStart([_steps(problem, start.factors) for start in starts])


def _steps(problem: Problem, factors: RowList) -> Iterator[Iterate]:
    data = slices_of(problem)
    slices = data.stack.matrix.reshape(-1, problem.rank, problem.rank)
    damping, factors = _FIRST_DAMPING, problem.balanced(factors)
    residuals, models = _residuals(slices, factors)
    while True:
        squares, (jacobian, misfit) = (
            float(np.vdot(residuals, residuals)),
            _linearised(factors, models, residuals),
        )
        matrix, slope = jacobian @ jacobian.T, jacobian @ misfit
        held = np.flatnonzero((factors[0].ravel() <= 0) & (slope[: factors[0].size] < 0))
        matrix[held], matrix[:, held], slope[held] = 0, 0, 0
        scale, diagonal = matrix.trace() / len(matrix) or 1.0, matrix.diagonal().copy()
        while damping < _MOST_DAMPING:
            np.fill_diagonal(matrix, diagonal + damping * scale)
            step = np.linalg.solve(matrix, slope)
            trial = _swept(problem, slices, _moved(factors, step))
            found = _residuals(slices, trial)
            if (gain := squares - float(np.vdot(found[0], found[0]))) > 0:
                ratio = gain / float(step @ (slope + damping * scale * step))
                damping = max(damping * max(1 - (2 * min(ratio, 1) - 1) ** 3, 0.2), _LEAST_DAMPING)
                factors, (residuals, models), squares = trial, found, squares - gain
                break
            damping *= 4
        error = math.sqrt(max(squares + data.left_out, 0.0))
        yield Iterate(factors, error, error, stalled=damping >= _MOST_DAMPING)


def _moved(factors: RowList, step: Array) -> RowList:
    parts = np.split(step, np.cumsum([factor.size for factor in factors])[:-1])
    scores, *others = (x + part.reshape(x.shape) for x, part in zip(factors, parts, strict=True))
    return [np.maximum(scores, 0), *others]


def _swept(problem: Problem, slices: Array, factors: RowList) -> RowList:
    """The valleys are curved, and the best H and C for the new P_k are nearer to their floor."""
    scores, mixing, columns = factors
    residuals, models = _residuals(slices, factors)
    turned, squares = residuals + models, scores @ scores.T
    shift = 1e-13 * np.diag(squares.diagonal() + 1e-100)
    target = np.einsum("rk,kcr->rc", scores, turned @ columns.T)
    mixing = np.linalg.solve(squares * (columns @ columns.T) + shift, target)
    target = np.einsum("rk,krj->rj", scores, mixing @ turned)
    columns = np.linalg.solve(squares * (mixing @ mixing.T) + shift, target)
    return problem.balanced([scores, mixing, columns])


def _residuals(slices: Array, factors: RowList) -> tuple[Array, Array]:
    """Each P_kᵀX_k less its model, and those models."""
    scores, mixing, columns = factors
    models, raised = ((mixing.T * x.T[:, None, :]) @ columns for x in (scores, lifted(scores)))
    return polar(raised @ slices.swapaxes(1, 2), exact=True) @ slices - models, models


def _linearised(factors: RowList, models: Array, residuals: Array) -> tuple[Array, Array]:
    """The Jacobian, by parameters, and the residuals, less what rotating each model can do."""
    (scores, mixing, columns), (count, rank, _) = factors, models.shape
    left, values, right = np.linalg.svd(models)
    # In the singular vectors of a model, a rotation mixes only the entries (i, j) and (j, i).
    turned, across = mixing @ left, columns @ right.swapaxes(1, 2)
    of_scores = np.zeros((rank, count, count, rank, rank))
    of_scores[:, range(count), range(count)] = np.einsum("kri,krj->rkij", turned, across)
    of_mixing = np.einsum("kci,rkj->rckij", left, scores[..., None] * across.swapaxes(0, 1))
    of_columns = np.einsum("rki,kjc->rckij", scores[..., None] * turned.swapaxes(0, 1), right)
    parts = of_scores, of_mixing, of_columns, left.swapaxes(1, 2) @ residuals @ right.swapaxes(1, 2)
    changes = np.concatenate([x.reshape(-1, count, rank, rank) for x in parts])
    rows, cols = np.triu_indices(rank)
    first, second = values[:, rows], values[:, cols]
    lengths = np.hypot(first, second) * np.where(rows == cols, 2**0.5, 1) + 1e-150
    kept = first / lengths * changes[..., rows, cols] + second / lengths * changes[..., cols, rows]
    return kept[:-1].reshape(len(kept) - 1, -1), kept[-1].ravel()
