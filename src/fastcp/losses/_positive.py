"""Losses for positive data whose noise grows with their size."""

from __future__ import annotations

import math
from typing import Any

from .._kernels import formulas
from .._utils.validate import check_real
from ._counts import Poisson
from ._loss import Loss


class Gamma(Loss):
    """y/m + log m."""

    name, nonneg, domain, beta, parameter = "gamma", True, "above 0", 0.0, 1.0
    offers, start_powers = ("multiplicative_update",), (0.5, 1.0)
    terms, least = staticmethod(formulas.gamma), staticmethod(formulas.gamma_least)
    curvature = staticmethod(formulas.scale_curvature)


class Rayleigh(Loss):
    """2 log m + (π/4)(y/m)²."""

    name, nonneg, domain, parameter = "rayleigh", True, "above 0", 4.0
    start_powers = (0.5, 1.0)
    terms, least = staticmethod(formulas.rayleigh), staticmethod(formulas.rayleigh_least)
    curvature = staticmethod(formulas.scale_curvature)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        return math.sqrt(math.pi / 4 * mean_square)


class Beta(Loss):
    """mᵝ/β − y mᵝ⁻¹/(β − 1): the β-divergence, for noise whose variance goes as m to the 2 − β.

    It is "poisson" at β = 1, "gamma" at 0, and non-negative least squares at 2. Every mode is
    non-negative. The data must be at least 0, and above 0 if β is not.

    Parameters
    ----------
    beta : float

    References
    ----------
    Févotte and Idier, Algorithms for nonnegative matrix factorization with the β-divergence,
    arXiv:1010.1763.
    """

    name, nonneg, offers = "beta", True, ("multiplicative_update",)
    start_powers = (0.5, 1.0)
    terms, least = staticmethod(formulas.beta), staticmethod(formulas.beta_least)
    curvature = staticmethod(formulas.beta_curvature)

    def __init__(self, beta: float) -> None:
        beta = check_real("beta of Beta", beta)
        vars(self).update(beta=beta, parameter=beta, domain="at least 0" if beta > 0 else "above 0")
        if limit := {1.0: Poisson, 0.0: Gamma}.get(beta):
            names = "terms", "least", "curvature", "parameter"
            vars(self).update({name: getattr(limit, name) for name in names})

    def arguments(self) -> dict[str, Any]:
        return {"beta": self.beta}
