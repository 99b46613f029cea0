"""One problem that the pipeline is to fit, with all that the user has asked for."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._steps.problem import Problem
from .method import Method
from .scaling import Scaling
from .settings import Settings
from .terms import JointProblem


class Task(NamedTuple):
    """A method, its checked options and the scaled problem that it is to fit."""

    method: Method
    settings: Settings
    scaling: Scaling
    # The `dims` and `coords` of the result.
    labels: dict[str, Any]
    # Why earlier fits were rejected. These texts begin `CPResult.route`, the record of the stages.
    reasons: tuple[str, ...] = ()
    # Whether the ridge was added because the components of the fit without it cancelled.
    has_bounding_ridge: bool = False

    @property
    def problem(self) -> Problem:
        return self.scaling.problem

    @property
    def may_add_ridge(self) -> bool:
        """Whether the pipeline may replace a degenerate fit by one with a ridge."""
        return self.method.is_automatic and self.settings.ridge is None

    @property
    def has_newton_steps(self) -> bool:
        """Whether the method's own iterations are followed by damped Newton steps."""
        if (
            not self.settings.is_tol_automatic
            or self.method.rule is not None
            or self.has_bounding_ridge
        ):
            return False
        # The preconditioner of the Newton steps is made for a single tensor.
        if isinstance(self.problem, JointProblem):
            return False
        return self.problem.loss.is_least_squares and self.problem.constraints.is_simple
