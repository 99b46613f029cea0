"""How the residuals of ordinary samples grow with their strength.

The strength s of a sample is the mean square of its signal. Its noise has the variance
a + b·√s + c·s: an even floor, shot noise, and noise in proportion to the signal.
"""

from __future__ import annotations

import math

import numpy as np

from .._utils.types import Array
from .outlier_limits import MAX_DEVIATIONS, MIN_EXCESS, robust_deviation

# The number of strengths that are tried as the knee at which a growing term passes the floor.
_N_KNEES = 16
# The knees lie about between these quantiles of the strengths, so that a few samples at either end
# cannot draw the curve to themselves.
_QUANTILES = (0.05, 0.95)
# The penalty for each term of the curve, on a scale on which an outlier costs 1.
_PENALTY_PER_TERM = 1.5
# The curve is chosen on at most this many samples.
_MAX_SAMPLES = 2000


def relative_noise(strengths: Array, residuals: Array) -> Array:
    """The residual to be expected of each sample, as a multiple of that of the median sample.

    Both arguments must be positive. The curve is the best of a grid, which needs no start and
    depends on neither the unit nor the order of the samples. It minimises the squared errors of
    the logarithms, each cut off at that of an outlier.
    """
    logs = np.log(strengths)
    lowest, highest = np.quantile(logs, _QUANTILES)
    # A blank has a floor of noise that the others may not show, so it counts as a weak sample.
    logs = np.where(strengths < residuals, np.maximum(logs, lowest), logs)
    # A knee far below all strengths gives a pure power, and one at infinity removes its term.
    far_below = lowest - 30
    knees = np.array([np.inf, far_below, *np.linspace(lowest - 2, highest, _N_KNEES)])
    shot_knees, proportional_knees = (grid.reshape(-1, 1) for grid in np.meshgrid(knees, knees))

    # `errors` has a row for each pair of knees. Taking off its median fits the curve's height.
    step = math.ceil(len(logs) / _MAX_SAMPLES)
    chosen = np.argsort(logs)[::step]
    errors = np.log(residuals[chosen]) - _log_curve(logs[chosen], shot_knees, proportional_knees)
    errors -= np.median(errors, axis=1, keepdims=True)
    outlier_error = max(MAX_DEVIATIONS * robust_deviation(errors).min(), np.log(MIN_EXCESS))
    pairs = np.hstack([shot_knees, proportional_knees])
    has_floor = (pairs > far_below).all(axis=1)
    n_terms = np.isfinite(pairs).sum(axis=1)
    n_terms[has_floor] += 1
    truncated_squares = np.minimum((errors / outlier_error) ** 2, 1)
    costs = truncated_squares.sum(axis=1) + _PENALTY_PER_TERM * n_terms
    # Rounding errors must not choose among curves that are equally good.
    best = int(costs.round(6).argmin())

    curve = _log_curve(logs, shot_knees[best], proportional_knees[best])
    return np.exp(curve - np.median(curve))


def _log_curve(logs: Array, shot_knee: Array, proportional_knee: Array) -> Array:
    """log(1 + √(s/s₁) + s/s₂), from the logarithms of the strengths s and of the knees s₁, s₂."""
    return np.logaddexp(0, np.logaddexp((logs - shot_knee) / 2, logs - proportional_knee))
