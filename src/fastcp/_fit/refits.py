"""Refits of one model, each with its own weight on every slice of a mode, as for resampling.

Under the squared loss, weighting the slices is the same as scaling them by the square roots of the
weights, here called `roots`. That scale can be put on the factor instead of the data, so many
refits share each pass over the tensor (Psarras and others, arXiv:2010.04678).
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
from .costs import max_starts_in_memory
from .finish import finish, finishing_stepper, iteration_limits, needs_newton_steps
from .race import Race
from .request import Request
from .results import build_result
from .scaling import Scaling
from .space import Finalists
from .stopping import by_newton_step, or_diverging
from .task import Task
from .tuning import tuning


def refits(request: Request, data: Data, mode: int, weights: Array) -> Iterator[CPResult]:
    """Yield a fit from `settings.init` for each row of `weights`, which has a column per slice.

    The slices are those of `mode`, and a slice of weight 0 gets loadings of 0.
    """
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
    # The errors of the zero model are the slices' sums of squares.
    zero_model = [np.zeros((1, size)) for size in data.shape]
    slice_squares = data.slice_errors(zero_model, mode)
    # With holes, each index has a Gram matrix of its own.
    copies = 1 + rank // 3 if data.masked else 1
    max_in_memory = max_starts_in_memory(data.shape, data.work, copies * rank)
    batch_size = max(min(tuning().max_columns // rank, max_in_memory), 1)
    for first in range(0, len(weights), batch_size):
        batch = weights[first : first + batch_size]
        ends = _fit_batch(task, start, mode, np.sqrt(batch), batch @ slice_squares)
        for end, row in zip(ends, batch, strict=True):
            yield _result(task, end, mode, row, float(row @ slice_squares))


def _one_refit(request: Request, data: Data, mode: int, weights: Array) -> CPResult:
    """A single refit with these weights on the slices, for losses that cannot share passes."""
    method, _, rank, settings, labels = request
    assert not isinstance(settings.init, str)
    model_weights, factors = settings.init
    factors = list(factors)
    is_included = weights > 0
    factors[mode] = factors[mode] * is_included[:, None]
    scaling = Scaling(data.with_slice_weights(mode, weights), rank, settings)
    start = Start(scaling.from_user(model_weights, factors, rescale=False), "given")
    task = Task(method, settings, scaling, labels)
    return finish(task, Finalists([start], n_tried=1, route=[])).result()


def _scaled_error(problem: Problem, mode: int, roots: Array, rows: Rows) -> float:
    """The squared error of a model of the data whose slices are scaled by `roots`."""
    slice_errors = problem.entry_data.slice_errors(_unscaled(rows, mode, roots), mode)
    return float(roots**2 @ slice_errors)


def _unscaled(rows: Rows, mode: int, roots: Array) -> RowList:
    """A model of the scaled slices as one of the data, with loadings of 0 where a root is 0."""
    unscaled = list(rows)
    unscaled[mode] = rows[mode] * (roots > 0) / np.where(roots > 0, roots, 1)
    return unscaled


class _ScaledSlicesStepper:
    """A `Stepper` in which each model has its own scales on the slices of a mode.

    `roots` has a row of scales for each model, and `totals` the sum of squares of its scaled data.
    """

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
        for index, (row, total) in enumerate(zip(roots, totals.tolist(), strict=True)):
            stepper.set_data(index, partial(_scaled_error, problem, mode, row), total)

    def step(self) -> list[Iterate]:
        return self._stepper.step()

    def keep(self, places: list[int]) -> None:
        self._stepper.keep(places)
        self._roots = self._roots[places]
        self._stepper.equations.scale_slices(self._mode, self._roots)


def _fit_batch(
    task: Task, start: RowList, mode: int, roots: Array, totals: Array
) -> list[Candidate]:
    """Refit `start` once for each row of `roots`, by ALS and then Newton steps, all in one batch.

    `totals` has the sum of squares of each refit's scaled data.
    """
    problem = task.problem
    starts = [[*start[:mode], start[mode] * row, *start[mode + 1 :]] for row in roots]
    candidates = [Candidate.at(Start(factors, "given")) for factors in starts]
    order = tuple(range(len(start)))
    sweeps = Alternating(problem, starts, least_squares_update(problem), order, accelerate=True)
    max_sweeps, rule = iteration_limits(task)
    stepper = _ScaledSlicesStepper(sweeps, problem, mode, roots, totals)
    race = Race(problem, stepper, rule, patience=None)
    race.enter(candidates)
    race.run(max_sweeps)

    indices = [index for index, end in enumerate(candidates) if needs_newton_steps(end)]
    if not (indices and task.has_newton_steps):
        return candidates
    unfinished = [candidates[index] for index in indices]
    for candidate in unfinished:
        candidate.stop = Stop.RUNNING
    in_double = problem._replace(data=problem.data.in_double())
    newton_starts = [candidate.as_start() for candidate in unfinished]
    newton = finishing_stepper(in_double, newton_starts, blocks_first=True)
    stepper = _ScaledSlicesStepper(newton, in_double, mode, roots[indices], totals[indices])
    race = Race(problem, stepper, or_diverging(by_newton_step, window=2), patience=None)
    race.enter(unfinished)
    race.run(task.settings.max_iter - max_sweeps)
    return candidates


def _result(task: Task, end: Candidate, mode: int, weights: Array, total: float) -> CPResult:
    """The result of one refit, with errors relative to `total`, its weighted sum of squares."""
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
