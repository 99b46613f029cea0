"""The steps on a coupled problem: extrapolated ALS, or L-BFGS if a block repeats a name."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._fit.batches import AlternatingBatch
from .._fit.costs import sweep_cost
from .._steps.alternating import Alternating
from .._steps.gradient_stepper import SeparateRuns, descend
from .._steps.lbfgs import LbfgsStep
from .._steps.least_squares import Start, least_squares_update
from .._steps.objective import Objective, Point
from .._steps.problem import Iterate, Problem
from .._utils.algebra import gram, hadamard, row_norms, unit_rows
from .._utils.types import Array, RowList
from .equations import CoupledEquations
from .problem import blocks_of

# The sweeps without a ridge that a new start gets, so that each component fits something.
_FIRST_SWEEPS = 5


def describe_stepper(problem: Problem) -> str:
    return "L-BFGS" if blocks_of(problem).layout.repeated else "extrapolated ALS"


def coupled_stepper(problem: Problem, starts: list[Start]) -> _Sweeps | _Descents:
    """The error is not quadratic in a factor that a block has twice, so ALS cannot serve that."""
    kind = _Descents if blocks_of(problem).layout.repeated else _Sweeps
    return kind(problem, prepared(problem, starts))


class CoupledBatch:
    """The `Batch` for a search."""

    stride = AlternatingBatch.stride

    def __init__(self, problem: Problem) -> None:
        self.width = AlternatingBatch(problem).width
        self._problem = problem
        self._stepper: _Sweeps | _Descents | None = None

    def step(self) -> list[Iterate]:
        assert self._stepper is not None
        for _ in range(self.stride - 1):
            self._stepper.step()
        return self._stepper.step()

    def keep(self, places: list[int]) -> None:
        assert self._stepper is not None
        self._stepper.keep(places)

    def add(self, starts: list[Start]) -> None:
        if self._stepper is None:
            self._stepper = coupled_stepper(self._problem, starts)
        else:
            self._stepper.add(prepared(self._problem, starts))

    def cost(self, n_starts: int) -> float:
        if blocks_of(self._problem).layout.repeated:
            # The starts of L-BFGS share no work.
            return self.stride * n_starts * sweep_cost(self._problem)
        return AlternatingBatch(self._problem).cost(n_starts)


class _Sweeps(Alternating):
    """`Alternating` reads the error from the equations of its last factor. The blocks that lack
    that factor add a constant to it, which is given as a part of the data's sum of squares."""

    def __init__(self, problem: Problem, starts: list[RowList]) -> None:
        layout = blocks_of(problem).layout
        order = layout.update_order()
        solve = least_squares_update(problem)
        is_in_all_blocks = len(layout.blocks_with(order[-1])) == len(layout.modes)

        def update(mode: int, gram: Array, rhs: Array, factors: RowList) -> Array:
            if mode == order[-1]:
                assert isinstance(self.equations, CoupledEquations)
                for place, others in enumerate(self.equations.quadratics_without(mode, factors)):
                    self.set_data(place, problem.data.squared_error, 1 + float(others))
            return solve(mode, gram, rhs, factors)

        super().__init__(problem, starts, solve if is_in_all_blocks else update, order, True)


class _Descents:
    """L-BFGS from each start."""

    def __init__(self, problem: Problem, starts: list[RowList]) -> None:
        self._problem = problem
        self._runs = SeparateRuns([])
        self.add(starts)

    def step(self) -> list[Iterate]:
        return self._runs.step()

    def keep(self, places: list[int]) -> None:
        self._runs.keep(places)

    def add(self, starts: list[RowList]) -> None:
        self._runs.add(list(map(self._descent, starts)))

    def _descent(self, start: RowList) -> Iterator[Iterate]:
        start = self._problem.balanced(start)
        return descend(_CoupledObjective(self._problem, start), start, LbfgsStep)


class _CoupledObjective(Objective):
    def at(self, vector: Array) -> Point:
        return _CoupledPoint(self, vector)


class _CoupledPoint(Point):
    @cached_property
    def blocks(self) -> Array:
        """The diagonal blocks of the Hessian that precondition L-BFGS."""
        return blocks_of(self.objective.problem).complete_grams(self.factors)


def prepared(problem: Problem, starts: list[Start]) -> list[RowList]:
    """The factors of the starts. Those that are no fit yet first get some plain sweeps."""
    new = [_of_right_norm(problem, start.factors) for start in starts if start.kind != "given"]
    swept = iter(_swept(problem.relaxed(), new) if new else [])
    return [start.factors if start.kind == "given" else next(swept) for start in starts]


def _of_right_norm(problem: Problem, factors: RowList) -> RowList:
    """Each block's model with the block's norm. A bound would clip a far larger one to zero."""
    data = blocks_of(problem)
    factors = list(factors)
    for block, carrier in zip(data.blocks, data.layout.carriers, strict=True):
        squares = float(hadamard(list(map(gram, block.rows(factors)))).sum())
        if squares > 0:
            factors[carrier] = factors[carrier] * (block.norm / squares**0.5)
    return factors


def _swept(problem: Problem, starts: list[RowList]) -> list[RowList]:
    """The starts after some sweeps of ALS.

    The update of a repeated factor holds its other copies, as in the power method. That need not
    lower the error, so only its direction is taken, and the other factors are updated last.
    """
    layout = blocks_of(problem).layout
    order = layout.update_order()
    equations = problem.normal_equations(order)
    solve = least_squares_update(problem)
    factors = [np.stack(parts) for parts in zip(*starts, strict=True)]
    linear = tuple(mode for mode in order if mode not in layout.repeated)
    for mode in order * _FIRST_SWEEPS + linear:
        old = factors[mode]
        new = solve(mode, *equations.at(mode, factors), factors)
        if mode in layout.repeated:
            new = unit_rows(old + new)[0] * row_norms(old)[..., None]
        # A component that a bound has clipped to zero could not move in its other factors.
        factors[mode] = np.where(new.any(axis=-1, keepdims=True), new, old / 2)
    return list(map(list, zip(*problem.balanced(factors), strict=True)))
