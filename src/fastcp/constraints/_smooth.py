"""The penalty on second differences, which makes the columns of a factor smooth."""

import copy
from typing import Any

import numpy as np

from .._inputs.coordinates import is_sorted, scale_of
from .._inputs.labels import Labels
from .._utils.types import Array
from .._utils.validate import check_non_negative
from ._constraint import Constraint

_MAX_STRENGTH = 1e12
# Coordinates count as evenly spaced if neighbouring gaps are within this share of their mean. The
# differences then come from rounding.
_SPACING_TOLERANCE = 1e-3


class Smooth(Constraint):
    """Adds ½ · strength · Σ w²‖second differences of a‖² to the loss, which smooths noisy curves.

    Here a is a column of length 1, and w is the weight of its component.

    Parameters
    ----------
    strength : float
        From 0 to 1e12, with no unit. Ripples that are shorter than about 2π · strength**0.25
        indices are damped to half or less: 6 indices at strength 1, and 20 at strength 100. Keep
        that length below the width of the narrowest real peak.

    Notes
    -----
    If the mode is labelled with unevenly spaced numbers or times, a second difference is twice the
    distance of a loading from the line through its two neighbours, so a straight line still has
    no penalty. The loadings of a slice in which nothing is observed are interpolated.
    """

    degree = 2
    loop = "smooth"
    _is_ordered = True

    def __init__(self, strength: float) -> None:
        vars(self)["strength"] = check_non_negative("the strength of Smooth", strength)
        if self.strength > _MAX_STRENGTH:
            raise ValueError(
                f"the strength of Smooth must be at most {_MAX_STRENGTH:g}, got {strength}: "
                "beyond that the data would be lost in rounding"
            )

    def _on_mode(self, labels: Labels, mode: int) -> Constraint:
        """A copy that has the spacing of the mode's coordinates, if that is uneven."""
        adapted = copy.copy(super()._on_mode(labels, mode))
        # The constraint may come from an earlier fit, on other coordinates.
        vars(adapted).pop("_leans", None)
        positions = scale_of(labels.coordinates[0])
        if positions is None or not is_sorted(positions):
            return adapted
        gaps = np.diff(positions)
        if gaps.all():
            left_weights = 2 * gaps[1:] / (gaps[1:] + gaps[:-1])
            if (np.abs(left_weights - 1) > _SPACING_TOLERANCE).any():
                vars(adapted)["_leans"] = left_weights
        return adapted

    def penalty(self, rows: Array) -> Array:
        first = rows[..., 1:] - rows[..., :-1]
        if self._leans is None:
            second = first[..., 1:] - first[..., :-1]
        else:
            second = (2 - self._leans) * first[..., 1:] - self._leans * first[..., :-1]
        return np.add.reduce(second * second, -1) / 2

    def after_push(self, pushed: Array, new: Array) -> Array:
        """Every factor is feasible under this penalty."""
        return pushed

    def arguments(self) -> dict[str, Any]:
        return {"strength": self.strength}
