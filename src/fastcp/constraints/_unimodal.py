"""The constraint that each column has one peak."""

from ._constraint import Constraint


class Unimodal(Constraint):
    """Each column is non-negative and has one peak, as an elution profile does.

    The column rises up to the peak and falls after it. The fit finds the position of the peak,
    which may be at either end.

    References
    ----------
    Stout (2008), Unimodal regression via prefix isotonic regression.
    """

    nonneg = True
    symmetric = False
    loop = "unimodal"
    _is_ordered = True
