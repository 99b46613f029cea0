"""Starts that advance by several sweeps at a time, for a search that has many."""

from __future__ import annotations

import math
from typing import Any, Protocol

from .._steps.gradient_stepper import EachStart
from .._steps.least_squares import Start, als_stepper, prepared
from .._steps.loss_starts import ready_for_loss
from .._steps.multiplicative import beta_sweeps
from .._steps.problem import Iterate, Problem
from .._utils.algebra import gram, hadamard
from .._utils.types import RowList, Shape
from .effort import SIDE_BY_SIDE, SWEEPS_IN_UPDATES, compiled_stride_cost, sweep_cost


class Batch(Protocol):
    # The sweeps of one stride, and the starts that cost little more than one does.
    sweeps: int
    batch: int

    def advance(self) -> list[Iterate]: ...

    def keep(self, places: list[int]) -> None:
        """Go on with only these starts, given by their places in the last stride."""

    def add(self, starts: list[Start]) -> None:
        """Take on more starts, after those that are running."""

    def cost(self, starts: int) -> float:
        """Of a stride, in the time of one multiplication within a large product."""


def may_depend_on_storage(problem: Problem) -> bool:
    """Whether a search may take the ways with holes that only data in memory allow. With tol=0
    the result is that of a number of iterations, so it would show which way was taken."""
    return problem.tol > 0


def batch_for(problem: Problem, shape: Shape, tol: float) -> Batch:
    """`shape` is that of the tensor that is contracted: the core's, if the data are compressed."""
    if not problem.loss.is_least_squares:
        return _Multiplicative(problem)
    constraints, sweeps = problem.constraints, None
    suits = may_depend_on_storage(problem) or not problem.data.masked
    problem = problem._replace(tol=tol)
    # Compiled sweeps visit holes one by one, so many are quicker in products. The two groups of
    # eight starts run at once.
    compiled = compiled_stride_cost(problem, shape, SIDE_BY_SIDE, _Compiled.sweeps) / 2
    suits = suits and compiled < _Compiled.sweeps * sweep_cost(problem, SIDE_BY_SIDE)
    if suits and constraints.is_simple and not constraints.shrinks:
        sweeps = problem.data.small_sweeps(problem.rank, constraints.nonneg)
    return _StepByStep(problem) if sweeps is None else _Compiled(problem, shape, sweeps)


class _StepByStep:
    sweeps, batch = 8, 4

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._stepper: Any = None

    def advance(self) -> list[Iterate]:
        for _ in range(self.sweeps - 1):
            self._stepper.step()
        return list(self._stepper.step())

    def keep(self, places: list[int]) -> None:
        self._stepper.keep(places)

    def add(self, starts: list[Start]) -> None:
        if self._stepper is None:
            self._stepper = als_stepper(self._problem, starts)
        else:
            self._stepper.add(prepared(self._problem, starts))

    def cost(self, starts: int) -> float:
        slowdown = self._problem.data.steps(self._problem.rank).slowdown
        return self.sweeps * slowdown * sweep_cost(self._problem, starts)


class _Multiplicative:
    sweeps, batch = 8, 2

    def __init__(self, problem: Problem) -> None:
        self._problem, self._stepper = problem, EachStart([])

    def advance(self) -> list[Iterate]:
        for _ in range(self.sweeps - 1):
            self._stepper.step()
        return self._stepper.step()

    def keep(self, places: list[int]) -> None:
        self._stepper.keep(places)

    def add(self, starts: list[Start]) -> None:
        # A variation too must be lifted clear of zero.
        ready = (ready_for_loss(self._problem, x._replace(kind="random")) for x in starts)
        self._stepper.add([beta_sweeps(self._problem, factors) for factors in ready])

    def cost(self, starts: int) -> float:
        return self.sweeps * starts * SWEEPS_IN_UPDATES * sweep_cost(self._problem)


class _Compiled:
    sweeps, batch = 16, 8

    def __init__(self, problem: Problem, shape: Shape, sweeps: Any) -> None:
        self._problem, self._shape, self._sweeps = problem, shape, sweeps

    def advance(self) -> list[Iterate]:
        stacked, squares = self._sweeps.advance(self.sweeps)
        offset, iterates = self._problem.offset, []
        for value, *factors in zip(squares, *stacked, strict=True):
            # Rounding can take the error of an exact fit below zero.
            value = max(value, 0.0)
            iterates.append(Iterate(factors, math.sqrt(value), math.sqrt(value + offset)))
        return iterates

    def keep(self, places: list[int]) -> None:
        self._sweeps.keep(places)

    def add(self, starts: list[Start]) -> None:
        models = [start.factors for start in starts]
        self._sweeps.add(
            list(map(_of_norm_one, models)) if self._problem.constraints.nonneg else models
        )

    def cost(self, starts: int) -> float:
        return compiled_stride_cost(self._problem, self._shape, starts, self.sweeps)


def _of_norm_one(factors: RowList) -> RowList:
    """A bound clips a start that is far too large to zero."""
    squares = float(hadamard([gram(factor) for factor in factors]).sum())
    return [factors[0] * squares**-0.5, *factors[1:]] if squares > 0 else factors
