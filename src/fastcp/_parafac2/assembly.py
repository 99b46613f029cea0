"""From the small CP model that is iterated to the model with profiles that the user gets."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._model.result import CPResult
from .._utils.algebra import unit_rows
from .._utils.types import Array
from ..constraints import NonNegative
from .projected import best_profiles, lifted
from .result import Parafac2Result
from .stack import Stack, squared_error
from .state import State
from .survey import Survey


def assembled(
    survey: Survey, stack: Stack, unit: float, small: CPResult, bounded: State | None
) -> Parafac2Result:
    """The result, with its error computed afresh from the slices.

    The stack is in this `unit`, and its holes must hold the model's values. If the profiles are
    `bounded`, the model is taken from that state, and only the account from `small`.
    """
    if bounded is None:
        scores, mixing, columns = small.factors
        scores = scores * (small.weights / survey.norm)
    else:
        scores, mixing, columns = _with_weights_in_scores(bounded)
        scores *= unit / survey.norm
    scores = scores * columns.any(axis=0)
    positive_scores = lifted(scores.T).T

    squares = 0.0
    profiles = []
    for k in range(len(scores)):
        part = survey.read(k)
        if bounded is not None:
            assert bounded.profiles is not None
            directions, norms = unit_rows(bounded.profiles[:, stack.rows_of(k)].copy())
            own = directions.T
            scores[k] *= norms
        else:
            filled = stack.matrix[stack.rows_of(k)] if survey.has_holes_in(k) else part
            own = best_profiles(filled @ columns, positive_scores[k], mixing)
        squares += squared_error(part, own * scores[k], columns)
        profiles.append(survey.with_all_rows(k, own))

    # A component of zero gets constant columns, so that every column has length 1.
    directions, weights = unit_rows(scores.T.copy())
    directions[weights == 0] = len(scores) ** -0.5
    weights = weights * survey.norm
    columns = survey.with_all_columns(np.where(columns.any(axis=0), columns, len(columns) ** -0.5))
    order = np.argsort(-weights, kind="stable")
    account = _account(small, survey, unit, weights, squares)
    if bounded is not None:
        constraints = account["constraints"] | {1: (NonNegative(),)}
        account["constraints"] = dict(sorted(constraints.items()))
    factors = [directions[order].T, mixing[:, order], columns[:, order]]
    whole = CPResult(weights[order], factors, **account)
    return Parafac2Result(whole, [own[:, order] for own in profiles], survey.slices.rows)


def _with_weights_in_scores(state: State) -> tuple[Array, Array, Array]:
    """A, H and C with a column for each component, where those of H and C have length 1."""
    mixing, mixing_norms = unit_rows(state[1])
    columns, column_norms = unit_rows(state[2])
    return state[0].T * (mixing_norms * column_norms), mixing.T, columns.T


def _account(
    small: CPResult, survey: Survey, unit: float, weights: Array, squares: float
) -> dict[str, Any]:
    """The account of the small model, with the labels and the true final error."""
    error = math.sqrt(squares)
    objective = squares / 2 * survey.norm * survey.norm
    if small.ridge:
        # Each of the three balanced factors has the cube root of a weight as its norm.
        objective += small.ridge / 2 * 3 * float(np.sum(weights ** (2 / 3)))
    account = small._keywords() | survey.slices.labels.keywords()
    account |= {"rel_error": error, "explained_deviance": 1 - squares, "objective": objective}
    if small.n_iter:
        account["history"] = [*small.history[:-1] * (unit / survey.norm), error]
        account["objective_history"] = [*account["objective_history"][:-1], objective]
    return account
