"""The driver of every solver: checks, starts, the race, the callback and the result."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._algebra import component_squares
from .._gradients.data import Data
from .._gradients.support import Support, supports
from .._kernels.threads import serial_blas
from .._model.labels import check_same_modes, labels_of
from .._model.result import CPResult
from .._sizes import check_memory
from .._storage.opening import open_tensor
from .._types import Shape
from .._validate import check_integer, format_shape
from .closed_form import closed_form
from .holes import automatic_ridge
from .problem import Problem, Stepper
from .progress import Progress
from .race import Runner, Stop, count_agreeing, leader, race
from .settings import Settings, check_names, check_options
from .starts import Lineup, Start, first_start, plain_lineup
from .units import Units
from .updates import als_stepper
from .verdict import (
    CONVERGED,
    describe_runaway,
    doubtful,
    stop_reason,
    warn_of_runaway,
    warn_of_trouble,
)

# A result's squared error must be good to this share of itself, or it is computed afresh.
_TRUSTED_SHARE = 1e-8
_PILOT_SWEEPS = 50
_RIDGE_ESTIMATES = 4
# A ridge costs so little that it is added well before a warning would be due.
_MOST_OPEN_WITHOUT_RIDGE = 0.03
# A ridge that does not suffice is raised, unless that makes the error this many times larger.
_RIDGE_RAISES, _RIDGE_RAISE, _MOST_LOSS = 2, 5, 1.05


class Method(NamedTuple):
    """All that the driver needs to know of a solver."""

    name: str
    description: str
    stepper: Callable[[Problem, list[Start]], Stepper]
    lineup: Callable[[Units, Settings], Lineup] = plain_lineup
    # Raises if the solver cannot honour the settings for data of this order.
    check: Callable[[Settings, int], None] = lambda settings, order: None
    # Copies of the factors that the solver holds.
    copies: int = 8
    # Whether it adds a ridge by itself when a fit grows in the holes.
    guards_holes: bool = False


def solve(method: Method, Y: Any, rank: Any, options: Mapping[str, Any]) -> CPResult:
    """Check everything that can be checked without reading Y, then fit."""
    check_names(method.name, options)
    tensor = open_tensor(Y, options.get("mask"))
    rank = check_integer("rank", rank, 1)
    settings = check_options(options, tensor.shape, rank, tensor.dtype.kind == "c")
    labels = labels_of(Y)
    check_same_modes("Y and init", labels.get("dims"), getattr(options.get("init"), "dims", None))
    method.check(settings, len(tensor.shape))
    check_workspace(method, tensor.shape, rank, settings, masked=False)
    with serial_blas:
        data = Data(tensor)
        free = [mode for mode in range(len(data.shape)) if mode not in settings.fixed]
        data.warn_of_empty_slices("the model says nothing about those slices", free)
        result, stop, runaways = fit(method, data, rank, settings, labels)
        if stop is not None:
            warn_of_trouble(result, stop, settings, data.log_norm)
        if runaways:
            warn_of_runaway(runaways, result.ridge or 0.0)
        return result


class Outcome(NamedTuple):
    """A result, and what the caller may want to warn of."""

    result: CPResult
    # None if there was nothing to iterate.
    stop: Stop | None
    runaways: list[Support]


def fit(
    method: Method, data: Data, rank: int, settings: Settings, labels: dict[str, Any]
) -> Outcome:
    """Fit data that are already open. The caller holds `serial_blas`."""
    check_workspace(method, data.shape, rank, settings, data.masked)
    units = Units(data, rank, settings)
    if not data.norm or not units.problem.free:
        fields = closed_form(units, settings)
        return Outcome(
            CPResult(**fields, solver=method.name, ridge=units.ridge, **labels), None, []
        )
    run = partial(_Fit, method, settings, labels)
    if settings.ridge == "auto":
        done = _with_automatic_ridge(run, units, pilot_error(units, settings), [])
    else:
        done = run(units)
        if method.guards_holes and settings.ridge is None:
            done = _guarded(run, done)
    return Outcome(done.result, done.stop, doubtful(done.supports))


def _with_automatic_ridge(
    run: Callable[..., _Fit], units: Units, error: float, route: list[str]
) -> _Fit:
    """A fit whose ridge suits its own residual. `error` is a first estimate of that."""
    lineup, ridge = None, automatic_ridge(units.problem, error, units.fixed.values())
    for _ in range(_RIDGE_ESTIMATES):
        done = run(units.with_ridge(ridge), route, lineup)
        ridge = automatic_ridge(units.problem, done.result.rel_error, units.fixed.values())
        if not done.finished or ridge >= done.problem.ridge / 2:
            break
        lineup = done.resumption()
    return done


def _guarded(run: Callable[..., _Fit], plain: _Fit) -> _Fit:
    """The plain fit if it is sound. Otherwise one with the least ridge that makes it so."""
    flagged = doubtful(plain.supports, _MOST_OPEN_WITHOUT_RIDGE)
    if not (flagged and plain.finished):
        return plain
    route = [f"without a ridge, {describe_runaway(flagged)}"]
    first = done = _with_automatic_ridge(run, plain.units, plain.result.rel_error, route)
    for _ in range(_RIDGE_RAISES):
        if not (doubtful(done.supports) and done.finished):
            break
        done = run(plain.units.with_ridge(_RIDGE_RAISE * done.problem.ridge), route)
    costly = done.result.rel_error > _MOST_LOSS * first.result.rel_error
    return first if done.finished and (costly or doubtful(done.supports)) else done


def pilot_error(units: Units, settings: Settings) -> float:
    """The relative error of a short fit by ALS without a ridge, on a copy of the generator."""
    problem = units.problem._replace(tol=1e-5)
    start = first_start(units, replace(settings, rng=copy.deepcopy(settings.rng)))
    runner = Runner.at(start.factors)
    race(problem, als_stepper(problem, [start]), [runner], _PILOT_SWEEPS)
    return runner.iterate.error


def check_workspace(
    method: Method, shape: Shape, rank: int, settings: Settings, masked: bool
) -> None:
    n_starts = settings.n_starts or 1
    squares = rank * (3 * sum(shape) if masked else len(shape) ** 2 // 2 + 6)
    entries = n_starts * rank * (method.copies * sum(shape) + squares)
    starts = f" with n_starts={n_starts}" if n_starts > 1 else ""
    check_memory(f"rank {rank}{starts} for shape {format_shape(shape)}", 8 * entries)


class _Fit:
    """One race on the full tensor, from its starts to its result."""

    def __init__(
        self,
        method: Method,
        settings: Settings,
        labels: dict[str, Any],
        units: Units,
        route: Sequence[str] = (),
        lineup: Lineup | None = None,
    ) -> None:
        self.method, self.units, self.settings, self.labels = method, units, settings, labels
        self.problem = problem = units.problem
        starts, self.n_tried, self.steps = lineup or method.lineup(units, settings)
        chosen = units.ridge and not isinstance(settings.ridge, float)
        self.route = [
            *route,
            *[f"ridge: {units.ridge:.3g}, from the noise"] * bool(chosen),
            *self.steps,
        ]
        self.runners = [Runner.at(start.factors, start.votes) for start in starts]
        stepper = method.stepper(problem, starts)
        del starts
        self.progress = Progress(settings.progress, method.name, settings.max_iter)
        watched = self.progress.enabled or settings.callback is not None
        try:
            with self.progress:
                race(
                    problem,
                    stepper,
                    self.runners,
                    settings.max_iter,
                    self._observe if watched else None,
                )
        except KeyboardInterrupt as interrupt:
            self._attach_last_iterate(interrupt)
            raise
        # Free its projections before the last pass over the tensor.
        del stepper
        self.winner = winner = leader(self.runners)
        self.stop = winner.stop
        self.result = self._result(winner, self._true_error(winner), final=True)
        # Whether it ran its course, so that another fit may follow.
        self.finished = bool(winner.errors) and winner.stop is not Stop.CALLBACK
        self.supports: list[Support] = []
        if problem.data.masked and winner.errors:
            rows = units.from_user(*self.result, rescale=False)
            error = self.result.rel_error
            self.supports = supports(problem.data, rows, problem.free, problem.ridge, error)

    def resumption(self) -> Lineup:
        start = Start(self.winner.iterate.factors, "given", self.result.n_agreeing)
        return Lineup([start], self.n_tried, self.steps)

    def _observe(self) -> bool:
        best = leader(self.runners)
        self.progress.advance(f"error {best.iterate.error:.6g}")
        if self.settings.callback is None:
            return False
        state = self._result(best, best.iterate.error)
        with serial_blas.released():
            answer = self.settings.callback(state)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _attach_last_iterate(self, interrupt: KeyboardInterrupt) -> None:
        best = leader(self.runners)
        best.stop = Stop.INTERRUPTED
        # Before the first iteration ends the error is unknown, and a pass would delay the stop.
        error = best.iterate.error if best.errors else math.nan
        interrupt.result = self._result(best, error)  # type: ignore[attr-defined]
        interrupt.add_note("The last iterate is this exception's .result (sys.last_value.result).")

    def _true_error(self, runner: Runner) -> float:
        data, (factors, error, *_) = self.problem.data, runner.iterate
        rounding = 4 * data.precision * (1 + component_squares(factors))
        if rounding < _TRUSTED_SHARE * error**2 < math.inf:
            return error
        # Of the model as it is returned, which may be rounded to single precision.
        returned = self.units.from_user(*self.units.to_user(factors), rescale=False)
        return math.sqrt(data.squared_error(returned, double=error < 250 * rounding))

    def _result(self, runner: Runner, error: float, final: bool = False) -> CPResult:
        n_agreeing = count_agreeing(self.problem, self.runners, runner) if final else runner.votes
        return CPResult(
            *self.units.to_user(runner.iterate.factors),
            rel_error=error,
            n_iter=len(runner.errors),
            converged=runner.stop in CONVERGED,
            stop_reason=stop_reason(runner, self.settings),
            history=[*runner.errors[:-1], error] if runner.errors else [],
            solver=self.method.name,
            route=(*self.route, f"{self.method.description} on the full tensor"),
            n_starts=self.n_tried,
            # A variation of the best start can find what no start did.
            n_agreeing=max(n_agreeing, 1),
            ridge=self.units.ridge,
            **self.labels,
        )
