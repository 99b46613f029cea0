"""Limited-memory BFGS on all factors at once (CP-OPT, and CP-WOPT with missing data).

The first guess of the inverse Hessian is the block inverse that ALS uses, not the identity,
which takes care of collinear components and uneven scales. Bounds follow Bertsekas's
two-metric projection: entries that are about to reach zero take a plain gradient step.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from .._utils.algebra import inner
from .._utils.types import Array
from .gradient_stepper import gradient_stepper, gradient_stepper_for_loss
from .objective import Point

_MEMORY = 10
COPIES = 4 * _MEMORY + 8
# A step and a change of gradient that are nearer a right angle say nothing of the curvature.
_LEAST_COSINE = 1e-10


class _Search:
    def __init__(self) -> None:
        # The last steps and the changes of the gradient, as real rows that are used in turn.
        self._steps = self._changes = np.empty((0, 0))
        self._count = 0

    def __call__(self, point: Point) -> Point | None:
        lower = point.objective.line_search(point, self._direction(point))
        if lower is not None:
            step, row = (lower.vector - point.vector).view(float), self._count % _MEMORY
            if not self._count:
                self._steps, self._changes = np.empty((2, _MEMORY, len(step)))
            self._steps[row], self._changes[row] = (
                step,
                (lower.gradient - point.gradient).view(float),
            )
            self._count += 1
        return lower

    def _direction(self, point: Point) -> Array:
        if (free := point.free_entries()) is None:
            return -self._inverse_hessian_times(point, point.gradient, None)
        curved = self._inverse_hessian_times(point, point.gradient * free, free)
        return -np.where(free, curved, point.gradient / point.diagonal())

    def _inverse_hessian_times(self, point: Point, gradient: Array, free: Array | None) -> Array:
        """The two-loop recursion as two triangular solves, over the pairs of positive curvature."""
        block_inverse, held = point.block_inverse(free=free), min(self._count, _MEMORY)
        steps, changes = self._steps[:held], self._changes[:held]
        if held and free is not None:
            steps, changes = steps * free, changes * free
        overlaps = steps @ changes.T
        lengths = np.einsum("ki,ki->k", steps, steps) * np.einsum("ki,ki->k", changes, changes)
        usable = (overlaps.diagonal() > _LEAST_COSINE * np.sqrt(lengths)).tolist()
        rows = [k % _MEMORY for k in range(self._count - held, self._count) if usable[k % _MEMORY]]
        if not rows:
            # Each block's step would mend the whole error alone, so at first they share it.
            return block_inverse(gradient) / len(point.objective.problem.free)
        curvatures, inverse = overlaps.diagonal(), np.zeros((held, held))
        place = np.ix_(rows, rows)
        inverse[place] = np.linalg.inv(np.triu(overlaps[place]))
        shares = inverse @ (steps @ gradient.view(float))
        last, curvature = changes[rows[-1]].view(gradient.dtype), curvatures[rows[-1]]
        scale = curvature / (inner(last, block_inverse(last)) or curvature)
        vector = scale * block_inverse(gradient - (shares @ changes).view(gradient.dtype))
        amounts = (curvatures * shares - changes @ vector.view(float)) @ inverse
        return vector + (amounts @ steps).view(gradient.dtype)


lbfgs_stepper = partial(gradient_stepper, _Search)
lbfgs_for_loss = partial(gradient_stepper_for_loss, _Search)
