"""Cutting an array into boxes. Pure arithmetic on shapes."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from .._utils.types import Box, Shape


class Grid:
    """The boxes of one size that cover a shape, in C order."""

    def __init__(self, shape: Shape, tile: Shape) -> None:
        self.shape, self.tile = shape, tile
        self.counts = [-(-size // step) for size, step in zip(shape, tile, strict=True)]

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __getitem__(self, index: int) -> Box:
        if not 0 <= index < len(self):
            raise IndexError(index)
        box = []
        for size, step, count in zip(
            self.shape[::-1], self.tile[::-1], self.counts[::-1], strict=True
        ):
            index, place = divmod(index, count)
            box.append(slice(place * step, min((place + 1) * step, size)))
        return tuple(box[::-1])


def tile_shape(
    shape: Shape, side: Collection[int], entries: int, height: int, grain: Shape | None = None
) -> Shape:
    """A box of at most `entries` entries, or one grain, whose sides are multiples of `grain`.

    Seen as a matrix of the axes in `side` against the rest, the box has about `height` rows
    if it cannot span whole rows. The columns are the group with the last axis.
    """
    grain = tuple(map(min, grain, shape)) if grain else (1,) * len(shape)
    last = max((axis for axis, size in enumerate(shape) if size > 1), default=0)
    columns = [axis for axis in range(len(shape)) if (axis in side) == (last in side)]
    rows = [axis for axis in range(len(shape)) if axis not in columns]

    def extent(sizes: Sequence[int], axes: list[int]) -> int:
        return math.prod(sizes[axis] for axis in axes)

    tile = list(grain)
    _grow(
        tile,
        shape,
        rows,
        min(max(height, entries // extent(shape, columns)), entries // extent(tile, columns)),
    )
    _grow(tile, shape, columns, entries // extent(tile, rows))
    return tuple(tile)


def _grow(tile: list[int], shape: Shape, axes: list[int], most: int) -> None:
    """Lengthen the axes, innermost first, while their product stays within `most`."""
    for axis in reversed(axes):
        room = max(1, most // math.prod(tile[other] for other in axes))
        grains = -(-shape[axis] // tile[axis])
        parts = -(-grains // room)
        tile[axis] = min(shape[axis], tile[axis] * -(-grains // parts))
        if parts > 1:
            return
