"""Losses for counts."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._kernels import formulas
from .._kernels.formulas import Formula
from .._utils.types import Array
from .._utils.validate import check_positive
from ._loss import Loss


class Poisson(Loss):
    """m − y log m."""

    name, nonneg, domain, beta = "poisson", True, "at least 0", 1.0
    offers, start_powers = ("multiplicative_update",), (0.5, 1.0)
    terms, least = staticmethod(formulas.poisson), staticmethod(formulas.poisson_least)
    curvature = staticmethod(formulas.poisson_curvature)

    def formula(self, with_least: bool = False) -> Formula:
        return Formula(formulas.poisson_whole if with_least else self.terms, is_loss=True)


class PoissonLog(Loss):
    """eᵐ − y m."""

    name, domain, has_data_units, saturation = "poisson_log", "at least 0", False, 15.0
    terms, least = staticmethod(formulas.poisson_log), staticmethod(formulas.poisson_least)
    curvature = staticmethod(formulas.poisson_log_curvature)

    def predict(self, m: Array) -> Array:
        return np.exp(m)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        return math.log(mean or 0.5 / count)

    def working_values(self, data: Data) -> Callable[[Array], Array]:
        return _log_of_counts


def _log_of_counts(y: Array) -> Array:
    return np.log(y + 0.5)


class NegativeBinomial(Loss):
    """(r + y) log(1 + m) − y log m, for counts that vary more than Poisson's.

    The expected count is μ = r m, and its variance is μ + μ²/r. Every mode is non-negative.

    Parameters
    ----------
    r : float
        Above 0. The larger it is, the more the loss is like "poisson".

    References
    ----------
    Hong, Kolda and Duersch, Generalized canonical polyadic tensor decomposition, arXiv:1808.07452.
    """

    name, nonneg, domain = "negative_binomial", True, "at least 0"
    start_powers = (0.5, 1.0)
    terms = staticmethod(formulas.negative_binomial)
    least = staticmethod(formulas.negative_binomial_least)
    curvature = staticmethod(formulas.odds_curvature)
    r: float

    def __init__(self, r: float) -> None:
        r = check_positive("r of NegativeBinomial", r)
        vars(self).update(r=r, parameter=r)

    def predict(self, m: Array) -> Array:
        return self.r * m

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        return mean / self.r

    def working_values(self, data: Data) -> Callable[[Array], Array]:
        return partial(np.multiply, 1 / self.r)

    def arguments(self) -> dict[str, Any]:
        return {"r": self.r}
