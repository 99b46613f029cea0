"""Builds the user's `Parafac2Result` from the small CP model of A, H and C that was iterated."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._fit.closed_form import record_of_zero_fit
from .._model.result import CPResult
from .._utils.algebra import unit_rows
from .._utils.types import Array, Modes
from ..constraints import NonNegative
from .projected import best_profiles, floored_scores
from .result import Parafac2Result
from .stack import Stack, squared_error
from .state import State
from .survey import Survey


def assemble_result(
    survey: Survey, stack: Stack, scale: float, small: CPResult, nonneg_state: State | None
) -> Parafac2Result:
    """Return the model with its profiles, and with its error computed afresh from the slices.

    The stack is the user's slices divided by `scale`, and its holes must have the model's values.
    If the profiles are constrained, the whole model is taken from `nonneg_state`, and `small` gives
    only the record of the fit. Otherwise the profiles are the best ones for `small`.
    """
    # Until the weights are split off below, A includes them, for slices of total norm 1.
    if nonneg_state is None:
        A, H, C = small.factors
        A = A * (small.weights / survey.norm)
    else:
        A, H, C = _with_weights_in_scores(nonneg_state)
        A *= scale / survey.norm
    A = A * C.any(axis=0)
    positive_scores = floored_scores(A.T).T

    n_slices = len(A)
    squares = 0.0
    all_profiles = []
    for k in range(n_slices):
        X = survey.read(k)
        if nonneg_state is not None:
            assert nonneg_state.profiles is not None
            unit_profiles, norms = unit_rows(nonneg_state.profiles[:, stack.rows_of(k)].copy())
            profiles = unit_profiles.T
            A[k] *= norms
        else:
            filled = stack.matrix[stack.rows_of(k)] if survey.has_holes_in(k) else X
            profiles = best_profiles(filled @ C, positive_scores[k], H)
        squares += squared_error(X, profiles * A[k], C)
        all_profiles.append(survey.with_all_rows(k, profiles))

    # An all-zero component gets constant columns, so that every column has length 1.
    unit_At, weights = unit_rows(A.T.copy())
    unit_At[weights == 0] = n_slices**-0.5
    weights = weights * survey.norm
    C = np.where(C.any(axis=0), C, len(C) ** -0.5)
    C = survey.with_all_columns(C)

    keywords = _result_keywords(small, survey, scale, weights, squares)
    if nonneg_state is not None:
        constraints = keywords["constraints"] | {1: (NonNegative(),)}
        keywords["constraints"] = dict(sorted(constraints.items()))
    order = np.argsort(-weights, kind="stable")
    final = CPResult(weights[order], [unit_At[order].T, H[:, order], C[:, order]], **keywords)
    sorted_profiles = [profiles[:, order] for profiles in all_profiles]
    return Parafac2Result(final, sorted_profiles, survey.slices.rows)


def zero_model(survey: Survey, rank: int, nonneg_modes: Modes) -> Parafac2Result:
    """Return the exact model of slices that are all zero, which has weights of zero.

    A and C are constant, and the profiles are columns of the identity matrix. They thus satisfy
    every constraint, and have columns of length 1.
    """
    n_slices = len(survey.lengths)
    A = np.full((n_slices, rank), n_slices**-0.5)
    H = np.eye(rank)
    C = survey.with_all_columns(np.full((survey.width, rank), survey.width**-0.5))
    profiles = [
        survey.with_all_rows(k, np.eye(length, rank)) for k, length in enumerate(survey.lengths)
    ]
    keywords = record_of_zero_fit("parafac2") | survey.slices.labels.keywords()
    keywords["constraints"] = dict.fromkeys(sorted({0, *nonneg_modes}), (NonNegative(),))
    small = CPResult(np.zeros(rank), [A, H, C], **keywords)
    return Parafac2Result(small, profiles, survey.slices.rows)


def _with_weights_in_scores(state: State) -> tuple[Array, Array, Array]:
    """Return A, H and C, not transposed, with columns of length 1 in H and C."""
    Ht, H_norms = unit_rows(state[1])
    Ct, C_norms = unit_rows(state[2])
    return state[0].T * (H_norms * C_norms), Ht.T, Ct.T


def _result_keywords(
    small: CPResult, survey: Survey, scale: float, weights: Array, squares: float
) -> dict[str, Any]:
    """Return the keywords of `CPResult` for `small`, with the labels and the true final error.

    `squares` is the squared relative error. The history is converted to the same norm, that of the
    observed entries.
    """
    error = math.sqrt(squares)
    objective = squares / 2 * survey.norm * survey.norm
    if small.ridge:
        # Each of the three balanced factors has the cube root of a weight as its norm.
        objective += small.ridge / 2 * 3 * float(np.sum(weights ** (2 / 3)))
    keywords = small._keywords() | survey.slices.labels.keywords()
    keywords |= {"rel_error": error, "explained_deviance": 1 - squares, "objective": objective}
    if small.n_iter:
        keywords["history"] = [*small.history[:-1] * (scale / survey.norm), error]
        keywords["objective_history"] = [*keywords["objective_history"][:-1], objective]
    return keywords
