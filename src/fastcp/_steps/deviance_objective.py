"""The objective of the gradient methods under weights, or under a loss other than the squared one.

Unlike in `objective.py`, each index of each mode has an R × R block of the Hessian of its own.
Computing those blocks costs several gradients, so they are reused for a number of steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._utils.algebra import gram_diagonal, inner
from .._utils.types import Array, RowList
from ..losses._newton import kept_positive, regularise
from .objective import Objective, Point
from .problem import Iterate, Problem

_EPSILON = float(np.finfo(float).eps)
# After the first steps, the blocks are reused for at least this many steps.
_MIN_RENEWAL_PERIOD = 5
# The `damping` of `Deviance.curvatures` in the first step, and the steps after which it is half.
_INITIAL_DAMPING = 0.1
_DAMPING_HALF_LIFE = 10
# Under a loss that needs m ≥ 0, a step leaves at least this share of each loading.
_MIN_KEPT_SHARE = 0.6
# Adding this to an entry of a block's diagonal holds that loading where it is.
_HOLDING_CURVATURE = 1e100


class DevianceObjective(Objective):
    """The objective of one start, with the most recent blocks of its Hessian.

    Attributes
    ----------
    matrix_indices, vector_indices
        ``vector[matrix_indices]`` is an R × ΣI matrix with the free factors side by side, and
        ``matrix.ravel()[vector_indices]`` is the vector again.
    diagonal
        The diagonal of the blocks as a vector, once `recent_blocks` has been called.
    """

    def __init__(self, problem: Problem, start: RowList) -> None:
        super().__init__(problem, start)
        indices = self.split(np.arange(problem.rank * sum(self.sizes)))
        self.matrix_indices = np.concatenate(list(indices.values()), axis=1)
        self.vector_indices = np.argsort(self.matrix_indices, axis=None)
        self._blocks: Array | None = None
        self._n_steps = 0
        self._next_renewal = 0

    def at(self, vector: Array) -> Point:
        return DeviancePoint(self, vector)

    def clip(self, vector: Array, origin: Array) -> Array:
        if not self.problem.loss.loss.nonneg:
            return super().clip(vector, origin)
        return kept_positive(vector, origin, _MIN_KEPT_SHARE)

    def after_step(self, point: Point, gain: float) -> Point:
        """Discard the blocks if they are due for renewal, or if the step has gained nothing."""
        self._n_steps += 1
        if not gain or self._n_steps >= self._next_renewal:
            self._blocks = None
        return point

    def recent_blocks(self, point: Point) -> Array:
        """The blocks, 1 × R × R × ΣI. They are computed at `point` if they have been discarded."""
        if self._blocks is not None:
            return self._blocks
        problem = self.problem
        gradients = self.split(point.gradient)
        damping = _INITIAL_DAMPING / (1 + self._n_steps / _DAMPING_HALF_LIFE)
        hessians = problem.deviance.curvatures(point.factors, problem.free, damping)
        for mode, hessian in zip(problem.free, hessians, strict=True):
            hessian.reshape(problem.rank**2, -1)[:: problem.rank + 1] += problem.ridge
            is_bounded = mode in problem.constraints.nonneg
            regularise(hessian, point.factors[mode], gradients[mode], is_bounded)
        self._blocks = np.concatenate(hessians, axis=3)
        diagonal = gram_diagonal(self._blocks[0], self.matrix_indices).ravel()
        self.diagonal = np.maximum(diagonal[self.vector_indices], 1e-100)

        # The Hessian changes fastest at first, and its cost relative to a gradient grows with R.
        early_period = 1 + self._n_steps // 3
        late_period = max(problem.rank, _MIN_RENEWAL_PERIOD, self._n_steps // 6)
        self._next_renewal = self._n_steps + min(early_period, late_period)
        return self._blocks


class DeviancePoint(Point):
    """A `Point` whose `value` is the scaled deviance, with a Hessian block for each index."""

    objective: DevianceObjective

    def __init__(self, objective: DevianceObjective, vector: Array) -> None:
        problem = objective.problem
        self.objective = objective
        self.vector = vector
        self.factors = objective.factors(vector)
        with np.errstate(all="ignore"):
            self.value, self._error, parts = problem.deviance.evaluate(self.factors, problem.free)
            self.gradient = np.concatenate([part.ravel() for part in parts])
            self.total = self.value + problem.penalty(self.factors)
        if problem.ridge:
            self.gradient += problem.ridge * vector
        self.rounding = problem.deviance.rounding + 4 * _EPSILON * abs(self.total)

    def diagonal(self) -> Array:
        self.objective.recent_blocks(self)
        return self.objective.diagonal

    def safe_length(self) -> float:
        return 1 / (self.objective.problem.rank * float(self.diagonal().max()))

    def block_inverse(
        self, damping: float = 0.0, free: Array | None = None
    ) -> Callable[[Array], Array]:
        """The function that solves with each index's block, over the `free` entries.

        `damping` is ignored, since the blocks have their own.
        """
        objective = self.objective
        rank = objective.problem.rank
        blocks = objective.recent_blocks(self)
        indices = objective.matrix_indices
        if free is not None:
            blocks = blocks.copy()
            blocks.reshape(rank * rank, -1)[:: rank + 1] += _HOLDING_CURVATURE * ~free[indices]
        zero = np.zeros((1, *indices.shape))

        def solve(vector: Array) -> Array:
            solution = objective.steps.solve(blocks, vector[indices][None], zero, _EPSILON)
            return solution.ravel()[objective.vector_indices]

        return solve

    def iterate(self, gain: float, stalled: bool = False) -> Iterate:
        problem = self.objective.problem
        progress = problem.loss.progress
        reached = progress(self.total)
        expected_gain = math.inf
        if progress(self.total + gain) - reached <= 2 * problem.tol:
            # A gradient method can gain little far from a minimum. Before it may stop, estimate
            # what a Newton step in each mode would gain.
            free = self.free_entries()
            gradient = self.gradient if free is None else self.gradient * free
            newton_gain = inner(gradient, self.block_inverse(free=free)(gradient))
            expected_gain = reached - progress(self.total - min(newton_gain, abs(self.total)))
        return Iterate(self.factors, self._error, reached, expected_gain, stalled, self.value)
