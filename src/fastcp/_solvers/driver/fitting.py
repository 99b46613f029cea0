"""One run of a method on the full tensor, from its starts to its result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._gradients.support import Support, supports
from ..._model.result import CPResult
from ..._threads.blas_hold import serial_blas
from ..._utils.algebra import component_squares
from ..problem import Problem, Stepper
from ..steps.least_squares import Start
from .guesses import InitialGuesses, plain_guesses
from .iteration import StartState, Stop, best_start, count_agreeing, iterate_starts
from .progress import Progress
from .scaling import Scaling
from .settings import Settings
from .warnings import (
    CONVERGED,
    stop_reason,
)

# A result's squared error must be good to this share of itself, or it is computed afresh.
_TRUSTED_SHARE = 1e-8


class Method(NamedTuple):
    """All that the driver needs to know of a solver."""

    name: str
    description: str
    stepper: Callable[[Problem, list[Start]], Stepper]
    guesses: Callable[[Scaling, Settings], InitialGuesses] = plain_guesses
    # Raises if the solver cannot honour the settings for data of this order.
    check: Callable[[Settings, int], None] = lambda settings, order: None
    # Copies of the factors that the solver holds.
    copies: int = 8
    # Whether it adds a ridge by itself when a fit grows in the holes.
    guards_holes: bool = False


class Fit:
    """One race on the full tensor, from its starts to its result."""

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
        starts, self.n_tried, self.steps = guesses or method.guesses(scaling, settings)
        chosen = scaling.ridge and not isinstance(settings.ridge, float)
        self.route = [
            *route,
            *[f"ridge: {scaling.ridge:.3g}, from the noise"] * bool(chosen),
            *self.steps,
        ]
        self.states = [StartState.at(start.factors, start.n_merged) for start in starts]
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
                )
        except KeyboardInterrupt as interrupt:
            self._attach_last_iterate(interrupt)
            raise
        # Free its projections before the last pass over the tensor.
        del stepper
        self.winner = winner = best_start(self.states)
        self.stop = winner.stop
        self.result = self._result(winner, self._true_error(winner), final=True)
        # Whether it ran its course, so that another fit may follow.
        self.finished = bool(winner.errors) and winner.stop is not Stop.CALLBACK
        self.supports: list[Support] = []
        if problem.data.masked and winner.errors:
            rows = scaling.from_user(*self.result, rescale=False)
            error = self.result.rel_error
            self.supports = supports(problem.data, rows, problem.free, problem.ridge, error)

    def resumption(self) -> InitialGuesses:
        start = Start(self.winner.iterate.factors, "given", self.result.n_agreeing)
        return InitialGuesses([start], self.n_tried, self.steps)

    def _observe(self) -> bool:
        best = best_start(self.states)
        self.progress.advance(f"error {best.iterate.error:.6g}")
        if self.settings.callback is None:
            return False
        state = self._result(best, best.iterate.error)
        with serial_blas.released():
            answer = self.settings.callback(state)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _attach_last_iterate(self, interrupt: KeyboardInterrupt) -> None:
        best = best_start(self.states)
        best.stop = Stop.INTERRUPTED
        # Before the first iteration ends the error is unknown, and a pass would delay the stop.
        error = best.iterate.error if best.errors else math.nan
        interrupt.result = self._result(best, error)  # type: ignore[attr-defined]
        interrupt.add_note("The last iterate is this exception's .result (sys.last_value.result).")

    def _true_error(self, state: StartState) -> float:
        data, (factors, error, *_) = self.problem.data, state.iterate
        rounding = 4 * data.precision * (1 + component_squares(factors))
        if rounding < _TRUSTED_SHARE * error**2 < math.inf:
            return error
        # Of the model as it is returned, which may be rounded to single precision.
        returned = self.scaling.from_user(*self.scaling.to_user(factors), rescale=False)
        return math.sqrt(data.squared_error(returned, double=error < 250 * rounding))

    def _result(self, state: StartState, error: float, final: bool = False) -> CPResult:
        n_agreeing = count_agreeing(self.problem, self.states, state) if final else state.n_merged
        return CPResult(
            *self.scaling.to_user(state.iterate.factors),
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
            ridge=self.scaling.ridge,
            **self.labels,
        )
