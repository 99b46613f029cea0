"""Steppers for a search: they take several sweeps in one step, and accept new starts on the way."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Protocol

from .._gradients.compressed import CompressedData
from .._gradients.dense_data import DenseData
from .._steps.alternating import Alternating
from .._steps.gradient_stepper import SeparateRuns
from .._steps.least_squares import Start, als_stepper, prepared
from .._steps.loss_starts import ready_for_loss
from .._steps.multiplicative import beta_sweeps
from .._steps.problem import Iterate, Problem, Stepper
from .._utils.algebra import gram, hadamard
from .._utils.types import RowList, Shape
from .costs import compiled_sweeps_cost, sweep_cost
from .tuning import tuning

if TYPE_CHECKING:
    from .._kernels.compiled.sweeps import SmallSweeps


class Batch(Stepper, Protocol):
    """A stepper that takes several sweeps in a step, and to which starts can be added."""

    # The number of sweeps in one step.
    stride: int
    # The number of starts that together cost little more than a single one.
    width: int

    def add(self, starts: list[Start]) -> None:
        """Append starts to those that are running."""

    def cost(self, n_starts: int) -> float:
        """The cost of one step of `n_starts` starts, in the unit of `costs.py`."""


def may_depend_on_storage(problem: Problem) -> bool:
    """Whether a search may treat missing entries in ways that only data in memory allow.

    Converged fits agree however the data are stored. With tol=0 a fit stops after a fixed number of
    iterations, and its result would depend on the storage.
    """
    return problem.tol > 0


def new_batch(problem: Problem, n_starts: int) -> Batch:
    """The cheapest batch for about this many starts of a least-squared_error problem."""
    data = problem.data
    alternating = AlternatingBatch(problem)
    if not (isinstance(data, DenseData | CompressedData) and problem.constraints.is_simple):
        return alternating
    if data.masked and not may_depend_on_storage(problem):
        return alternating

    core = data.core.shape if isinstance(data, CompressedData) else data.shape
    n_starts = min(n_starts, max(tuning().max_columns // problem.rank, 1))
    # Compiled sweeps visit holes one by one and fill eight lanes, so they are not always quicker.
    compiled_cost = compiled_sweeps_cost(problem, core, n_starts, CompiledBatch.stride)
    # Each group of eight starts has a thread of its own.
    compiled_cost /= math.ceil(n_starts / CompiledBatch.width)
    if compiled_cost >= CompiledBatch.stride * sweep_cost(problem, n_starts):
        return alternating
    sweeps = data.small_sweeps(problem.rank, problem.constraints.nonneg)
    if sweeps is None:
        return alternating
    return CompiledBatch(problem, core, sweeps)


class AlternatingBatch:
    """A `Batch` of ALS sweeps with extrapolation, under any constraints."""

    stride = 8

    def __init__(self, problem: Problem) -> None:
        self.width = min(4, max(tuning().max_columns // problem.rank, 1))
        self._problem = problem
        self._sweeps: Alternating | None = None

    def step(self) -> list[Iterate]:
        assert self._sweeps is not None
        for _ in range(self.stride - 1):
            self._sweeps.step()
        return self._sweeps.step()

    def keep(self, places: list[int]) -> None:
        assert self._sweeps is not None
        self._sweeps.keep(places)

    def add(self, starts: list[Start]) -> None:
        if self._sweeps is None:
            self._sweeps = als_stepper(self._problem, starts)
        else:
            self._sweeps.add(prepared(self._problem, starts))

    def cost(self, n_starts: int) -> float:
        slowdown = self._problem.data.steps(self._problem.rank).slowdown
        return self.stride * slowdown * sweep_cost(self._problem, n_starts)


class CompiledBatch:
    """A `Batch` of compiled ALS sweeps on a small tensor, under non-negativity and a ridge."""

    stride = 16
    width = 8

    def __init__(self, problem: Problem, core: Shape, sweeps: SmallSweeps) -> None:
        self._problem = problem
        self._core = core
        self._sweeps = sweeps

    def step(self) -> list[Iterate]:
        problem = self._problem
        # Each total is a start's squared error plus its penalty.
        stacked, totals = self._sweeps.advance(self.stride, problem.ridge)
        penalties = problem.constraints.twice_penalties(stacked)
        iterates = []
        for total, penalty, *factors in zip(totals, penalties, *stacked, strict=True):
            # Rounding can take the squared error of an exact fit below zero.
            squared_error = max(total - penalty, 0.0)
            objective = math.sqrt(squared_error + penalty + problem.offset)
            iterates.append(Iterate(factors, math.sqrt(squared_error), objective))
        return iterates

    def keep(self, places: list[int]) -> None:
        self._sweeps.keep(places)

    def add(self, starts: list[Start]) -> None:
        models = [start.factors for start in starts]
        if self._problem.constraints.nonneg:
            # A bound would clip a start that is far too large to zero.
            models = list(map(_of_norm_one, models))
        unfitted = [index for index, start in enumerate(starts) if start.kind != "given"]
        if self._problem.ridge and unfitted:
            # A ridge would remove the components that do not fit anything yet, so new starts first
            # get some sweeps without it.
            without_ridge = self._sweeps.spawn()
            without_ridge.add([models[index] for index in unfitted])
            stacked, _ = without_ridge.advance(self.stride // 2)
            for index, *factors in zip(unfitted, *stacked, strict=True):
                models[index] = factors
        self._sweeps.add(models)

    def cost(self, n_starts: int) -> float:
        return compiled_sweeps_cost(self._problem, self._core, n_starts, self.stride)


class MultiplicativeBatch:
    """A `Batch` of multiplicative updates, for a sparse tensor of counts."""

    stride = 8
    width = 2

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._runs = SeparateRuns([])

    def step(self) -> list[Iterate]:
        for _ in range(self.stride - 1):
            self._runs.step()
        return self._runs.step()

    def keep(self, places: list[int]) -> None:
        self._runs.keep(places)

    def add(self, starts: list[Start]) -> None:
        for start in starts:
            # A multiplicative update never moves a loading from zero, so every start is made
            # positive in the way that a random one is.
            factors = ready_for_loss(self._problem, start._replace(kind="random"))
            self._runs.add([beta_sweeps(self._problem, factors)])

    def cost(self, n_starts: int) -> float:
        # A sweep of these updates takes about as long as two and a half of ALS.
        return 2.5 * self.stride * n_starts * sweep_cost(self._problem)


def _of_norm_one(factors: RowList) -> RowList:
    """The model scaled so that its tensor has norm 1. A zero model is returned unchanged."""
    squared_norm = float(hadamard([gram(factor) for factor in factors]).sum())
    if squared_norm > 0:
        return [factors[0] * squared_norm**-0.5, *factors[1:]]
    return factors
