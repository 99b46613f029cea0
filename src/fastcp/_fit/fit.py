"""A fitted model of the full problem, with its diagnostics and its conversion to a `CPResult`."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

from .._holes.support import Support, supports
from .._model.result import CPResult
from .._utils.types import Array, RowList
from .cancelling import Cancelling, find_cancelling
from .candidate import Candidate, Stop
from .results import build_result
from .space import Finalists
from .task import Task
from .terms import JointProblem, terms_of


@dataclass(frozen=True)
class Fit:
    """The best candidate of a task. Components are numbered as in the user's result."""

    task: Task
    winner: Candidate
    # The number of starts that the search has tried, and its lines of `CPResult.route`.
    n_tried: int
    route: list[str]
    took_newton_steps: bool = False
    # The components that are not unique: other linear combinations of them fit as well.
    mixing: tuple[int, ...] = ()

    @property
    def may_be_refitted(self) -> bool:
        """False if the user has stopped the fit, or has asked for no iteration."""
        return bool(self.winner.errors) and not self.winner.was_told_to_stop

    @cached_property
    def factors(self) -> RowList:
        """The user's model, rounded and sorted, converted back to R × I factors in scaled units."""
        return self.task.scaling.from_user(*self._model, rescale=False)

    @cached_property
    def rows(self) -> RowList:
        """A CP model with the components of `factors`, which is `factors` for a single tensor."""
        return terms_of(self.task.problem, self.factors)

    @cached_property
    def _model(self) -> tuple[Array, list[Array]]:
        """The weights and factors in the user's units."""
        return self.task.scaling.to_user(self.winner.iterate.factors)

    @cached_property
    def _value_and_error(self) -> tuple[float, float]:
        iterate = self.winner.iterate
        return self.task.problem.loss.settled(iterate.factors, iterate.error, lambda: self.factors)

    @property
    def value(self) -> float:
        """The loss without penalties: under least squares, the squared relative error."""
        return self._value_and_error[0]

    @property
    def noise_variance(self) -> float:
        """The variance of one entry's noise in scaled units, as estimated from the residual."""
        problem = self.task.problem
        return problem.loss.noise(problem.rank, self.value)

    @cached_property
    def cancelling(self) -> Cancelling | None:
        """The components that cancel each other, if any do."""
        if self.winner.stop is Stop.DIVERGING:
            return find_cancelling(self.rows)
        # In a fit that is not diverging, components that are smaller than the residual only fit
        # noise, and are ignored.
        residual_norm = math.sqrt(max(self.value, 0.0) / self.task.problem.loss.gain)
        min_norm = min(max(residual_norm, 0.05), 1.0)
        return find_cancelling(self.rows, min_norm)

    @cached_property
    def all_supports(self) -> list[Support]:
        """The `supports`, or for a joint problem those in all of its tensors."""
        problem = self.task.problem
        if isinstance(problem, JointProblem) and self.winner.errors:
            return problem.supports(self.factors)
        return self.supports

    @cached_property
    def supports(self) -> list[Support]:
        """How well the observed entries support each component.

        The list is empty for complete data, for a joint problem, and before any iteration.
        """
        problem = self.task.problem
        if isinstance(problem, JointProblem) or not (problem.data.masked and self.winner.errors):
            return []
        tied = problem.constraints.tied
        return supports(
            problem.entry_data, self.rows, problem.free, tied, problem.ridge, self.noise_variance
        )

    def as_finalists(self) -> Finalists:
        """This model as the only finalist, for a fit that continues from it."""
        return Finalists([self.winner.as_start()], self.n_tried, self.route)

    def result(self) -> CPResult:
        """The result, with the true error of the model as it is returned."""
        value, error = self._value_and_error
        iterate = self.winner.iterate._replace(error=error, value=value)
        return self._result_for(replace(self.winner, iterate=iterate))

    def result_so_far(self) -> CPResult:
        """The result with the error that the stepper has reported, which takes no further pass."""
        return self._result_for(self.winner)

    def _result_for(self, winner: Candidate) -> CPResult:
        task = self.task
        route = list(task.reasons)
        if task.scaling.ridge_source is not None and task.scaling.ridge:
            route.append(f"ridge: {task.scaling.ridge:.3g}, {task.scaling.ridge_source}")
        solver = task.method.describe(task.problem)
        if self.took_newton_steps:
            solver += ", then damped Newton steps,"
        return build_result(
            task.scaling,
            task.settings,
            winner,
            self._model,
            solver=task.method.name,
            route=(*route, *self.route, f"{solver} on the full tensor"),
            n_starts=self.n_tried,
            # A variation of the best start can find what no start did.
            n_agreeing=max(self.winner.n_agreeing, 1),
            **task.labels,
        )
