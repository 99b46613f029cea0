"""Refits of one model, each with its own weight on every slice of a mode.

Under the squared loss that is the plain problem for slices that are scaled by the roots of their
weights. The scale can be put on the factor instead, so many refits share each pass over the tensor
(Psarras and others, arXiv:2010.04678).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from .._gradients.data import Data
from .._model.result import CPResult
from .._steps.alternating import Alternating
from .._steps.damped_newton import DampedNewton
from .._steps.least_squares import Start, least_squares_update
from .._steps.problem import Iterate, Problem
from .._utils.types import Array, RowList, Rows
from .finish import finishing_stepper, first_stage, has_newton_steps, is_unfinished
from .fitting import Fit
from .guesses import InitialGuesses
from .iteration import iterate_starts
from .request import Request, room_for_starts
from .results import build_result
from .scaling import Scaling
from .settings import Settings
from .stopping import StartState, Stop, until_settled

# Components side by side, beyond which a pass is bound by arithmetic and gains no more.
_MOST_COLUMNS = 120


def refits(request: Request, data: Data, mode: int, weights: Array) -> Iterator[CPResult]:
    """A fit from `settings.init` for each row of weights. Slices of weight 0 get loadings of 0."""
    settings = request.settings
    assert not isinstance(settings.init, str)
    scaling = Scaling(data, request.rank, settings)
    problem, start = scaling.problem, scaling.from_user(*settings.init, rescale=False)
    constraints = problem.constraints.with_places_from(start)
    scaling.problem = problem = problem._replace(constraints=constraints)
    if not problem.loss.is_least_squares:
        request = request._replace(settings=replace(settings, constraints=constraints))
        yield from (_one_refit(request, data, mode, row) for row in weights)
        return
    squares = data.slice_errors([np.zeros((1, size)) for size in data.shape], mode)
    room = room_for_starts(
        data.shape, data.work, problem.rank * (1 + data.masked * problem.rank // 3)
    )
    step = max(min(_MOST_COLUMNS // problem.rank, room), 1)
    for batch in (weights[first : first + step] for first in range(0, len(weights), step)):
        states = _side_by_side(problem, settings, start, mode, np.sqrt(batch), batch @ squares)
        for state, row in zip(states, batch, strict=True):
            yield _result(request, scaling, state, mode, row, float(row @ squares))


def _one_refit(request: Request, data: Data, mode: int, weights: Array) -> CPResult:
    method, _, rank, settings, labels = request
    sizes, factors = cast(tuple[Array, list[Array]], settings.init)
    factors = [*factors[:mode], factors[mode] * (weights > 0)[:, None], *factors[mode + 1 :]]
    scaling = Scaling(data.with_slice_weights(mode, weights), rank, settings)
    start = Start(scaling.from_user(sizes, factors, rescale=False), "given")
    return Fit(method, settings, labels, scaling, InitialGuesses([start], 1, [])).run().result()


class _ScaledSlices:
    """As much of `Data` as a stepper needs for its errors, with the slices scaled by `roots`."""

    def __init__(self, data: Data, mode: int, roots: Array) -> None:
        self._data, self._mode, self._roots, self.precision = data, mode, roots, data.precision

    def squared_error(self, rows: Rows) -> float:
        plain = _unscaled(rows, self._mode, self._roots)
        return float(self._roots**2 @ self._data.slice_errors(plain, self._mode))


def _unscaled(rows: Rows, mode: int, roots: Array) -> RowList:
    return [
        *rows[:mode],
        rows[mode] * (roots > 0) / np.where(roots > 0, roots, 1),
        *rows[mode + 1 :],
    ]


class _Scaled:
    """A `Stepper` in which each model has its own scales on the slices of a mode."""

    def __init__(
        self,
        stepper: Alternating | DampedNewton,
        problem: Problem,
        mode: int,
        roots: Array,
        totals: Array,
    ) -> None:
        self._stepper, self._mode, self._roots = stepper, mode, roots
        stepper.equations.scale_slices(mode, roots)
        for place, (row, total) in enumerate(zip(roots, totals.tolist(), strict=True)):
            own = cast(Data, _ScaledSlices(problem.data, mode, row))
            stepper.set_data(place, problem._replace(data=own), total)

    def step(self) -> list[Iterate]:
        return self._stepper.step()

    def keep(self, places: list[int]) -> None:
        self._stepper.keep(places)
        self._roots = self._roots[places]
        self._stepper.equations.scale_slices(self._mode, self._roots)


def _side_by_side(
    problem: Problem, settings: Settings, start: RowList, mode: int, roots: Array, totals: Array
) -> list[StartState]:
    """`totals` are the weighted sums of squares of the data."""
    starts = [[*start[:mode], start[mode] * row, *start[mode + 1 :]] for row in roots]
    states, (most, rule) = list(map(StartState.at, starts)), first_stage(problem, settings)
    order = tuple(range(len(start)))
    sweeps = Alternating(problem, starts, least_squares_update(problem), order, accelerate=True)
    iterate_starts(
        problem, _Scaled(sweeps, problem, mode, roots, totals), states, most, None, None, rule
    )
    places = [place for place, state in enumerate(states) if is_unfinished(state)]
    if places and has_newton_steps(problem, settings):
        left, exact = [states[p] for p in places], problem._replace(data=problem.data.in_double())
        for state in left:
            state.stop = Stop.RUNNING
        ends = [Start(state.iterate.factors, "given") for state in left]
        steps = finishing_stepper(exact, ends, frugal=True)
        stepper = _Scaled(steps, exact, mode, roots[places], totals[places])
        iterate_starts(problem, stepper, left, settings.max_iter - most, None, None, until_settled)
    return states


def _result(
    request: Request, scaling: Scaling, state: StartState, mode: int, weights: Array, total: float
) -> CPResult:
    errors = np.array(state.errors) / (total**0.5 or 1.0)
    return build_result(
        scaling,
        request.settings,
        state,
        scaling.to_user(_unscaled(state.iterate.factors, mode, np.sqrt(weights))),
        rel_error=errors[-1],
        history=errors,
        explained_deviance=1 - errors[-1] ** 2,
        solver="cp",
        route=["on the full tensor, beside other resamples"],
        **request.labels,
    )
