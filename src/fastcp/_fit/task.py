"""One problem that the pipeline is to fit, with all that the user has asked for."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._steps.problem import Problem
from .method import Method
from .scaling import Scaling
from .settings import Settings
from .terms import JointProblem


class Task(NamedTuple):
    method: Method
    settings: Settings
    scaling: Scaling
    # The `dims` and `coords` of the result.
    labels: dict[str, Any]
    # What was wrong with the fits before this one, as steps of the result's route.
    reasons: tuple[str, ...] = ()
    # Whether the ridge is there because the components of the plain fit cancelled.
    is_bounding: bool = False

    @property
    def problem(self) -> Problem:
        return self.scaling.problem

    @property
    def may_add_ridge(self) -> bool:
        """Whether the pipeline replaces a fit that has no sound minimum by one with a ridge."""
        return self.method.is_automatic and self.settings.ridge is None

    @property
    def has_newton_steps(self) -> bool:
        """Whether the fit ends with Newton's steps."""
        if not self.settings.settles or self.method.rule is not None or self.is_bounding:
            return False
        # The preconditioner of those steps is made for a single tensor.
        if isinstance(self.problem, JointProblem):
            return False
        return self.problem.loss.is_least_squares and self.problem.constraints.is_simple
