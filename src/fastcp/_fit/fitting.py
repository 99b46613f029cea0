"""One run of a method on the full tensor, from its starts to its result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._holes.determined import describe_open_loadings
from .._holes.support import Support, supports
from .._model.result import CPResult
from .._steps.gauss_newton import GaussNewton, system_at_rest
from .._steps.least_squares import Start
from .._steps.problem import Stepper
from .._threads.blas_hold import serial_blas
from .._utils.types import RowList
from .._utils.warnings import own_warnings
from .finish import finishing_stepper, first_stage, has_newton_steps, is_unfinished
from .guesses import InitialGuesses
from .iteration import best_start, count_agreeing, iterate_starts
from .method import Method
from .progress import Progress
from .results import build_result
from .scaling import Scaling
from .settings import Settings
from .stopping import (
    CONVERGED,
    Rule,
    StartState,
    Stop,
    cancelling_group,
    is_nearly_exact,
    until_settled,
)
from .warnings import doubtful


class Fit:
    """The starts of one problem. `run` iterates them, and `finish` the best of them."""

    def __init__(
        self,
        method: Method,
        settings: Settings,
        labels: dict[str, Any],
        scaling: Scaling,
        guesses: InitialGuesses,
        reasons: Sequence[str] = (),
    ) -> None:
        """`reasons` say why an earlier fit was not kept."""
        self.method, self.scaling, self.settings, self.labels = method, scaling, settings, labels
        self.problem, self.reasons, self._guesses = scaling.problem, list(reasons), guesses
        self._is_finishing = False
        self._states = [StartState.at(self._feasible(x), x.n_merged) for x in guesses.starts]
        # The components that other mixtures of them could replace.
        self.flat: list[int] = []

    def run(self) -> Fit:
        stepper = self.method.stepper(self.problem, self._guesses.starts)
        if not (self._guesses.most_rise and self.problem.data.masked):
            self._guesses = self._guesses._replace(starts=[])
        own = self.method.rule
        stage = (self.settings.max_iter, own) if own else first_stage(self.problem, self.settings)
        self._iterate(stepper, self._states, *stage)
        return self

    def finish(self) -> Fit:
        """Where the problem has Newton's steps, go on until the components stop moving."""
        winner, problem, system = self.winner, self.problem, None
        if not has_newton_steps(problem, self.settings):
            return self
        if is_unfinished(winner):
            if len(winner.errors) == self.settings.max_iter:
                winner.stop = Stop.MAX_ITER
            elif self._diverges():
                winner.stop = Stop.DIVERGING
            else:
                system = self._take_newton_steps()
        if winner.stop in CONVERGED:
            rows = winner.iterate.factors
            flat = (system or system_at_rest(problem, rows)).flat_components()
            self.flat = np.flatnonzero(np.isin(self.scaling.order(rows), flat)).tolist()
        return self

    def _diverges(self) -> bool:
        iterate = self.winner.iterate
        is_suspect = self._guesses.diverges and not is_nearly_exact(self.problem, iterate)
        return is_suspect and bool(cancelling_group(iterate.factors))

    def _take_newton_steps(self) -> GaussNewton | None:
        """Gives the system of the last step, if that was the step which settled the fit."""
        winner, spent, sweeps = self.winner, self._guesses.spent, len(self.winner.errors)
        self._is_finishing, winner.stop = True, Stop.RUNNING
        stepper = finishing_stepper(self.problem, [Start(winner.iterate.factors, "given")])
        rule = partial(
            until_settled,
            grows_in_holes=bool(doubtful(self.supports)),
            spent=lambda: spent(len(winner.errors) - sweeps, stepper.n_gradients),
        )
        self._iterate(stepper, [winner], self.settings.max_iter - sweeps, rule)
        for name in ("_settled", "supports"):
            vars(self).pop(name, None)
        return stepper.system if winner.stop is Stop.SETTLED else None

    def _iterate(self, stepper: Stepper, states: list[StartState], most: int, rule: Rule) -> None:
        settings, name = self.settings, self.method.name + ", finishing" * self._is_finishing
        with Progress(settings.progress, name, most) as progress:
            watched = progress.enabled or settings.callback is not None
            observe = partial(self._observe, progress, states) if watched else None
            try:
                iterate_starts(
                    self.problem, stepper, states, most, observe, self._guesses.patience, rule
                )
            except KeyboardInterrupt as interrupt:
                self._attach_last_iterate(interrupt, best_start(states))
                raise
        self.winner = best_start(states)

    @property
    def ran_its_course(self) -> bool:
        """If not, no other fit may follow."""
        return bool(self.winner.errors) and self.winner.stop is not Stop.CALLBACK

    @cached_property
    def _settled(self) -> tuple[float, float]:
        """Of the model as it is returned, which may be rounded to single precision."""
        return self.problem.loss.settled(*self.winner.iterate[:2], self.returned_rows)

    @property
    def value(self) -> float:
        return self._settled[0]

    @cached_property
    def supports(self) -> list[Support]:
        problem, data = self.problem, self.problem.data
        if not (data.masked and self.winner.errors and data.slice_weights is None):
            return []
        variance, tied = problem.loss.noise(problem.rank, self.value), problem.constraints.tied
        return supports(data, self.returned_rows(), problem.free, tied, problem.ridge, variance)

    def open_loadings(self) -> str | None:
        """What the holes leave open, if anything. A constraint settles its own mode."""
        problem = self.problem
        if not self.supports:
            return None
        modes = tuple(mode for mode in problem.free if mode not in problem.constraints.tied)
        variance = problem.loss.noise(problem.rank, self.value)
        return describe_open_loadings(problem.data, self.returned_rows(), modes, variance)

    def result(self) -> CPResult:
        value, error = self._settled
        state = replace(self.winner, iterate=self.winner.iterate._replace(error=error, value=value))
        return self._result(state, count_agreeing(self.problem, self._states, self.winner))

    def returned_rows(self) -> RowList:
        model = self.scaling.to_user(self.winner.iterate.factors)
        return self.scaling.from_user(*model, rescale=False)

    def guesses_for_ridge(self) -> InitialGuesses | None:
        """Those of this fit, if they may spare a refit with a ridge its own search."""
        return self._guesses._replace(diverges=False) if self._guesses.starts else None

    def resumption(self) -> InitialGuesses:
        n_agreeing = count_agreeing(self.problem, self._states, self.winner)
        start = Start(self.winner.iterate.factors, "given", n_agreeing)
        guesses = self._guesses
        return InitialGuesses([start], guesses.n_tried, guesses.route, solver=guesses.solver)

    def _feasible(self, start: Start) -> RowList:
        """What is returned if there is no iteration."""
        problem = self.problem
        if problem.constraints.is_simple:
            return start.factors
        return problem.constraints.nearest(
            problem.data.steps(problem.rank), start.factors, problem.free
        )

    def _observe(self, progress: Progress, states: list[StartState]) -> bool:
        best = best_start(states)
        progress.advance(f"error {best.iterate.error:.6g}")
        if self.settings.callback is None:
            return False
        # The sweeps before Newton's steps prove nothing.
        is_last = self._is_finishing or self.method.rule is not None
        goes_on = not is_last and has_newton_steps(self.problem, self.settings)
        shown = replace(best, stop=Stop.RUNNING) if goes_on and is_unfinished(best) else best
        so_far = self._result(shown, best.n_merged)
        with serial_blas.released(), own_warnings():
            answer = self.settings.callback(so_far)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _attach_last_iterate(self, interrupt: KeyboardInterrupt, best: StartState) -> None:
        best.stop = Stop.INTERRUPTED
        if not best.errors:
            # The error is not yet known, and a pass would delay the stop.
            best.iterate = best.iterate._replace(error=math.nan)
        interrupt.result = self._result(best, best.n_merged)  # type: ignore[attr-defined]
        interrupt.add_note("The last iterate is this exception's .result (sys.last_value.result).")

    def _result(self, state: StartState, n_agreeing: int) -> CPResult:
        ridge, is_given = self.scaling.ridge, isinstance(self.settings.ridge, float)
        source = self.scaling.ridge_source
        chosen = [f"ridge: {ridge:.3g}, {source}"] if ridge and not is_given else []
        steps = ", then damped Newton steps," * self._is_finishing
        last = f"{self._guesses.solver or self.method.description}{steps} on the full tensor"
        return build_result(
            self.scaling,
            self.settings,
            state,
            solver=self.method.name,
            route=(*self.reasons, *chosen, *self._guesses.route, last),
            n_starts=self._guesses.n_tried,
            # A variation of the best start can find what no start did.
            n_agreeing=max(n_agreeing, 1),
            **self.labels,
        )
