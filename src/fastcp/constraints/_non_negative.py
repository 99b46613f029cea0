"""The constraint that a factor has no negative entry."""

from ._constraint import Constraint


class NonNegative(Constraint):
    """No entry of the factor is negative. This is the same as listing the mode in `nonneg`."""

    nonneg = True
    symmetric = False
    has_own_update = False
