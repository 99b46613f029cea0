"""From where a start has ended to the `CPResult` that the user gets."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._model.result import CPResult
from .._utils.types import Array
from .scaling import Scaling
from .settings import Settings
from .stopping import CONVERGED, StartState
from .warnings import stop_reason


def build_result(
    scaling: Scaling,
    settings: Settings,
    state: StartState,
    model: tuple[Array, list[Array]] | None = None,
    **account: Any,
) -> CPResult:
    """`model` is the state's own in the user's units. The `account` adds or replaces fields."""
    problem, (factors, error, *_), value = scaling.problem, state.iterate, state.iterate.value
    value = error**2 if value is None else value
    penalty = problem.penalty(problem.balanced(factors) if problem.ridge else factors)
    roots = np.array(state.objectives[:-1])
    objectives = problem.loss.in_units(np.append(roots * np.abs(roots), value + penalty))
    fields: dict[str, Any] = {
        "rel_error": error,
        "n_iter": len(state.errors),
        "converged": state.stop in CONVERGED,
        "stop_reason": stop_reason(state, settings),
        "history": [*state.errors[:-1], error] if state.errors else [],
        "objective": objectives[-1],
        "objective_history": objectives if state.errors else [],
        "explained_deviance": problem.loss.explained(value),
        "ridge": scaling.ridge,
        "fixed_modes": tuple(settings.fixed),
        "constraints": {mode: group.items for mode, group in problem.constraints.modes.items()},
        "loss": problem.loss.loss,
    }
    return CPResult(*(model or scaling.to_user(factors)), **fields | account)
