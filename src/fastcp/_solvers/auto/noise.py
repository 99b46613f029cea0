"""Telling structure from noise, by how much of a tensor a component explains."""

from __future__ import annotations

import math

from ..._gradients.support import noise_gain
from ..._utils.types import Shape
from ..problem import Problem
from ..steps.least_squares import Start, als_stepper

_PROBING_SWEEPS = 6


def has_structure(problem: Problem, shape: Shape, start: Start) -> bool:
    """Whether a few sweeps explain far more of a tensor of this shape than they would of noise.

    In a small tensor many components explain much even of noise, so one alone is tried too.
    """
    noise = noise_gain(shape) / math.prod(shape)
    if _explains(problem, start, min(0.9, 2 * problem.rank * noise)):
        return True
    leading = start._replace(factors=[factor[:1] for factor in start.factors])
    crowded = problem.rank * noise > 0.15
    return crowded and _explains(problem._replace(rank=1), leading, min(0.9, 2 * noise))


def _explains(problem: Problem, start: Start, share: float) -> bool:
    stepper = als_stepper(problem.relaxed(), [start])
    for sweep in range(1, _PROBING_SWEEPS + 1):
        explained = 1 - stepper.step()[0].objective ** 2 / (1 + problem.offset)
        if explained > share or (sweep >= 2 and explained < share / 2):
            break
    return explained > share
