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
    """The loss m − y log m, for which m is the expected count."""

    name = "poisson"
    nonneg = True
    domain = "at least 0"
    beta = 1.0
    offers = ("multiplicative_update",)
    start_powers = (0.5, 1.0)
    terms = staticmethod(formulas.poisson)
    least = staticmethod(formulas.poisson_least)
    curvature = staticmethod(formulas.poisson_curvature)

    def formula(self, with_least: bool = False) -> Formula:
        """The whole loss has a formula of its own, which saves a second logarithm."""
        function = formulas.poisson_whole if with_least else self.terms
        return Formula(function, is_loss=True)


class PoissonLog(Loss):
    """The loss eᵐ − y m, for which m is the logarithm of the expected count."""

    name = "poisson_log"
    domain = "at least 0"
    has_data_units = False
    saturation = 15.0
    terms = staticmethod(formulas.poisson_log)
    least = staticmethod(formulas.poisson_least)
    curvature = staticmethod(formulas.poisson_log_curvature)

    def predict(self, m: Array) -> Array:
        return np.exp(m)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        # Data that are all zeros count as having half an event, to keep the logarithm finite.
        return math.log(mean or 0.5 / count)

    def working_values(self, data: Data) -> Callable[[Array], Array]:
        return _log_of_counts


def _log_of_counts(y: Array) -> Array:
    return np.log(y + 0.5)


class NegativeBinomial(Loss):
    """The loss for counts that vary more than Poisson counts do.

    For a count y and the model's value m, it is (r + y) log(1 + m) − y log m. The expected count
    is μ = r m, and its variance is μ + μ²/r. Every mode is made non-negative.

    Parameters
    ----------
    r : float
        Above 0. The smaller it is, the more the counts vary. For a large r the loss is like
        "poisson".

    References
    ----------
    Hong, Kolda and Duersch, Generalized canonical polyadic tensor decomposition, arXiv:1808.07452.
    """

    name = "negative_binomial"
    nonneg = True
    domain = "at least 0"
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
