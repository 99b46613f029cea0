"""Losses for data that are 0 or 1."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._gradients.data import Data
from .._kernels import formulas
from .._utils.types import Array
from ._loss import Loss


class _Bernoulli(Loss):
    domain = "0 or 1"
    dispersion = 1.0
    least = staticmethod(formulas.binary_least)


def _odds(mean: float, count: float) -> float:
    """The odds of a 1. Data that are all ones count as having half a zero, to keep them finite."""
    return mean / max(1 - mean, 0.5 / count)


class BernoulliOdds(_Bernoulli):
    """The loss log(1 + m) − y log m, for which m is the odds of a 1."""

    name = "bernoulli_odds"
    nonneg = True
    terms = staticmethod(formulas.bernoulli_odds)
    curvature = staticmethod(formulas.odds_curvature)

    def predict(self, m: Array) -> Array:
        return m / (1 + m)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        return _odds(mean, count)


class BernoulliLogit(_Bernoulli):
    """The loss log(1 + eᵐ) − y m, for which m is the logarithm of the odds of a 1."""

    name = "bernoulli_logit"
    has_data_units = False
    saturation = 15.0
    terms = staticmethod(formulas.bernoulli_logit)
    curvature = staticmethod(formulas.logit_curvature)

    def predict(self, m: Array) -> Array:
        """The logistic function, in a form that cannot overflow."""
        exponential = np.exp(-np.abs(m))
        return np.where(m > 0, 1, exponential) / (1 + exponential)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        # Data that are all zeros count as having half a one, to keep the logarithm finite.
        return math.log(_odds(mean or 0.5 / count, count))

    def working_values(self, data: Data) -> Callable[[Array], Array]:
        return _first_newton_step


def _first_newton_step(y: Array) -> Array:
    """The m that one Newton step from m = 0 reaches, where the curvature is 1/4."""
    return 4 * y - 2
