"""From where a start has ended to the `CPResult` that the user gets."""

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
    **account: Any,
) -> CPResult:
    """The result for a candidate, or for a `model` that is already in the user's units.

    The `account` adds or replaces fields of the result.
    """
    problem = scaling.problem
    factors = candidate.iterate.factors
    error = candidate.iterate.error
    value = error**2 if candidate.iterate.value is None else candidate.iterate.value
    penalty = problem.penalty(problem.balanced(factors) if problem.ridge else factors)
    # The candidate has recorded the signed roots of the objective.
    roots = np.array(candidate.objectives[:-1])
    objectives = problem.loss.in_units(np.append(roots * np.abs(roots), value + penalty))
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
    return CPResult(*(model or scaling.to_user(factors)), **fields | account)
