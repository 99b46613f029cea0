"""The penalty that gives exact zeros."""

from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import check_non_negative
from ._constraint import Column, Constraint


class L1(Constraint):
    """Adds strength · Σ w‖a‖₁ to the loss, which sets small loadings to exactly zero.

    Parameters
    ----------
    strength : float
        In the units of the data. A loading times its component's weight has about the standard
        deviation of the noise as its error, so three times that removes nearly all false ones.
    """

    degree, is_sum_if_nonneg, loop = 1, True, "shrunk"

    def __init__(self, strength: float) -> None:
        vars(self)["strength"] = check_non_negative("the strength of L1", strength)

    def penalty(self, rows: Array) -> Array:
        return np.add.reduce(np.abs(rows), -1)

    def minimise(self, column: Column) -> Array:
        pull, weight = column.pull, column.weight
        return (pull - np.minimum(np.maximum(pull, -weight), weight)) / column.curvature

    def after_push(self, pushed: Array, new: Array) -> Array:
        return np.where(pushed * new > 0, pushed, 0.0)

    def arguments(self) -> dict[str, Any]:
        return {"strength": self.strength}
