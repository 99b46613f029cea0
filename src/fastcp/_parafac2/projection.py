"""Fits the scores and the profiles of new slices, with H and C fixed."""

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

# A slice has converged if an iteration changes no score by more than this fraction of its largest.
# Imputation converges far more slowly, so if any slice has a hole, all get the looser tolerance.
_TOLERANCE = 1e-9
_TOLERANCE_WITH_HOLES = 1e-6
_MAX_ITERATIONS = 5000


def projected(slices: Slices, model: CPResult) -> tuple[Array, list[Array]]:
    """Return the scores, K × R with the weights absorbed, and the profiles of each slice.

    `model` is the small CP model of A, H and C.
    """
    survey = Survey(slices, model.rank)
    survey.warn_of_gaps(of_columns=False)
    H = model.factors[1]
    C = model.factors[2][survey.columns]
    stack, holes = survey.stack(compress=True)
    if survey.has_holes:
        holes.regress_on(C.T)

    ridge = ridge_on_scores(model.ridge or 0.0, model.weights)
    scores, is_moving = _fit_scores(stack, holes, H.T, C.T, ridge)
    if is_moving.any():
        unconverged = Names(slices.labels).items("slice", 0, np.flatnonzero(is_moving))
        cause = "components are too much alike"
        if survey.has_holes:
            cause += ", or too much of one is missing"
        warn(
            f"the scores of {unconverged} did not converge, as happens if {cause}: treat them as "
            "rough, or fit a lower rank",
            ConvergenceWarning,
        )

    profiles = []
    for k, slice_scores in enumerate(_floored(scores).T):
        filled = stack.matrix[stack.rows_of(k)] if survey.has_holes_in(k) else survey.read(k)
        profiles.append(survey.with_all_rows(k, best_profiles(filled @ C, slice_scores, H)))
    return scores.T * survey.norm, profiles


def _fit_scores(
    stack: Stack, holes: Holes, Ht: Array, Ct: Array, ridge: Array
) -> tuple[Array, Array]:
    """Alternate between the P_k (orthogonal Procrustes), the scores (NNLS) and imputation (EM).

    The scores are non-negative, as they are in every fit. `ridge` has a value for each component.
    Returns the scores, R × K, and for each slice whether they were still changing at the end.
    """
    normal_matrix = gram(Ht) * gram(Ct) + np.diag(ridge)
    tolerance = _TOLERANCE_WITH_HOLES if len(holes) else _TOLERANCE
    # The product of the stack with C. It is 1 × R × the stack's height, as the profiles are.
    XC = stack.times(Ct[None])
    # The first scores are the norms of the unconstrained least-squares profiles.
    unconstrained_profiles = np.linalg.pinv(gram(Ct), 1e-10) @ XC
    scores = np.sqrt(_sums_by_slice(stack, unconstrained_profiles**2))
    profiles = np.empty_like(XC)
    momentum = _Momentum(holes.values())

    for _ in range(_MAX_ITERATIONS):
        positive_scores = _floored(scores)
        for group in stack.groups:
            weighted = positive_scores.T[group.members, :, None] * group.view(XC)[0]
            group.view(profiles)[0] = Ht @ polar(Ht.T @ weighted, exact=True)
        old_scores = scores
        # The right-hand side for slice k is the diagonal of B_kᵀ X_k C.
        rhs = _sums_by_slice(stack, profiles * XC)
        scores = solve_nonneg_exactly(normal_matrix, rhs)
        if len(holes):
            # The profiles are scaled in place, since the next iteration computes them anew.
            for group in stack.groups:
                group.view(profiles)[0] *= scores.T[group.members, :, None]
            holes.fill_from_model(profiles[0], Ct)
            holes.fill(momentum.extrapolated(holes.values()))
            XC = stack.times(Ct[None])
        is_moving = np.abs(scores - old_scores).max(axis=0) > tolerance * scores.max(axis=0)
        if not is_moving.any():
            break
    return scores, is_moving


class _Momentum:
    """Nesterov's extrapolation of the imputed values, restarted when it overshoots.

    Without it, a missing peak that makes up most of a slice takes many thousands of iterations.
    """

    def __init__(self, imputed: Array) -> None:
        self._previous = imputed
        self._point = imputed
        self._n_steps = 0

    def extrapolated(self, imputed: Array) -> Array:
        """Return the next point, given the values `imputed` by an EM step from the last point."""
        step = imputed - self._previous
        has_overshot = (imputed - self._point) @ step < 0
        if has_overshot:
            self._n_steps = 0
        self._point = imputed + self._n_steps / (self._n_steps + 3) * step
        self._previous = imputed
        self._n_steps += 1
        return self._point


def _floored(scores: Array) -> Array:
    """Return the scores, R × K, raised to a small fraction of their slice's largest.

    A score of zero would leave a column of P_k undetermined. The scores of an all-zero slice stay
    zero, and its P_k is arbitrary.
    """
    return np.maximum(scores, 1e-5 * scores.max(axis=0))


def _sums_by_slice(stack: Stack, values: Array) -> Array:
    """Sum over the rows of each slice: from 1 × R × the stack's height to R × K."""
    sums = np.empty((values.shape[1], len(stack.lengths)))
    for group in stack.groups:
        sums[:, group.members] = group.view(values)[0].sum(axis=2).T
    return sums
