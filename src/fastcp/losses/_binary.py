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
    domain, dispersion = "0 or 1", 1.0
    least = staticmethod(formulas.binary_least)


def _odds(mean: float, count: float) -> float:
    """Half an entry is taken from data that are all ones."""
    return mean / max(1 - mean, 0.5 / count)


class BernoulliOdds(_Bernoulli):
    """log(1 + m) − y log m."""

    name, nonneg = "bernoulli_odds", True
    terms, curvature = staticmethod(formulas.bernoulli_odds), staticmethod(formulas.odds_curvature)

    def predict(self, m: Array) -> Array:
        return m / (1 + m)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        return _odds(mean, count)


class BernoulliLogit(_Bernoulli):
    """log(1 + eᵐ) − y m."""

    name, has_data_units, saturation = "bernoulli_logit", False, 15.0
    terms = staticmethod(formulas.bernoulli_logit)
    curvature = staticmethod(formulas.logit_curvature)

    def predict(self, m: Array) -> Array:
        small = np.exp(-np.abs(m))
        return np.where(m > 0, 1, small) / (1 + small)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        return math.log(_odds(mean or 0.5 / count, count))

    def working_values(self, data: Data) -> Callable[[Array], Array]:
        return _first_newton_step


def _first_newton_step(y: Array) -> Array:
    return 4 * y - 2
