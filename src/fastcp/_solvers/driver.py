"""The driver of every solver: checks, starts, the race, the callback and the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._algebra import component_squares
from .._gradients.data import Data
from .._kernels.threads import serial_blas
from .._model.labels import check_same_modes, labels_of
from .._model.result import CPResult
from .._sizes import check_memory
from .._storage.opening import open_tensor
from .._types import Shape
from .._validate import check_integer, format_shape
from .closed_form import closed_form
from .problem import Problem, Stepper
from .progress import Progress
from .race import Runner, Stop, count_agreeing, leader, race
from .settings import Settings, check_names, check_options
from .starts import Lineup, Start, plain_lineup
from .units import Units
from .verdict import CONVERGED, stop_reason, warn_of_trouble

# A result's squared error must be good to this share of itself, or it is computed afresh.
_TRUSTED_SHARE = 1e-8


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
    # False if the caller reports trouble in its own way.
    warns: bool = True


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
        return fit(method, Data(tensor), rank, settings, labels)


def fit(
    method: Method, data: Data, rank: int, settings: Settings, labels: dict[str, Any]
) -> CPResult:
    """Fit data that are already open. The caller holds `serial_blas`."""
    check_workspace(method, data.shape, rank, settings, data.masked)
    units = Units(data, rank, settings)
    if method.warns:
        data.warn_of_empty_slices("the model says nothing about those slices", units.problem.free)
    if not data.norm or not units.problem.free:
        return CPResult(**closed_form(units, settings), solver=method.name, **labels)
    return _Fit(method, units, settings, labels).run()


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
        self, method: Method, units: Units, settings: Settings, labels: dict[str, Any]
    ) -> None:
        self.method, self.units, self.settings, self.labels = method, units, settings, labels
        self.problem = units.problem
        starts, self.n_tried, self.route = method.lineup(units, settings)
        self.runners = [Runner.at(start.factors, start.votes) for start in starts]
        self.stepper = method.stepper(self.problem, starts)
        self.progress = Progress(settings.progress, method.name, settings.max_iter)

    def run(self) -> CPResult:
        watched = self.progress.enabled or self.settings.callback is not None
        try:
            with self.progress:
                observe = self._observe if watched else None
                race(self.problem, self.stepper, self.runners, self.settings.max_iter, observe)
        except KeyboardInterrupt as interrupt:
            self._attach_last_iterate(interrupt)
            raise
        # Free its projections before the last pass over the tensor.
        del self.stepper
        winner = leader(self.runners)
        result = self._result(winner, self._true_error(winner), final=True)
        if self.method.warns:
            warn_of_trouble(result, winner.stop, self.settings, self.problem.data.log_norm)
        return result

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
            n_agreeing=n_agreeing,
            **self.labels,
        )
