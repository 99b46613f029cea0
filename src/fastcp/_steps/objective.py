"""The least-squares objective as a function of all free factors at once, for gradient methods.

A vector holds the flattened free factors end to end, as in (2.17). Complex vectors use the real
inner product.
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

# Armijo's condition: a step must gain this share of what its slope promises.
_SUFFICIENT_DECREASE = 1e-4
_MAX_BACKTRACKS = 20
# The loss is evaluated more accurately once a step gains fewer than this many rounding errors.
_MIN_GAIN_IN_ROUNDINGS = 100
_EPSILON = float(np.finfo(float).eps)


class Objective:
    """The objective of one start: converts between vectors and factors, and evaluates `Point`s.

    Attributes
    ----------
    spans, sizes
        The slice of a vector that each free mode takes, and the lengths of those modes.
    exact, precision
        Whether the loss is summed entry by entry, and the precision of the passes. Both begin at
        the cheapest setting, and `after_step` tightens them.
    bounded
        A vector of flags for the entries that must be non-negative, or None if there are none.
    coverage
        A vector with the observed share of each entry's slice, or None for complete data.
    """

    def __init__(self, problem: Problem, start: RowList) -> None:
        data = problem.data
        nonneg = problem.constraints.nonneg
        self.problem = problem
        self._fixed = {m: factor for m, factor in enumerate(start) if m not in problem.free}
        edges = accumulate((start[mode].size for mode in problem.free), initial=0)
        slices = [slice(*pair) for pair in pairwise(edges)]
        self.spans = dict(zip(problem.free, slices, strict=True))
        self.sizes = tuple(data.shape[mode] for mode in problem.free)
        self.exact = not data.has_quick_gradient
        self.precision = data.precision
        self.steps = data.steps(problem.rank)
        self.bounded = None
        if any(mode in nonneg for mode in problem.free):
            flags = [np.full(factor.shape, mode in nonneg) for mode, factor in enumerate(start)]
            self.bounded = self.join(flags)
        self.coverage = None
        if data.masked:
            shares = [np.maximum(share, 1e-6 * data.observed_share) for share in data.coverage]
            self.coverage = self.join([np.tile(share, problem.rank) for share in shares])

    def join(self, factors: RowList | dict[int, Array]) -> Array:
        """The vector of the free factors."""
        return np.concatenate([factors[mode].ravel() for mode in self.spans])

    def split(self, vector: Array) -> dict[int, Array]:
        """The R × I view of a vector for each free mode."""
        rank = self.problem.rank
        return {mode: vector[span].reshape(rank, -1) for mode, span in self.spans.items()}

    def factors(self, vector: Array) -> RowList:
        """The factors of all modes: the free ones from `vector`, and the fixed ones."""
        parts = self._fixed | self.split(vector)
        return [parts[mode] for mode in range(len(parts))]

    def at(self, vector: Array) -> Point:
        return Point(self, vector)

    def clip(self, vector: Array, origin: Array) -> Array:
        """Project the end of a step from `origin` onto the bounds. `vector` may be overwritten."""
        if self.bounded is not None:
            np.maximum(vector, 0, out=vector, where=self.bounded)
        return vector

    def after_step(self, point: Point, gain: float) -> Point:
        """The point to continue from, after a step that lowered the objective by `gain`.

        If rounding could hide such a gain, the point and all later ones are evaluated more
        accurately.
        """
        margin = _MIN_GAIN_IN_ROUNDINGS
        is_single = self.precision > _EPSILON
        if not self.exact and min(gain, point.value) <= margin * point.rounding:
            self.exact = True
        elif self.exact and is_single and gain <= (margin * self.precision) ** 2:
            # Steps this short are lost when the factors are rounded to single precision.
            self.precision = _EPSILON
        else:
            return point
        return self.at(point.vector)

    def line_search(self, point: Point, direction: Array) -> Point | None:
        """Backtrack from a full step until Armijo's condition holds. None if it never does."""
        length = 1.0
        for _ in range(_MAX_BACKTRACKS):
            vector = self.clip(point.vector + length * direction, point.vector)
            slope = 2 * inner(point.gradient, vector - point.vector)
            if abs(slope) <= point.rounding:
                return None
            # Clipping can turn a long step uphill. Such a step is shortened without evaluating it.
            shrink = 0.3
            if slope < 0:
                trial = self.at(vector)
                rise = trial.total - point.total
                if rise <= _SUFFICIENT_DECREASE * slope:
                    return trial
                # The minimum of the parabola that has this slope and passes through both values.
                shrink = slope / (2 * (slope - rise)) if math.isfinite(rise) else 0.0
            length *= min(max(shrink, 0.1), 0.5)
        return None


class Point:
    """The objective and its gradient at one vector, and approximations of its Hessian there.

    Attributes
    ----------
    value, total
        The squared error, without and with the penalty.
    gradient
        The gradient of half of `total`, as a vector.
    rounding
        The estimated rounding error of `total`.
    """

    def __init__(self, objective: Objective, vector: Array) -> None:
        problem = objective.problem
        self.objective = objective
        self.vector = vector
        self.factors = objective.factors(vector)
        in_double = objective.precision == _EPSILON
        with np.errstate(over="ignore", invalid="ignore"):
            self.value, gradient = problem.data.gradient(self.factors, objective.exact, in_double)
            self.gradient = objective.join(gradient)
            self.total = self.value + problem.penalty(self.factors)
            magnitude = 1 + component_squares(self.factors)
        if problem.ridge:
            self.gradient += problem.ridge * vector
        n_roundings = 4.0
        if objective.exact:
            # Without cancellation, the rounding errors of single entries average out.
            n_roundings = (abs(self.value) / problem.data.size / magnitude) ** 0.5
        self.rounding = objective.precision * magnitude * n_roundings + _EPSILON * self.total

    @cached_property
    def grams(self) -> list[Array]:
        return [gram(factor) for factor in self.factors]

    @cached_property
    def projected_gradient(self) -> Array:
        """The gradient, with zeros where a bound stops the descent."""
        bounded = self.objective.bounded
        if bounded is None:
            return self.gradient
        return np.where(bounded & (self.vector <= 0) & (self.gradient > 0), 0, self.gradient)

    @cached_property
    def blocks(self) -> Array:
        """The Hessian's diagonal blocks Γ for complete data: one R × R matrix per free mode."""
        return np.array([hadamard(self.grams, (mode,)) for mode in self.objective.problem.free])

    def inverse_blocks(self, damping: float = 0.0) -> Array:
        """The inverses of `blocks`, with the ridge and `damping` on their diagonals."""
        problem = self.objective.problem
        shift = (damping + problem.ridge) / problem.data.observed_share
        return stable_inverse(add_to_diagonal(self.blocks, shift), problem.data.precision)

    def diagonal(self) -> Array:
        """The diagonal of the Hessian for complete data, as a positive vector."""
        objective = self.objective
        diagonals = self.blocks.diagonal(0, 1, 2).real
        parts = [
            np.repeat(diagonal, size)
            for diagonal, size in zip(diagonals, objective.sizes, strict=True)
        ]
        return np.maximum(np.concatenate(parts) + objective.problem.ridge, 1e-100)

    def safe_length(self) -> float:
        """A first length for a gradient step: 1 over a bound on the curvature in any one factor."""
        bound = max(float(np.linalg.norm(block)) for block in self.blocks)
        curvature = bound + self.objective.problem.ridge
        return 1 / (curvature or 1.0)

    def free_entries(self) -> Array | None:
        """Flags for the entries that a diagonally scaled gradient step leaves off their bound.

        None stands for all entries.
        """
        bounded = self.objective.bounded
        if bounded is None:
            return None
        is_held = bounded & (self.vector <= self.gradient / self.diagonal())
        return ~is_held if is_held.any() else None

    def block_inverse(
        self, damping: float = 0.0, free: Array | None = None
    ) -> Callable[[Array], Array]:
        """The function that multiplies a vector by the inverse of Γ + damping in each mode.

        With missing data, the Γ of an index is taken to be its observed share of the complete Γ.
        `free` flags the entries of the result that will be used. It is ignored here, because all
        indices share one Γ, but `DeviancePoint` solves over those entries alone.
        """
        objective = self.objective
        solve = objective.steps.block_diagonal(self.inverse_blocks(damping), objective.sizes)
        coverage = objective.coverage
        if coverage is None:
            return solve
        return lambda vector: solve(vector) / coverage

    def iterate(self, gain: float, stalled: bool = False) -> Iterate:
        """The `Iterate` for this point, which a step reached by lowering `total` by `gain`."""
        problem = self.objective.problem
        total = max(self.total, 0.0)
        expected_gain = math.inf
        if gain_in_root(total + gain, gain) <= 2 * problem.tol:
            # A gradient method can gain little far from a minimum. Before it may stop, estimate
            # what a sweep of ALS would gain.
            gradient = self.projected_gradient
            expected_gain = gain_in_root(total, inner(gradient, self.block_inverse()(gradient)))
        error = math.sqrt(max(self.value, 0.0))
        return Iterate(self.factors, error, problem.loss.progress(total), expected_gain, stalled)
