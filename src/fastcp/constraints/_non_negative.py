"""The bound at zero."""

from ._constraint import Constraint


class NonNegative(Constraint):
    """No entry of the factor is negative. This is the same as listing the mode in `nonneg`."""

    nonneg, symmetric, has_own_update = True, False, False
