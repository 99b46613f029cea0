"""Limited-memory BFGS on all factors at once (CP-OPT, and CP-WOPT with missing data).

The initial inverse Hessian is the block-diagonal one of ALS rather than the identity, which copes
with collinear components and uneven scales. Bounds follow Bertsekas's two-metric projection:
entries that are about to reach zero take a diagonally scaled gradient step instead.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._utils.algebra import inner
from .._utils.types import Array
from .gradient_stepper import gradient_stepper, gradient_stepper_for_loss
from .objective import Point

# The number of correction pairs that are kept. A pair is a step and its change of the gradient.
_MEMORY = 10
# The copies of the factors that one start may hold, for the estimate of a fit's memory.
N_FACTOR_COPIES = 4 * _MEMORY + 8
# A pair whose two vectors have a cosine below this says nothing about the curvature.
_MIN_COSINE = 1e-10


class LbfgsStep:
    """A `DescentStep` that remembers the last correction pairs of one start."""

    def __init__(self) -> None:
        # Two ring buffers, in which pair k is row k % _MEMORY. Complex vectors are viewed as real.
        self._steps = np.empty((0, 0))
        self._gradient_changes = np.empty((0, 0))
        self._n_pairs = 0

    def __call__(self, point: Point) -> Point | None:
        lower = point.objective.line_search(point, self._direction(point))
        if lower is None:
            return None
        step = (lower.vector - point.vector).view(float)
        if not self._n_pairs:
            self._steps, self._gradient_changes = np.empty((2, _MEMORY, len(step)))
        row = self._n_pairs % _MEMORY
        self._steps[row] = step
        self._gradient_changes[row] = (lower.gradient - point.gradient).view(float)
        self._n_pairs += 1
        return lower

    def _direction(self, point: Point) -> Array:
        free = point.free_entries()
        if free is None:
            return -self._inverse_hessian_times(point, point.gradient, None)
        quasi_newton = self._inverse_hessian_times(point, point.gradient * free, free)
        return -np.where(free, quasi_newton, point.gradient / point.diagonal())

    def _inverse_hessian_times(self, point: Point, gradient: Array, free: Array | None) -> Array:
        """The two-loop recursion over the pairs of positive curvature, on the `free` entries.

        Each loop is a triangular solve with the matrix of inner products of steps and changes, so
        that the long vectors enter only through a few matrix products.
        """
        block_inverse = point.block_inverse(free=free)
        n_held = min(self._n_pairs, _MEMORY)
        steps = self._steps[:n_held]
        changes = self._gradient_changes[:n_held]
        if n_held and free is not None:
            steps = steps * free
            changes = changes * free

        overlaps = steps @ changes.T
        curvatures = overlaps.diagonal()
        squares = np.einsum("ki,ki->k", steps, steps) * np.einsum("ki,ki->k", changes, changes)
        is_usable = (curvatures > _MIN_COSINE * np.sqrt(squares)).tolist()
        oldest_first = [k % _MEMORY for k in range(self._n_pairs - n_held, self._n_pairs)]
        rows = [row for row in oldest_first if is_usable[row]]
        if not rows:
            # The step of each mode alone would correct the whole error, so the modes share it.
            return block_inverse(gradient) / len(point.objective.problem.free)
        triangle_inverse = np.zeros((n_held, n_held))
        usable = np.ix_(rows, rows)
        triangle_inverse[usable] = np.linalg.inv(np.triu(overlaps[usable]))

        # The initial inverse Hessian is scaled to match the curvature of the newest pair.
        newest_change = changes[rows[-1]].view(gradient.dtype)
        newest_curvature = curvatures[rows[-1]]
        change_squares = inner(newest_change, block_inverse(newest_change))
        scale = newest_curvature / (change_squares or newest_curvature)

        alphas = triangle_inverse @ (steps @ gradient.view(float))
        vector = scale * block_inverse(gradient - (alphas @ changes).view(gradient.dtype))
        coefficients = (curvatures * alphas - changes @ vector.view(float)) @ triangle_inverse
        return vector + (coefficients @ steps).view(gradient.dtype)


lbfgs_stepper = partial(gradient_stepper, LbfgsStep)
lbfgs_for_loss = partial(gradient_stepper_for_loss, LbfgsStep)
