"""The steps on a coupled problem: extrapolated ALS, or L-BFGS if a block repeats a mode."""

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
from .problem import coupled_data

# The sweeps without a ridge that a new start gets, so that each component fits something.
_WARM_UP_SWEEPS = 5


def describe_stepper(problem: Problem) -> str:
    """Return the name of the method, for the fit's `route`."""
    return "L-BFGS" if coupled_data(problem).layout.repeated_modes else "extrapolated ALS"


def coupled_stepper(problem: Problem, starts: list[Start]) -> _AlsStepper | _LbfgsStepper:
    """Return the stepper for these starts."""
    factors = _prepare_starts(problem, starts)
    if coupled_data(problem).layout.repeated_modes:
        # The error is not quadratic in a factor that a block has twice, so ALS does not apply.
        return _LbfgsStepper(problem, factors)
    return _AlsStepper(problem, factors)


class CoupledBatch:
    """The `Batch` of starts that a search advances together, by `stride` iterations in a step."""

    stride = AlternatingBatch.stride

    def __init__(self, problem: Problem) -> None:
        self.width = AlternatingBatch(problem).width
        self._problem = problem
        self._stepper: _AlsStepper | _LbfgsStepper | None = None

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
            self._stepper.add(_prepare_starts(self._problem, starts))

    def cost(self, n_starts: int) -> float:
        if coupled_data(self._problem).layout.repeated_modes:
            # The starts of L-BFGS share no work.
            return self.stride * n_starts * sweep_cost(self._problem)
        return AlternatingBatch(self._problem).cost(n_starts)


class _AlsStepper(Alternating):
    """Extrapolated ALS on the joint problem.

    `Alternating` computes the squared error as ‖Y‖² + ‖Ŷ‖² − 2⟨Y, Ŷ⟩, with the last two terms from
    the normal equations of the last factor of a sweep. Those equations omit the blocks that do not
    use that factor. The terms of such blocks are therefore added to ‖Y‖² = 1 in every sweep.
    """

    def __init__(self, problem: Problem, starts: list[RowList]) -> None:
        layout = coupled_data(problem).layout
        order = layout.update_order()
        solve = least_squares_update(problem)

        def add_omitted_and_solve(mode: int, gram: Array, rhs: Array, factors: RowList) -> Array:
            if mode == order[-1]:
                assert isinstance(self.equations, CoupledEquations)
                omitted_terms = self.equations.error_terms_without(mode, factors)
                # The data stay the same. Only the constant ‖Y‖² of each start's error is replaced.
                for start_index, omitted in enumerate(omitted_terms):
                    constant = 1 + float(omitted)
                    self.set_data(start_index, problem.data.squared_error, squares=constant)
            return solve(mode, gram, rhs, factors)

        update = solve if layout.is_in_all_blocks(order[-1]) else add_omitted_and_solve
        super().__init__(problem, starts, update, order, accelerate=True)


class _LbfgsStepper:
    """A separate run of L-BFGS from each start."""

    def __init__(self, problem: Problem, starts: list[RowList]) -> None:
        self._problem = problem
        self._runs = SeparateRuns([])
        self.add(starts)

    def step(self) -> list[Iterate]:
        return self._runs.step()

    def keep(self, places: list[int]) -> None:
        self._runs.keep(places)

    def add(self, starts: list[RowList]) -> None:
        self._runs.add([self._iterates(start) for start in starts])

    def _iterates(self, start: RowList) -> Iterator[Iterate]:
        start = self._problem.balanced(start)
        return descend(_CoupledObjective(self._problem, start), start, LbfgsStep)


class _CoupledObjective(Objective):
    """The objective of L-BFGS, whose points have the preconditioner of the joint problem."""

    def at(self, vector: Array) -> Point:
        return _CoupledPoint(self, vector)


class _CoupledPoint(Point):
    @cached_property
    def blocks(self) -> Array:
        """The Γ of each factor: the diagonal blocks of the Hessian, which precondition L-BFGS."""
        return coupled_data(self.objective.problem).complete_grams(self.factors)


def _prepare_starts(problem: Problem, starts: list[Start]) -> list[RowList]:
    """Return the factors of the starts. All but the "given" ones are first scaled and warmed up."""
    prepared = [start.factors for start in starts]
    new_indices = [index for index, start in enumerate(starts) if start.kind != "given"]
    if new_indices:
        scaled = [_scale_to_blocks(problem, prepared[index]) for index in new_indices]
        for index, factors in zip(new_indices, _warm_up(problem.relaxed(), scaled), strict=True):
            prepared[index] = factors
    return prepared


def _scale_to_blocks(problem: Problem, factors: RowList) -> RowList:
    """Rescale each block's carrier, the factor with its weights, so that its model has its norm.

    From a far larger model, a non-negative update would clip components to zero.
    """
    data = coupled_data(problem)
    factors = list(factors)
    for block, carrier in zip(data.blocks, data.layout.carriers, strict=True):
        grams = [gram(factor) for factor in block.select_factors(factors)]
        squares = float(hadamard(grams).sum())
        if squares > 0:
            factors[carrier] = factors[carrier] * (block.norm / squares**0.5)
    return factors


def _warm_up(problem: Problem, starts: list[RowList]) -> list[RowList]:
    """Return the starts after some sweeps of plain ALS.

    A repeated mode is updated with its other axes fixed, as in the power method. That need not
    lower the error, so the result is averaged with the old factor and keeps the old norms. The
    other factors, whose updates are exact, are updated once more at the end.
    """
    layout = coupled_data(problem).layout
    order = layout.update_order()
    equations = problem.normal_equations(order)
    solve = least_squares_update(problem)
    stacked = [np.stack(factor_by_start) for factor_by_start in zip(*starts, strict=True)]
    unrepeated = tuple(mode for mode in order if mode not in layout.repeated_modes)
    for mode in order * _WARM_UP_SWEEPS + unrepeated:
        old = stacked[mode]
        matrix, rhs = equations.at(mode, stacked)
        new = solve(mode, matrix, rhs, stacked)
        if mode in layout.repeated_modes:
            directions, _ = unit_rows(old + new)
            new = directions * row_norms(old)[..., None]
        # A component that is clipped to zero could not move in its other factors, so it keeps half
        # of its old row instead.
        stacked[mode] = np.where(new.any(axis=-1, keepdims=True), new, old / 2)
    balanced = problem.balanced(stacked)
    return [list(factors) for factors in zip(*balanced, strict=True)]
