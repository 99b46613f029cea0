"""Refits of one model, each with its own weight on every slice of a mode.

Under the squared loss that is the plain problem for slices that are scaled by the roots of their
weights. The scale can be put on the factor instead, so many refits share each pass over the tensor
(Psarras and others, arXiv:2010.04678).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._core.schedule import update_order
from .._gradients.data import Data
from .._model.result import CPResult
from .._utils.types import Array, RowList, Rows
from .auto.search import room_for_starts
from .driver.fitting import Fit, Method, stated_problem
from .driver.guesses import InitialGuesses
from .driver.iteration import StartState, iterate_starts
from .driver.scaling import Scaling
from .driver.settings import Settings
from .driver.warnings import CONVERGED, stop_reason
from .problem import Problem
from .steps.alternating import Alternating
from .steps.least_squares import Start, least_squares_update

# Components side by side, beyond which a pass is bound by arithmetic and gains no more.
_MOST_COLUMNS = 120


def refits(
    method: Method,
    data: Data,
    settings: Settings,
    mode: int,
    weights: Array,
    labels: dict[str, Any],
) -> Iterator[CPResult]:
    """A fit from `settings.init` for each row of weights. Slices of weight 0 get loadings of 0."""
    assert not isinstance(settings.init, str)
    scaling = Scaling(data, len(settings.init[0]), settings)
    problem, start = scaling.problem, scaling.from_user(*settings.init, rescale=False)
    constraints = problem.constraints.with_places_from(start)
    scaling.problem = problem = problem._replace(constraints=constraints)
    if not problem.loss.is_least_squares:
        settings = replace(settings, constraints=constraints)
        yield from (_one_refit(method, data, settings, mode, row, labels) for row in weights)
        return
    squares = data.slice_errors([np.zeros((1, size)) for size in data.shape], mode)
    room = room_for_starts(
        data.shape, data.work, problem.rank * (1 + data.masked * problem.rank // 3)
    )
    step = max(min(_MOST_COLUMNS // problem.rank, room), 1)
    for batch in (weights[first : first + step] for first in range(0, len(weights), step)):
        states = _side_by_side(problem, start, mode, batch, batch @ squares, settings.max_iter)
        for state, row in zip(states, batch, strict=True):
            yield _result(scaling, settings, state, mode, row, float(row @ squares), labels)


def _one_refit(
    method: Method,
    data: Data,
    settings: Settings,
    mode: int,
    weights: Array,
    labels: dict[str, Any],
) -> CPResult:
    sizes, factors = cast(tuple[Array, list[Array]], settings.init)
    factors = [*factors[:mode], factors[mode] * (weights > 0)[:, None], *factors[mode + 1 :]]
    scaling = Scaling(data.with_slice_weights(mode, weights), len(sizes), settings)
    start = Start(scaling.from_user(sizes, factors, rescale=False), "given")
    return Fit(method, settings, labels, scaling, (), InitialGuesses([start], 1, [])).result


class _ScaledSlices:
    """As much of `Data` as an `ErrorMeter` needs, for slices that are scaled by `roots`."""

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


class _ScaledSweeps(Alternating):
    def __init__(
        self, problem: Problem, start: RowList, mode: int, roots: Array, totals: Array
    ) -> None:
        starts = [[*start[:mode], start[mode] * row, *start[mode + 1 :]] for row in roots]
        order = update_order(problem.data.shape, "natural")
        super().__init__(problem, starts, least_squares_update(problem), order, accelerate=True)
        self._scale = partial(self._equations.scale_slices, mode)
        self._roots = roots
        self._scale(roots)
        for state, row, total in zip(self._starts, roots, totals.tolist(), strict=True):
            own = cast(Data, _ScaledSlices(problem.data, mode, row))
            state.set_data(problem._replace(data=own), total)

    def keep(self, places: list[int]) -> None:
        super().keep(places)
        self._roots = self._roots[places]
        self._scale(self._roots)


def _side_by_side(
    problem: Problem, start: RowList, mode: int, weights: Array, totals: Array, max_iter: int
) -> list[StartState]:
    states = [StartState.at(start) for _ in weights]
    stepper = _ScaledSweeps(problem, start, mode, np.sqrt(weights), totals)
    iterate_starts(problem, stepper, states, max_iter, patience=None)
    return states


def _result(
    scaling: Scaling,
    settings: Settings,
    state: StartState,
    mode: int,
    weights: Array,
    total: float,
    labels: dict[str, Any],
) -> CPResult:
    """`total` is the weighted sum of squares of the data."""
    errors = np.array(state.errors) / (total**0.5 or 1.0)
    objectives = scaling.problem.loss.in_units(np.square(state.objectives))
    sizes, factors = scaling.to_user(_unscaled(state.iterate.factors, mode, np.sqrt(weights)))
    return CPResult(
        sizes,
        factors,
        rel_error=errors[-1],
        n_iter=len(errors),
        converged=state.stop in CONVERGED,
        stop_reason=stop_reason(state, settings),
        history=errors,
        solver="cp",
        route=["extrapolated ALS on the full tensor, beside other resamples"],
        objective=objectives[-1],
        objective_history=objectives,
        explained_deviance=1 - errors[-1] ** 2,
        **stated_problem(scaling),
        **labels,
    )
