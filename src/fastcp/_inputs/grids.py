"""Two sets of loadings over different grids, such as wavelengths, brought onto one grid."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.types import Array
from .coordinates import positions_of_both

# Any two spectra are alike over fewer points than this.
MIN_SHARED_POINTS = 3
# The shared range is widened by this share of its length, so that rounding loses no end point.
_SLACK = 1e-5


class SharedGrid(NamedTuple):
    """The positions of two axes' labels on one numeric scale, and the range that both cover."""

    first: Array
    second: Array
    low: float
    high: float

    def covers(self, positions: Array) -> Array:
        """A boolean array that is True for the positions that lie in the shared range."""
        return np.asarray((positions >= self.low) & (positions <= self.high))

    @property
    def points(self) -> Array:
        """The points of the coarser axis in the range, since interpolating the finer loses less."""
        candidates = [np.sort(axis[self.covers(axis)]) for axis in (self.first, self.second)]
        # A tie is broken by the values, so that the order of the two axes does not matter.
        return min(candidates, key=lambda points: (len(points), points.tolist()))


def shared_grid(first: Array, second: Array) -> SharedGrid | None:
    """The grid that two axes share, or None.

    Both must be numbers or times without repeats, and have enough points in their common range.
    """
    positions = positions_of_both(first, second)
    if positions is None or any(len(np.unique(axis)) < len(axis) for axis in positions):
        return None
    low = max(axis.min() for axis in positions)
    high = min(axis.max() for axis in positions)
    slack = _SLACK * (high - low)
    grid = SharedGrid(*positions, low - slack, high + slack)
    return grid if len(grid.points) >= MIN_SHARED_POINTS else None


def interpolated(factor: Array, positions: Array, points: Array) -> Array:
    """The columns of a factor, whose rows lie at `positions`, interpolated linearly at `points`."""
    order = np.argsort(positions)
    return np.column_stack(
        [np.interp(points, positions[order], column) for column in factor[order].T]
    )
