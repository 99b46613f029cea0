"""Columns that only rise, or only fall."""

from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import check_flag
from ._constraint import Column, Constraint


class Monotone(Constraint):
    """Each column never falls from one index to the next, or never rises.

    A column that falls is the negative of one that rises, and another mode can take up the sign.
    So the direction matters only if the column is also non-negative, or all other modes are.

    Parameters
    ----------
    increasing : bool
    """

    symmetric = False
    increasing: bool

    def __init__(self, increasing: bool = True) -> None:
        vars(self)["increasing"] = check_flag("increasing", increasing)

    def minimise(self, column: Column) -> Array:
        sign = 1.0 if self.increasing else -1.0
        fitted = sign * column.steps.fit_columns("increasing", column.curvature, sign * column.pull)
        return np.maximum(fitted, 0) if column.nonneg else fitted

    def arguments(self) -> dict[str, Any]:
        return {"increasing": self.increasing}
