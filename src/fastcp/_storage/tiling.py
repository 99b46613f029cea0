"""Cutting an array into boxes, which are called tiles. Pure arithmetic on shapes."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from .._utils.types import Box, Shape


class Grid:
    """The boxes of shape `tile` that cover `shape`, in C order. Those at the edges are clipped."""

    def __init__(self, shape: Shape, tile: Shape) -> None:
        self.shape = shape
        self.tile = tile
        # The number of tiles along each axis, rounded up.
        self.counts = [-(-size // step) for size, step in zip(shape, tile, strict=True)]

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __getitem__(self, index: int) -> Box:
        if not 0 <= index < len(self):
            raise IndexError(index)
        box = []
        for axis in reversed(range(len(self.shape))):
            index, position = divmod(index, self.counts[axis])
            start = position * self.tile[axis]
            box.append(slice(start, min(start + self.tile[axis], self.shape[axis])))
        return tuple(box[::-1])


def tile_shape(
    shape: Shape, side: Collection[int], entries: int, height: int, grain: Shape | None = None
) -> Shape:
    """The shape of a tile of at most `entries` entries, whose sides are multiples of `grain`.

    `grain` is the smallest box that can be read, such as a stored chunk. A tile is never smaller.

    The tile is seen as a matrix of the axes in `side` against the others, and its columns are the
    group that holds the last axis. It spans whole rows if `height` of those fit. Otherwise it has
    about `height` rows, which are as long as `entries` allows.
    """
    grain = tuple(map(min, grain, shape)) if grain else (1,) * len(shape)
    last = max((axis for axis, size in enumerate(shape) if size > 1), default=0)
    column_axes = [axis for axis in range(len(shape)) if (axis in side) == (last in side)]
    row_axes = [axis for axis in range(len(shape)) if axis not in column_axes]

    def extent(sizes: Sequence[int], axes: list[int]) -> int:
        return math.prod(sizes[axis] for axis in axes)

    tile = list(grain)
    wanted_rows = max(height, entries // extent(shape, column_axes))
    max_rows = entries // extent(tile, column_axes)
    _grow(tile, shape, row_axes, min(wanted_rows, max_rows))
    _grow(tile, shape, column_axes, entries // extent(tile, row_axes))
    return tuple(tile)


def _grow(tile: list[int], shape: Shape, axes: list[int], max_extent: int) -> None:
    """Lengthen these axes of `tile` in place, innermost first, up to a product of `max_extent`."""
    for axis in reversed(axes):
        max_grains = max(1, max_extent // math.prod(tile[other] for other in axes))
        # The axis is divided evenly among the fewest tiles that fit. Each division rounds up.
        n_grains = -(-shape[axis] // tile[axis])
        n_tiles = -(-n_grains // max_grains)
        grains_per_tile = -(-n_grains // n_tiles)
        tile[axis] = min(shape[axis], tile[axis] * grains_per_tile)
        if n_tiles > 1:
            return
