"""Telling structure from noise, by how much of a tensor a component explains."""

from __future__ import annotations

import math

import numpy as np

from .._holes.support import noise_gain
from .._steps.least_squares import als_stepper
from .._steps.problem import Problem
from .search_problems import SearchProblem

_PROBING_SWEEPS = 6
_LEAST_SHARE = 1e-3


def looks_like_noise(problem: Problem, place: SearchProblem, rng: np.random.Generator) -> bool:
    """Whether a few sweeps explain less than twice what they could of white noise.

    Only complete data without constraints are judged, and not those so small that the components
    could explain much of any noise.
    """
    data, small = problem.data, place.problem
    share = 2 * problem.rank * noise_gain(data.shape) / math.prod(data.shape)
    if data.masked or problem.constraints.is_entrywise or share > 0.5:
        return False
    stepper = als_stepper(small.relaxed(), [place.svd(rng)])
    for sweep in range(1, _PROBING_SWEEPS + 1):
        explained = 1 - stepper.step()[0].objective ** 2 / (1 + small.offset)
        if explained > share or (sweep >= 2 and explained < share / 2):
            break
    # A start that has found nothing at all, not even noise, has missed the data.
    return _LEAST_SHARE * share < explained <= share
