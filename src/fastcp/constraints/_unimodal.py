"""One peak in each column."""

from .._utils.types import Array
from ._constraint import Column, Constraint


class Unimodal(Constraint):
    """Each column is non-negative, and rises and then falls. The fit finds the place of the peak.

    References
    ----------
    Stout (2008), Unimodal regression via prefix isotonic regression.
    """

    nonneg, symmetric = True, False

    def minimise(self, column: Column) -> Array:
        return column.steps.fit_columns("unimodal", column.curvature, column.pull)
