"""The squared loss."""

from .._kernels import formulas
from ._loss import Loss


class Squared(Loss):
    """The loss ½(m − y)², for Gaussian noise."""

    name = "squared"
    beta = 2.0
    is_uncentred = True
    offers = ("normal_equations", "bounding_parabola", "multiplicative_update")
    terms = staticmethod(formulas.squared)
    curvature = staticmethod(formulas.unit_weight)
