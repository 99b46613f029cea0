"""Refits of one model, each with its own weight on every slice of a mode.

Under the squared loss that is the plain problem for slices that are scaled by the roots of their
weights. The scale can be put on the factor instead, so many refits share each pass over the tensor
(Psarras and others, arXiv:2010.04678).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._gradients.data import Data
from .._model.result import CPResult
from .._steps.alternating import Alternating
from .._steps.damped_newton import DampedNewton
from .._steps.least_squares import Start, least_squares_update
from .._steps.problem import Iterate, Problem
from .._utils.types import Array, RowList, Rows
from .candidate import Candidate, Stop
from .costs import room_for_starts
from .finish import finish, finishing_stepper, is_unfinished, iteration_limits
from .race import Race
from .request import Request
from .results import build_result
from .scaling import Scaling
from .space import Finalists
from .stopping import by_newton_step, or_diverging
from .task import Task
from .tuning import tuning


def refits(request: Request, data: Data, mode: int, weights: Array) -> Iterator[CPResult]:
    """A fit from `settings.init` for each row of weights. Slices of weight 0 get loadings of 0."""
    method, _, rank, settings, labels = request
    assert not isinstance(settings.init, str)
    scaling = Scaling(data, rank, settings)
    start = scaling.from_user(*settings.init, rescale=False)
    constraints = scaling.problem.constraints.with_known_matched(start)
    scaling.problem = scaling.problem._replace(constraints=constraints)
    if not scaling.problem.loss.is_least_squares:
        request = request._replace(settings=replace(settings, constraints=constraints))
        yield from (_one_refit(request, data, mode, row) for row in weights)
        return

    task = Task(method, settings, scaling, labels)
    slice_squares = data.slice_errors([np.zeros((1, size)) for size in data.shape], mode)
    # With holes, each index has a Gram matrix of its own.
    copies = 1 + rank // 3 if data.masked else 1
    room = room_for_starts(data.shape, data.work, copies * rank)
    width = max(min(tuning().max_columns // rank, room), 1)
    for first in range(0, len(weights), width):
        batch = weights[first : first + width]
        ends = _side_by_side(task, start, mode, np.sqrt(batch), batch @ slice_squares)
        for end, row in zip(ends, batch, strict=True):
            yield _result(task, end, mode, row, float(row @ slice_squares))


def _one_refit(request: Request, data: Data, mode: int, weights: Array) -> CPResult:
    method, _, rank, settings, labels = request
    assert not isinstance(settings.init, str)
    model_weights, factors = settings.init
    factors = list(factors)
    factors[mode] = factors[mode] * (weights > 0)[:, None]
    scaling = Scaling(data.with_slice_weights(mode, weights), rank, settings)
    start = Start(scaling.from_user(model_weights, factors, rescale=False), "given")
    return finish(Task(method, settings, scaling, labels), Finalists([start], 1, [])).result()


def _scaled_error(problem: Problem, mode: int, roots: Array, rows: Rows) -> float:
    """The squared error of a model of the data whose slices are scaled by `roots`."""
    return float(roots**2 @ problem.entry_data.slice_errors(_unscaled(rows, mode, roots), mode))


def _unscaled(rows: Rows, mode: int, roots: Array) -> RowList:
    unscaled = list(rows)
    unscaled[mode] = rows[mode] * (roots > 0) / np.where(roots > 0, roots, 1)
    return unscaled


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
        self._stepper = stepper
        self._mode = mode
        self._roots = roots
        stepper.equations.scale_slices(mode, roots)
        for place, (row, total) in enumerate(zip(roots, totals.tolist(), strict=True)):
            stepper.set_data(place, partial(_scaled_error, problem, mode, row), total)

    def step(self) -> list[Iterate]:
        return self._stepper.step()

    def keep(self, places: list[int]) -> None:
        self._stepper.keep(places)
        self._roots = self._roots[places]
        self._stepper.equations.scale_slices(self._mode, self._roots)


def _side_by_side(
    task: Task, start: RowList, mode: int, roots: Array, totals: Array
) -> list[Candidate]:
    """The ends of one refit for each row of `roots`. `totals` are their data's sums of squares."""
    problem = task.problem
    starts = [[*start[:mode], start[mode] * row, *start[mode + 1 :]] for row in roots]
    candidates = [Candidate.at(Start(factors, "given")) for factors in starts]
    order = tuple(range(len(start)))
    sweeps = Alternating(problem, starts, least_squares_update(problem), order, accelerate=True)
    max_sweeps, rule = iteration_limits(task)
    race = Race(problem, _Scaled(sweeps, problem, mode, roots, totals), rule, patience=None)
    race.enter(candidates)
    race.run(max_sweeps)

    places = [place for place, x in enumerate(candidates) if is_unfinished(x)]
    if not (places and task.has_newton_steps):
        return candidates
    unfinished = [candidates[place] for place in places]
    for candidate in unfinished:
        candidate.stop = Stop.RUNNING
    in_double = problem._replace(data=problem.data.in_double())
    newton = finishing_stepper(in_double, [x.as_start() for x in unfinished], blocks_first=True)
    stepper = _Scaled(newton, in_double, mode, roots[places], totals[places])
    race = Race(problem, stepper, or_diverging(by_newton_step, window=2), patience=None)
    race.enter(unfinished)
    race.run(task.settings.max_iter - max_sweeps)
    return candidates


def _result(task: Task, end: Candidate, mode: int, weights: Array, total: float) -> CPResult:
    errors = np.array(end.errors) / (total**0.5 or 1.0)
    return build_result(
        task.scaling,
        task.settings,
        end,
        task.scaling.to_user(_unscaled(end.iterate.factors, mode, np.sqrt(weights))),
        rel_error=errors[-1],
        history=errors,
        explained_deviance=1 - errors[-1] ** 2,
        solver="cp",
        route=["on the full tensor, beside other resamples"],
        **task.labels,
    )
