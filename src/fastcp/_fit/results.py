"""Conversion of a finished candidate to the `CPResult` that the user gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.result import CPResult
from .._utils.types import Array
from .candidate import CONVERGED, Candidate
from .scaling import Scaling
from .settings import Settings
from .warnings import stop_reason


def build_result(
    scaling: Scaling,
    settings: Settings,
    candidate: Candidate,
    model: tuple[Array, list[Array]] | None = None,
    **overrides: Any,
) -> CPResult:
    """The result for a candidate.

    `model` is the candidate's weights and factors in the user's units, if those are already known.
    The `overrides` add or replace fields of the result.
    """
    problem = scaling.problem
    factors = candidate.iterate.factors
    error = candidate.iterate.error
    value = error**2 if candidate.iterate.value is None else candidate.iterate.value
    # The ridge penalty is reported at its minimum over the scalings of the factors.
    penalised = problem.balanced(factors) if problem.ridge else factors
    penalty = problem.penalty(penalised)
    # The candidate has recorded signed square roots of the penalised loss. The last record is
    # replaced by the final value, which may have been recomputed more accurately.
    roots = np.array(candidate.objectives[:-1])
    signed_squares = roots * np.abs(roots)
    objectives = problem.loss.in_units(np.append(signed_squares, value + penalty))
    fields: dict[str, Any] = {
        "rel_error": error,
        "n_iter": len(candidate.errors),
        "converged": candidate.stop in CONVERGED,
        "stop_reason": stop_reason(candidate, settings, scaling.ridge),
        "history": [*candidate.errors[:-1], error] if candidate.errors else [],
        "objective": objectives[-1],
        "objective_history": objectives if candidate.errors else [],
        "explained_deviance": problem.loss.explained(value),
        "ridge": scaling.ridge,
        "fixed_modes": tuple(settings.fixed),
        "constraints": {mode: group.items for mode, group in problem.constraints.modes.items()},
        "loss": problem.loss.loss,
    }
    fields.update(overrides)
    user_weights, user_factors = model or scaling.to_user(factors)
    return CPResult(user_weights, user_factors, **fields)
