"""The squared loss."""

from .._kernels import formulas
from ._loss import Loss


class Squared(Loss):
    """½(m − y)²."""

    name, beta, is_uncentred = "squared", 2.0, True
    offers = ("normal_equations", "bounding_parabola", "multiplicative_update")
    terms, curvature = staticmethod(formulas.squared), staticmethod(formulas.unit_weight)
