"""The scores and the profiles of new slices, with H and C held."""

from __future__ import annotations

import numpy as np

from .._inputs.naming import Names
from .._inputs.slices import Slices
from .._kernels.updates import solve_nonneg_exactly
from .._model.result import CPResult
from .._utils.algebra import gram
from .._utils.types import Array
from .._utils.warnings import ConvergenceWarning, warn
from .holes import Holes
from .projected import best_profiles, ridge_on_scores
from .stack import Stack, polar
from .survey import Survey

# The largest change in an iteration, as a share of a slice's largest score, that counts as none.
# Filling holes converges far more slowly.
_TOLERANCE = 1e-9
_TOLERANCE_WITH_HOLES = 1e-6
_MAX_ITERATIONS = 5000


def projected(slices: Slices, model: CPResult) -> tuple[Array, list[Array]]:
    """The scores, with the weights, and the profiles. The `model` is that of A, H and C."""
    survey = Survey(slices, model.rank)
    survey.warn_of_gaps(of_columns=False)
    mixing = model.factors[1]
    columns = model.factors[2][survey.columns]
    stack, holes = survey.stack(compress=True)
    if survey.has_holes:
        holes.regress_on(columns.T)

    ridge = ridge_on_scores(model.ridge or 0.0, model.weights)
    scores, is_moving = _alternate(stack, holes, mixing.T, columns.T, ridge)
    if is_moving.any():
        moving = Names(slices.labels).items("slice", 0, np.flatnonzero(is_moving))
        cause = "components are too much alike"
        if survey.has_holes:
            cause += ", or too much of one is missing"
        warn(
            f"the scores of {moving} did not converge, as happens if {cause}: treat them as "
            "rough, or fit a lower rank",
            ConvergenceWarning,
        )

    profiles = []
    for k, row in enumerate(_positive(scores).T):
        filled = stack.matrix[stack.rows_of(k)] if survey.has_holes_in(k) else survey.read(k)
        profiles.append(survey.with_all_rows(k, best_profiles(filled @ columns, row, mixing)))
    return scores.T * survey.norm, profiles


def _alternate(
    stack: Stack, holes: Holes, mixing: Array, columns: Array, ridge: Array
) -> tuple[Array, Array]:
    """Update the P_k, the scores and the holes in turn. Factors are by rows.

    Returns the scores, and for each slice whether they were still moving.
    """
    normal_matrix = gram(mixing) * gram(columns) + np.diag(ridge)
    tolerance = _TOLERANCE_WITH_HOLES if len(holes) else _TOLERANCE
    reduced = stack.times(columns[None])
    # The first scores are the norms of the unconstrained least-squares profiles.
    free = np.linalg.pinv(gram(columns), 1e-10) @ reduced
    scores = np.sqrt(_sums_by_slice(stack, free**2))
    profiles = np.empty_like(reduced)
    momentum = _Momentum(holes.values())

    for _ in range(_MAX_ITERATIONS):
        positive_scores = _positive(scores)
        for group in stack.groups:
            weighted = positive_scores.T[group.members, :, None] * group.of(reduced)[0]
            group.of(profiles)[0] = mixing @ polar(mixing.T @ weighted, exact=True)
        old = scores
        scores = solve_nonneg_exactly(normal_matrix, _sums_by_slice(stack, profiles * reduced))
        if len(holes):
            for group in stack.groups:
                group.of(profiles)[0] *= scores.T[group.members, :, None]
            holes.fill_from(profiles[0], columns)
            holes.fill(momentum.extrapolated(holes.values()))
            reduced = stack.times(columns[None])
        is_moving = np.abs(scores - old).max(axis=0) > tolerance * scores.max(axis=0)
        if not is_moving.any():
            break
    return scores, is_moving


class _Momentum:
    """Nesterov's extrapolation of the values in the holes, restarted when it overshoots.

    Without it, a hidden peak that holds most of a slice takes many thousands of iterations.
    """

    def __init__(self, fill: Array) -> None:
        self._previous = fill
        self._point = fill
        self._n_steps = 0

    def extrapolated(self, fill: Array) -> Array:
        """The next values, given the `fill` that an iteration has made of the last ones."""
        step = fill - self._previous
        has_overshot = (fill - self._point) @ step < 0
        if has_overshot:
            self._n_steps = 0
        self._point = fill + self._n_steps / (self._n_steps + 3) * step
        self._previous = fill
        self._n_steps += 1
        return self._point


def _positive(scores: Array) -> Array:
    """The scores, R × K, with zeros raised a little so that every column of P_k is determined."""
    return np.maximum(scores, 1e-5 * scores.max(axis=0))


def _sums_by_slice(stack: Stack, values: Array) -> Array:
    """The sums over each slice's rows: from 1 × R × the stack's rows to R × K."""
    sums = np.empty((values.shape[1], len(stack.lengths)))
    for group in stack.groups:
        sums[:, group.members] = group.of(values)[0].sum(axis=2).T
    return sums
