"""Losses for positive data whose noise grows with their size."""

from __future__ import annotations

import math
from typing import Any

from .._kernels import formulas
from .._utils.validate import check_real
from ._counts import Poisson
from ._loss import Loss


class Gamma(Loss):
    """The loss y/m + log m, for noise whose standard deviation is proportional to the mean m."""

    name = "gamma"
    nonneg = True
    domain = "above 0"
    beta = 0.0
    # The formula `scale_curvature` is parameter / m².
    parameter = 1.0
    offers = ("multiplicative_update",)
    start_powers = (0.5, 1.0)
    terms = staticmethod(formulas.gamma)
    least = staticmethod(formulas.gamma_least)
    curvature = staticmethod(formulas.scale_curvature)


class Rayleigh(Loss):
    """The loss 2 log m + (π/4)(y/m)², for the amplitude of complex Gaussian noise of mean m."""

    name = "rayleigh"
    nonneg = True
    domain = "above 0"
    # The formula `scale_curvature` is parameter / m².
    parameter = 4.0
    start_powers = (0.5, 1.0)
    terms = staticmethod(formulas.rayleigh)
    least = staticmethod(formulas.rayleigh_least)
    curvature = staticmethod(formulas.scale_curvature)

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        return math.sqrt(math.pi / 4 * mean_square)


class Beta(Loss):
    """The β-divergence, for noise whose variance is proportional to the signal to the power 2 − β.

    For an entry y and the model's value m, the loss is mᵝ/β − y mᵝ⁻¹/(β − 1). Every mode is made
    non-negative. The data must be at least 0, and above 0 if β ≤ 0.

    Parameters
    ----------
    beta : float
        2 gives non-negative least squares, 1 the loss "poisson", and 0 the loss "gamma". The lower
        it is, the more the small entries count.

    References
    ----------
    Févotte and Idier, Algorithms for nonnegative matrix factorization with the β-divergence,
    arXiv:1010.1763.
    """

    name = "beta"
    nonneg = True
    offers = ("multiplicative_update",)
    start_powers = (0.5, 1.0)
    terms = staticmethod(formulas.beta)
    least = staticmethod(formulas.beta_least)
    curvature = staticmethod(formulas.beta_curvature)

    def __init__(self, beta: float) -> None:
        beta = check_real("beta of Beta", beta)
        domain = "at least 0" if beta > 0 else "above 0"
        vars(self).update(beta=beta, parameter=beta, domain=domain)
        # The general formulas divide by β and by β − 1, so those two cases take their limits.
        limit = {1.0: Poisson, 0.0: Gamma}.get(beta)
        if limit is not None:
            for name in ("terms", "least", "curvature", "parameter"):
                vars(self)[name] = getattr(limit, name)

    def arguments(self) -> dict[str, Any]:
        return {"beta": self.beta}
