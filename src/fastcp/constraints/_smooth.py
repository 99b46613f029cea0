"""The penalty on curvature."""

from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import check_non_negative
from ._constraint import Constraint

_STRONGEST = 1e12


class Smooth(Constraint):
    """Adds ½ · strength · Σ w²‖second differences of a‖² to the loss.

    The indices count as equally spaced. A slice with nothing observed is interpolated.

    Parameters
    ----------
    strength : float
        Up to 1e12, with no unit. Ripples that are shorter than about 2π · strength**0.25 indices
        are damped to half or less: 6 indices at strength 1, and 20 at strength 100.
    """

    degree, loop = 2, "smooth"

    def __init__(self, strength: float) -> None:
        vars(self)["strength"] = check_non_negative("the strength of Smooth", strength)
        if self.strength > _STRONGEST:
            raise ValueError(
                f"the strength of Smooth must be at most {_STRONGEST:g}, got {strength}: "
                "beyond that the data would be lost in rounding"
            )

    def penalty(self, rows: Array) -> Array:
        slopes = rows[..., 1:] - rows[..., :-1]
        bends = slopes[..., 1:] - slopes[..., :-1]
        return np.add.reduce(bends * bends, -1) / 2

    def after_push(self, pushed: Array, new: Array) -> Array:
        return pushed

    def arguments(self) -> dict[str, Any]:
        return {"strength": self.strength}
