"""The L1 penalty, which makes a factor sparse."""

from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import check_non_negative
from ._constraint import Column, Constraint


class L1(Constraint):
    """Adds strength · Σ w‖a‖₁ to the loss, which sets small loadings to exactly zero.

    Here a is a column of length 1, and w is the weight of its component. Use it if each component
    should involve only a few genes, neurons or sensors.

    Parameters
    ----------
    strength : float
        In the units of the data. Each loading times its weight is shrunk by about this much, and
        becomes zero if it is smaller. Start at three times the standard deviation of the noise,
        which removes nearly all loadings that are only noise.

    Notes
    -----
    The penalty also shrinks the weights. A component that it removes altogether gets a
    `DegeneracyWarning`, but at too high a rank a real component may be split in two instead.
    """

    degree = 1
    is_sum_if_nonneg = True
    loop = "shrunk"

    def __init__(self, strength: float) -> None:
        vars(self)["strength"] = check_non_negative("the strength of L1", strength)

    def penalty(self, rows: Array) -> Array:
        return np.add.reduce(np.abs(rows), -1)

    def minimise(self, column: Column) -> Array:
        """Soft thresholding."""
        clipped = np.minimum(np.maximum(column.pull, -column.weight), column.weight)
        return (column.pull - clipped) / column.curvature

    def after_push(self, pushed: Array, new: Array) -> Array:
        """Keep the zeros of the update, and stop any entry at zero that would change its sign."""
        return np.where(pushed * new > 0, pushed, 0.0)

    def arguments(self) -> dict[str, Any]:
        return {"strength": self.strength}
