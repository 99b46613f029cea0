"""The squared loss."""

from .._kernels import formulas
from ._loss import Loss


class Squared(Loss):
    """The loss ½(m − y)² between an entry y and the model's value m, for Gaussian noise."""

    name = "squared"
    # This loss is the β-divergence for β = 2.
    beta = 2.0
    # The explained deviance is measured against the model 0, not against the mean.
    is_uncentred = True
    # Solvers may use ALS, majorisation by a quadratic, and multiplicative updates.
    offers = ("normal_equations", "bounding_parabola", "multiplicative_update")
    # The loss with its derivative and prediction, and its second derivative, which is 1.
    terms = staticmethod(formulas.squared)
    curvature = staticmethod(formulas.unit_weight)
