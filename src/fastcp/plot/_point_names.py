"""Names beside the points of a scatter plot, placed so that none overprints another."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.types import Array
from ._style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The distances from its point, in points, at which a name is tried. From the second on, a line
# leads to the point.
_DISTANCES = (5, 16, 28, 42, 58, 76)
# The directions that are tried at each distance, in degrees.
_ANGLES = (0, 180, 35, 145, -35, -145, 90, -90, 65, 115, -65, -115)
# The room around a name, in points, which also absorbs the small shifts of a later layout.
_MARGIN = 2.0


def name_points(axes: Axes, points: Array, names: dict[int, str]) -> None:
    """Write names beside some of the n × 2 `points`. The first names get the nearest places.

    A name covers no other name and no point, and stays inside the axes. One for which there is no
    such place is left out. The limits of the axes and the rest of the figure must be final.
    """
    from matplotlib.transforms import Bbox

    figure: Any = axes.figure
    figure.draw_without_rendering()
    pixels_per_point = figure.dpi / 72
    pixels = axes.transData.transform(points)
    frame = axes.get_window_extent()
    taken: list[Bbox] = []

    def is_free(box: Bbox) -> bool:
        is_inside = frame.contains(box.x0, box.y0) and frame.contains(box.x1, box.y1)
        return is_inside and not (box.count_overlaps(taken) or box.count_contains(pixels))

    for index, name in names.items():
        size = _size_of(axes, name)
        for distance, offset in _offsets(size / pixels_per_point):
            corner = pixels[index] + offset * pixels_per_point - size / 2
            box = Bbox.from_bounds(*corner, *size).padded(_MARGIN * pixels_per_point)
            if is_free(box):
                taken.append(box)
                _write(axes, name, points[index], offset, has_line=distance > _DISTANCES[0])
                break


def _size_of(axes: Axes, name: str) -> Array:
    """The width and the height of a name, in pixels."""
    text = plain(axes.text(0, 0, name, fontsize="small", transform=axes.transAxes))
    size = np.array(text.get_window_extent().size)
    text.remove()
    return size


def _offsets(size: Array) -> Iterator[tuple[int, Array]]:
    """Each distance, with the offsets of the centre of a name of this size, all in points."""
    for distance in _DISTANCES:
        for angle in np.radians(_ANGLES):
            direction = np.array([np.cos(angle), np.sin(angle)])
            yield distance, distance * direction + size / 2 * np.sign(direction.round(3))


def _write(axes: Axes, name: str, point: Sequence[float], offset: Array, has_line: bool) -> None:
    from matplotlib.text import Annotation

    place: dict[str, Any] = {"xy": tuple(point), "xytext": offset, "textcoords": "offset points"}
    text = plain(axes.annotate(name, **place, fontsize="small", ha="center", va="center"))
    text.set_in_layout(False)
    if has_line:
        # The line is an artist of its own, so that the extent of the name is that of its letters.
        line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 2}
        edge = np.sign(offset.round(3)) * _size_of(axes, name) * 36 / axes.figure.dpi
        leader = Annotation("", **place | {"xytext": offset - edge}, arrowprops=line, zorder=1)
        axes.add_artist(leader).set_in_layout(False)
