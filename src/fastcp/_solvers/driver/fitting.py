"""One run of a method on the full tensor, from its starts to its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._gradients.support import Support, supports
from ..._model.result import CPResult
from ..._threads.blas_hold import serial_blas
from ..._utils.types import RowList
from ...constraints import NonNegative
from ..problem import Problem, Stepper
from ..steps.least_squares import Start
from .guesses import InitialGuesses, loss_guesses, plain_guesses
from .iteration import StartState, Stop, best_start, count_agreeing, iterate_starts
from .progress import Progress
from .scaling import Scaling
from .settings import Settings
from .warnings import (
    CONVERGED,
    stop_reason,
)


class Method(NamedTuple):
    """All that the driver needs to know of a solver."""

    name: str
    description: str
    stepper: Callable[[Problem, list[Start]], Stepper]
    guesses: Callable[[Scaling, Settings], InitialGuesses] = plain_guesses
    # What it needs of a loss (see `Loss.offers`), and the constraints that it can keep.
    needs: str = "normal_equations"
    takes: Literal["all", "bounds"] | None = "bounds"
    # Raises if it cannot honour some other setting, for data of this order.
    check: Callable[[Settings, int], None] = lambda settings, order: None
    # Copies of the factors that the solver holds.
    copies: int = 8
    # Whether it adds a ridge by itself when a fit grows in the holes.
    guards_holes: bool = False
    # The form that it takes for a loss that lacks what this one needs.
    otherwise: Method | None = None

    def or_for_losses(
        self,
        stepper: Callable[[Problem, list[Start]], Stepper],
        needs: str = "gradient",
        **more: Any,
    ) -> Method:
        """With a second form, for weights and for the other losses that offer what it needs."""
        changes: dict[str, Any] = {
            "stepper": stepper,
            "needs": needs,
            "guesses": loss_guesses,
        } | more
        return self._replace(otherwise=self._replace(**changes))

    def for_settings(self, settings: Settings, order: int) -> Method:
        """The form of this method that honours the settings. What none can is refused by name."""
        if self.needs not in settings.offers:
            if self.otherwise is None:
                what = settings.describe_loss()
                raise ValueError(f"{self.name} cannot minimise {what}: use cp or cp_lbfgs")
            return self.otherwise.for_settings(settings, order)
        for mode, group in settings.constraints.modes.items():
            if self.takes != "all" and not group.is_simple:
                others = "cp or cp_als" if "bounding_parabola" in settings.offers else "cp"
                other = next(item for item in group.items if not isinstance(item, NonNegative))
                raise ValueError(f"{self.name} cannot keep {other!r} on mode {mode}: use {others}")
        if self.takes is None and settings.constraints.nonneg:
            raise ValueError(
                f"{self.name} takes no bounds, so nonneg must be False and no mode NonNegative(): "
                "use cp_als or cp_lbfgs"
            )
        self.check(settings, order)
        return self


def stated_problem(scaling: Scaling) -> dict[str, Any]:
    """What a result records of the problem that was solved."""
    by_mode = {mode: group.items for mode, group in scaling.problem.constraints.modes.items()}
    return {"ridge": scaling.ridge, "constraints": by_mode, "loss": scaling.problem.loss.loss}


class Fit:
    """One run on the full tensor, from its starts to its result."""

    def __init__(
        self,
        method: Method,
        settings: Settings,
        labels: dict[str, Any],
        scaling: Scaling,
        route: Sequence[str] = (),
        guesses: InitialGuesses | None = None,
    ) -> None:
        self.method, self.scaling, self.settings, self.labels = method, scaling, settings, labels
        self.problem = problem = scaling.problem
        self.reasons = list(route)
        starts, self.n_tried, self.steps, patience = guesses or method.guesses(scaling, settings)
        chosen = scaling.ridge and not isinstance(settings.ridge, float)
        self.route = [
            *route,
            *[f"ridge: {scaling.ridge:.3g}, from the noise"] * bool(chosen),
            *self.steps,
        ]
        self.states = [StartState.at(self._feasible(start), start.n_merged) for start in starts]
        stepper = method.stepper(problem, starts)
        del starts
        self.progress = Progress(settings.progress, method.name, settings.max_iter)
        watched = self.progress.enabled or settings.callback is not None
        try:
            with self.progress:
                iterate_starts(
                    problem,
                    stepper,
                    self.states,
                    settings.max_iter,
                    self._observe if watched else None,
                    patience,
                )
        except KeyboardInterrupt as interrupt:
            self._attach_last_iterate(interrupt)
            raise
        # Free its projections before the last pass over the tensor.
        del stepper
        self.winner = winner = best_start(self.states)
        self.stop = winner.stop
        # Of the model as it is returned, which may be rounded to single precision.
        self.value, error = problem.loss.settled(*winner.iterate[:2], self.returned_rows)
        self.result = self._result(winner, error, self.value, final=True)
        # Whether it ran its course, so that another fit may follow.
        self.finished = bool(winner.errors) and winner.stop is not Stop.CALLBACK
        self.supports: list[Support] = []
        if problem.data.masked and winner.errors and problem.data.slice_weights is None:
            rows, tied = self.returned_rows(), problem.constraints.tied
            variance = problem.loss.noise(problem.rank, self.value)
            self.supports = supports(
                problem.data, rows, problem.free, tied, problem.ridge, variance
            )

    def returned_rows(self) -> RowList:
        model = self.scaling.to_user(self.winner.iterate.factors)
        return self.scaling.from_user(*model, rescale=False)

    def _feasible(self, start: Start) -> RowList:
        """What is returned if there is no iteration."""
        problem = self.problem
        if problem.constraints.is_simple:
            return start.factors
        return problem.constraints.nearest(
            problem.data.steps(problem.rank), start.factors, problem.free
        )

    def resumption(self) -> InitialGuesses:
        start = Start(self.winner.iterate.factors, "given", self.result.n_agreeing)
        return InitialGuesses([start], self.n_tried, self.steps)

    def _observe(self) -> bool:
        best = best_start(self.states)
        self.progress.advance(f"error {best.iterate.error:.6g}")
        if self.settings.callback is None:
            return False
        state = self._result(best, best.iterate.error, best.iterate.value)
        with serial_blas.released():
            answer = self.settings.callback(state)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _attach_last_iterate(self, interrupt: KeyboardInterrupt) -> None:
        best = best_start(self.states)
        best.stop = Stop.INTERRUPTED
        # Before the first iteration ends the error is unknown, and a pass would delay the stop.
        error = best.iterate.error if best.errors else math.nan
        interrupt.result = self._result(best, error, best.iterate.value)  # type: ignore[attr-defined]
        interrupt.add_note("The last iterate is this exception's .result (sys.last_value.result).")

    def _result(
        self, state: StartState, error: float, value: float | None, final: bool = False
    ) -> CPResult:
        problem, factors = self.problem, state.iterate.factors
        value = error**2 if value is None else value
        penalty = problem.penalty(problem.balanced(factors) if problem.ridge else factors)
        n_agreeing = count_agreeing(problem, self.states, state) if final else state.n_merged
        weights, matrices = self.scaling.to_user(factors)
        roots = np.array(state.objectives[:-1])
        objectives = problem.loss.in_units(np.append(roots * np.abs(roots), value + penalty))
        return CPResult(
            weights,
            matrices,
            rel_error=error,
            n_iter=len(state.errors),
            converged=state.stop in CONVERGED,
            stop_reason=stop_reason(state, self.settings),
            history=[*state.errors[:-1], error] if state.errors else [],
            solver=self.method.name,
            route=(*self.route, f"{self.method.description} on the full tensor"),
            n_starts=self.n_tried,
            # A variation of the best start can find what no start did.
            n_agreeing=max(n_agreeing, 1),
            objective=objectives[-1],
            objective_history=objectives if state.errors else [],
            explained_deviance=problem.loss.explained(value),
            **stated_problem(self.scaling),
            **self.labels,
        )
