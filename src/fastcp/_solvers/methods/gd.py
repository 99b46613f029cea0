"""Gradient descent, (2.15), projected onto the bounds.

The step length is Barzilai and Borwein's estimate of the inverse curvature, in its adaptive
form: the short estimate when step and change of gradient disagree, else the long one.
Backtracking makes sure that the loss falls.
"""

from __future__ import annotations

from collections import deque
from functools import partial
from typing import Any, Unpack

import numpy as np

from ..._model.result import CPResult
from ..._utils.algebra import hadamard, inner
from ..driver.entry import run_solver
from ..driver.fitting import Method
from ..driver.options import Options, with_shared_options
from ..steps.gradient_stepper import GradientStepper
from ..steps.objective import Point


@with_shared_options()
def cp_gd(Y: Any, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by gradient descent, with step lengths that need no tuning.

    Parameters
    ----------
    {shared}

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> fastcp.cp_gd(np.outer([1, 2, 3], [4, 5]), 1, init="random", rng=0).rel_error < 1e-6
    True
    """
    return run_solver(
        Method("cp_gd", "gradient descent", partial(GradientStepper, _Search)), Y, rank, options
    )


class _Search:
    def __init__(self) -> None:
        self._length = 0.0
        self._short_lengths: deque[float] = deque(maxlen=5)

    def __call__(self, point: Point) -> Point | None:
        length = self._length or _safe_length(point)
        lower = point.objective.line_search(point, -length * point.gradient)
        if lower is not None:
            self._length = self._next_length(point, lower) or 2 * length
        return lower

    def _next_length(self, point: Point, lower: Point) -> float:
        step = lower.vector - point.vector
        change = (lower.gradient - point.gradient) * (step != 0)
        curvature = inner(step, change)
        if curvature <= 0:
            return 0.0
        long, short = inner(step, step) / curvature, curvature / inner(change, change)
        self._short_lengths.append(short)
        return min(self._short_lengths) if short < 0.8 * long else long


def _safe_length(point: Point) -> float:
    """The inverse of a bound on the curvature within any one factor."""
    problem = point.objective.problem
    bound = max(np.linalg.norm(hadamard(point.grams, (mode,))) for mode in problem.free)
    return 1 / (float(bound) + problem.ridge or 1.0)
