"""The residuals and leverages beyond which a sample is a suspect. docs/method.md has the sources.

The residuals here are those of a sample of median strength: see `noise_curve.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.types import Array

# A logarithm may lie this many robust standard deviations above the median (Hampel's rule).
MAX_DEVIATIONS = 3.0
# A residual below this many times the expected one may be significant, but does no harm.
MIN_EXCESS = 1.6
# The limit on a sample's distance, which is h / (1 − h) for its leverage h, over the mean leverage.
_MAX_DISTANCE = 12.0
# The limit on the distance times the relative excess of the residual. It is the usual limit of
# 4 / n on Cook's distance.
_MAX_INFLUENCE = 4.0


def robust_deviation(values: Array) -> Array:
    """The median absolute deviation along the last axis, scaled to a normal standard deviation."""
    deviations = np.abs(values - np.median(values, axis=-1, keepdims=True))
    return 1.4826 * np.median(deviations, axis=-1)


class Limits(NamedTuple):
    """The cut-offs of one fit. Pickles of reports name this class, and hold its fields in order."""

    # The median residual, and the cut-off at a leverage of zero.
    typical: float
    residual: float
    mean_leverage: float

    @classmethod
    def of(cls, residuals: Array, mean_leverage: float) -> Limits:
        """The cut-offs from the median and the spread of the logarithms of the residuals."""
        logs = np.log(residuals)
        typical = float(np.exp(np.median(logs)))
        deviation = float(robust_deviation(logs))
        excess = float(np.exp(min(MAX_DEVIATIONS * deviation, 50)))
        return cls(typical, typical * max(excess, MIN_EXCESS), mean_leverage)

    @property
    def leverage(self) -> float:
        """The cut-off of the leverage."""
        return 1 - 1 / (1 + _MAX_DISTANCE * self.mean_leverage)

    def _distances(self, leverages: Array) -> Array:
        """h / (1 − h) for each leverage h, over the mean leverage, as in Cook's distance."""
        return leverages / np.maximum(1 - leverages, 1e-12) / self.mean_leverage

    def residual_at(self, leverages: Array) -> Array:
        """The cut-off of the residual, which falls as the leverage rises."""
        excess = _MAX_INFLUENCE / np.maximum(self._distances(leverages), 1e-12)
        return np.clip(self.typical * (1 + excess), self.typical * MIN_EXCESS, self.residual)

    def outlyingness(self, residuals: Array, leverages: Array) -> Array:
        """How far each sample is from a typical one. The nearer of the two cut-offs is at 1."""
        excess = (residuals - self.typical) / (self.residual_at(leverages) - self.typical)
        return np.fmax(excess, self._distances(leverages) / _MAX_DISTANCE)
