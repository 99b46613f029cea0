"""The loss as a function of all free factors at once, for the all-at-once solvers.

Vectors hold the free factors end to end, as in (2.17); complex ones use the real inner product.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from .._kernels.updates import stable_inverse
from .._utils.algebra import add_to_diagonal, component_squares, gram, hadamard, inner
from .._utils.types import Array, RowList
from .problem import Iterate, Problem, gain_in_root

_SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 20
# The loss is summed entry by entry once a step gains fewer than this many rounding errors.
_SAFETY = 100
_DOUBLE = float(np.finfo(float).eps)


class Objective:
    """Evaluates points for one start."""

    def __init__(self, problem: Problem, start: RowList) -> None:
        self.problem = problem
        self._fixed = {m: factor for m, factor in enumerate(start) if m not in problem.free}
        edges = accumulate((start[mode].size for mode in problem.free), initial=0)
        self.spans = dict(zip(problem.free, (slice(*p) for p in pairwise(edges)), strict=True))
        self.exact, self.precision = not problem.data.has_quick_gradient, problem.data.precision
        self.steps = problem.data.steps(problem.rank)
        self.sizes = tuple(problem.data.shape[mode] for mode in problem.free)
        self.bounded = None
        if any(mode in problem.constraints.nonneg for mode in problem.free):
            flags = [np.full(f.shape, m in problem.constraints.nonneg) for m, f in enumerate(start)]
            self.bounded = self.join(flags)
        self.coverage = None
        if problem.data.masked:
            shares = [
                np.maximum(share, 1e-6 * problem.data.observed_share)
                for share in problem.data.coverage
            ]
            self.coverage = self.join([np.tile(share, problem.rank) for share in shares])

    def join(self, factors: RowList | dict[int, Array]) -> Array:
        return np.concatenate([factors[mode].ravel() for mode in self.spans])

    def split(self, vector: Array) -> dict[int, Array]:
        rank = self.problem.rank
        return {mode: vector[span].reshape(rank, -1) for mode, span in self.spans.items()}

    def factors(self, vector: Array) -> RowList:
        parts = self._fixed | self.split(vector)
        return [parts[mode] for mode in range(len(parts))]

    def at(self, vector: Array) -> Point:
        return Point(self, vector)

    def clip(self, vector: Array, origin: Array) -> Array:
        """A step from `origin`, kept within the bounds."""
        if self.bounded is not None:
            np.maximum(vector, 0, out=vector, where=self.bounded)
        return vector

    def more_accurate(self, point: Point, gain: float) -> Point:
        """The point, evaluated more accurately from now on if `gain` is near the rounding."""
        if not self.exact and min(gain, point.squares) <= _SAFETY * point.rounding:
            self.exact = True
        elif self.exact and self.precision > _DOUBLE and gain <= (_SAFETY * self.precision) ** 2:
            # Steps this short are lost when the factors are rounded to single precision.
            self.precision = _DOUBLE
        else:
            return point
        return self.at(point.vector)

    def line_search(self, point: Point, direction: Array) -> Point | None:
        """Backtrack from a full step until the loss falls enough; None if it never does."""
        length = 1.0
        for _ in range(_MAX_BACKTRACKS):
            vector = self.clip(point.vector + length * direction, point.vector)
            slope = 2 * inner(point.gradient, vector - point.vector)
            if abs(slope) <= point.rounding:
                return None
            shrink = 0.3
            if slope < 0:
                trial = self.at(vector)
                rise = trial.total - point.total
                if rise <= _SUFFICIENT_DECREASE * slope:
                    return trial
                shrink = slope / (2 * (slope - rise)) if math.isfinite(rise) else 0.0
            length *= min(max(shrink, 0.1), 0.5)
        return None


class Point:
    """The factors, the squared error, with the penalty (`total`), and half its gradient."""

    def __init__(self, objective: Objective, vector: Array) -> None:
        problem = objective.problem
        self.objective, self.vector, self.factors = objective, vector, objective.factors(vector)
        with np.errstate(over="ignore", invalid="ignore"):
            self.squares, gradient = problem.data.gradient(
                self.factors, objective.exact, objective.precision == _DOUBLE
            )
            self.gradient = objective.join(gradient)
            self.total = self.squares + problem.penalty(self.factors)
            size = 1 + component_squares(self.factors)
        if problem.ridge:
            self.gradient += problem.ridge * vector
        # Without cancellation the errors of single entries average out.
        share = (abs(self.squares) / problem.data.size / size) ** 0.5 if objective.exact else 4
        self.rounding = objective.precision * size * share + _DOUBLE * self.total

    @cached_property
    def grams(self) -> list[Array]:
        return [gram(factor) for factor in self.factors]

    @cached_property
    def free_gradient(self) -> Array:
        """The gradient, but zero where a bound stops the descent."""
        bounded = self.objective.bounded
        if bounded is None:
            return self.gradient
        return np.where(bounded & (self.vector <= 0) & (self.gradient > 0), 0, self.gradient)

    @cached_property
    def blocks(self) -> Array:
        """The Hessian's diagonal blocks Γ, the ones that ALS solves with, for complete data."""
        return np.array([hadamard(self.grams, (mode,)) for mode in self.objective.problem.free])

    def inverse_blocks(self, damping: float = 0.0) -> Array:
        problem = self.objective.problem
        shift = (damping + problem.ridge) / problem.data.observed_share
        return stable_inverse(add_to_diagonal(self.blocks, shift), problem.data.precision)

    def diagonal(self) -> Array:
        """Of the Hessian, for complete data."""
        objective, diagonals = self.objective, self.blocks.diagonal(0, 1, 2).real
        parts = [np.repeat(*pair) for pair in zip(diagonals, objective.sizes, strict=True)]
        return np.maximum(np.concatenate(parts) + objective.problem.ridge, 1e-100)

    def safe_length(self) -> float:
        """The inverse of a bound on the curvature within any one factor."""
        bound = max(float(np.linalg.norm(block)) for block in self.blocks)
        return 1 / (bound + self.objective.problem.ridge or 1.0)

    def free_entries(self) -> Array | None:
        """Flags of the entries that a step along the gradient would not take to their bound.

        None if that is all of them.
        """
        if (bounded := self.objective.bounded) is None:
            return None
        held = bounded & (self.vector <= self.gradient / self.diagonal())
        return ~held if held.any() else None

    def block_inverse(
        self, damping: float = 0.0, free: Array | None = None
    ) -> Callable[[Array], Array]:
        """The product with the inverse of Γ + damping in each mode.

        With missing data, each index's Γ is taken as its observed share of the whole. Only the
        `free` entries will be used, which a Γ that all indices share cannot take into account.
        """
        objective, shares = self.objective, self.objective.coverage
        solve = objective.steps.block_diagonal(self.inverse_blocks(damping), objective.sizes)
        return solve if shares is None else lambda vector: solve(vector) / shares

    def iterate(self, gain: float, stalled: bool = False) -> Iterate:
        """The report of this point, reached by a step that lowered `total` by `gain`."""
        total, expected_gain = max(self.total, 0.0), math.inf
        if gain_in_root(total + gain, gain) <= 2 * self.objective.problem.tol:
            # A short step proves nothing. This is about what a sweep of ALS would gain.
            slope = self.free_gradient
            expected_gain = gain_in_root(total, inner(slope, self.block_inverse()(slope)))
        error = math.sqrt(max(self.squares, 0.0))
        return Iterate(
            self.factors, error, self.objective.problem.loss.progress(total), expected_gain, stalled
        )
