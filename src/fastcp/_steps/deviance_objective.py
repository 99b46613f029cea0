"""`objective.py` for any loss, where each index of each mode has a curvature of its own.

Those R × R blocks of the Hessian cost several gradients, so they are renewed only now and then.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._utils.algebra import gram_diagonal, inner
from .._utils.types import Array, RowList
from ..losses._newton import kept_positive, regular
from .objective import Objective, Point
from .problem import Iterate, Problem

_DOUBLE = float(np.finfo(float).eps)
_LEAST_PERIOD = 5
# See `Deviance.curvatures`. After this many steps it has fallen to half.
_FIRST_CAUTION, _CAUTIOUS_STEPS = 0.1, 10
_KEPT_SHARE = 0.6
# On the diagonal, this keeps an entry where it is.
_HELD = 1e100


class DevianceObjective(Objective):
    """Evaluates points for one start."""

    def __init__(self, problem: Problem, start: RowList) -> None:
        super().__init__(problem, start)
        places = self.split(np.arange(problem.rank * sum(self.sizes)))
        # A vector at these places is one R × ΣI factor, with all modes side by side.
        self.side_by_side = np.concatenate(list(places.values()), axis=1)
        self.end_to_end = np.argsort(self.side_by_side, axis=None)
        self._blocks: Array | None = None
        self._steps_taken = self._renew_at = 0

    def at(self, vector: Array) -> Point:
        return DeviancePoint(self, vector)

    def clip(self, vector: Array, origin: Array) -> Array:
        if not self.problem.loss.loss.nonneg:
            return super().clip(vector, origin)
        return kept_positive(vector, origin, _KEPT_SHARE)

    def more_accurate(self, point: Point, gain: float) -> Point:
        self._steps_taken += 1
        if not gain or self._steps_taken >= self._renew_at:
            self._blocks = None
        return point

    def blocks_near(self, point: Point) -> Array:
        """1 × R × R × ΣI, from this point or a recent one."""
        if self._blocks is None:
            problem, gradients = self.problem, self.split(point.gradient)
            caution = _FIRST_CAUTION / (1 + self._steps_taken / _CAUTIOUS_STEPS)
            matrices = problem.deviance.curvatures(point.factors, problem.free, caution)
            for mode, part in zip(problem.free, matrices, strict=True):
                part.reshape(problem.rank**2, -1)[:: problem.rank + 1] += problem.ridge
                regular(
                    part, point.factors[mode], gradients[mode], mode in problem.constraints.nonneg
                )
            self._blocks = np.concatenate(matrices, axis=3)
            values = gram_diagonal(self._blocks[0], self.side_by_side).ravel()
            self.diagonal = np.maximum(values[self.end_to_end], 1e-100)
            period = min(
                1 + self._steps_taken // 3, max(problem.rank, _LEAST_PERIOD, self._steps_taken // 6)
            )
            self._renew_at = self._steps_taken + period
        return self._blocks


class DeviancePoint(Point):
    """`squares` is the value of the loss."""

    objective: DevianceObjective

    def __init__(self, objective: DevianceObjective, vector: Array) -> None:
        problem = objective.problem
        self.objective, self.vector, self.factors = objective, vector, objective.factors(vector)
        with np.errstate(all="ignore"):
            self.squares, self._error, parts = problem.deviance.evaluate(self.factors, problem.free)
            self.gradient = np.concatenate([part.ravel() for part in parts])
            self.total = self.squares + problem.penalty(self.factors)
        if problem.ridge:
            self.gradient += problem.ridge * vector
        self.rounding = problem.deviance.rounding + 4 * _DOUBLE * abs(self.total)

    def diagonal(self) -> Array:
        self.objective.blocks_near(self)
        return self.objective.diagonal

    def safe_length(self) -> float:
        return 1 / (self.objective.problem.rank * float(self.diagonal().max()))

    def block_inverse(
        self, damping: float = 0.0, free: Array | None = None
    ) -> Callable[[Array], Array]:
        objective, rank = self.objective, self.objective.problem.rank
        blocks, places = objective.blocks_near(self), objective.side_by_side
        if free is not None:
            blocks = blocks.copy()
            blocks.reshape(rank * rank, -1)[:: rank + 1] += _HELD * ~free[places]
        zero = np.zeros((1, *places.shape))

        def solve(vector: Array) -> Array:
            solution = objective.steps.solve(blocks, vector[places][None], zero, _DOUBLE)
            return solution.ravel()[objective.end_to_end]

        return solve

    def iterate(self, gain: float, stalled: bool = False) -> Iterate:
        problem, expected_gain = self.objective.problem, math.inf
        progress = problem.loss.progress
        if progress(self.total + gain) - (reached := progress(self.total)) <= 2 * problem.tol:
            # A short step proves nothing. This is about what a sweep of Newton's method would gain.
            free = self.free_entries()
            slope = self.gradient if free is None else self.gradient * free
            ahead = inner(slope, self.block_inverse(free=free)(slope))
            expected_gain = reached - progress(self.total - min(ahead, abs(self.total)))
        return Iterate(self.factors, self._error, reached, expected_gain, stalled, self.squares)
