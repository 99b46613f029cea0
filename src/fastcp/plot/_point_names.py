"""Names beside the points of a scatter plot, placed so that none overprints another."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.types import Array
from ._style import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The distances from its point, in points, at which a name is tried. From the second on, a line
# leads to the point.
_DISTANCES = (5, 16, 28, 42, 58, 76, 96)
# The directions that are tried at each distance, in degrees.
_ANGLES = (0, 180, 35, 145, -35, -145, 90, -90, 65, 115, -65, -115)
# The room around a name, in points, which also absorbs the small shifts of a later layout.
_MARGIN = 2.0


def name_points(axes: Axes, points: Array, names: dict[int, str]) -> None:
    """Write names beside some of the n × 2 `points`. The first names get the nearest places.

    A name covers no other name, no point and no line to a name, and stays inside the axes. One
    for which there is no such place is left out. The rest of the figure must be final.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.path import Path
    from matplotlib.transforms import Bbox

    figure: Any = axes.figure
    figure.draw_without_rendering()
    pixels_per_point = figure.dpi / 72
    pixels = axes.transData.transform(points)
    frame = axes.get_window_extent()
    boxes: list[Bbox] = []
    leaders: list[Path] = []

    def is_free(box: Bbox, leader: Path) -> bool:
        """Whether a name fits into this box, with this leader line from its point."""
        if not (frame.contains(box.x0, box.y0) and frame.contains(box.x1, box.y1)):
            return False
        if box.count_overlaps(boxes) or box.count_contains(pixels):
            return False
        crosses_a_name = any(leader.intersects_bbox(other, filled=False) for other in boxes)
        covers_a_leader = any(other.intersects_bbox(box, filled=False) for other in leaders)
        return not (crosses_a_name or covers_a_leader)

    for index, name in names.items():
        size = _size_of(axes, name)
        for distance, direction in _places():
            # The side or the corner of the name that faces the point is at this distance from it.
            end = pixels[index] + distance * pixels_per_point * direction
            centre = end + np.sign(direction.round(3)) * size / 2
            box = Bbox.from_bounds(*(centre - size / 2), *size).padded(_MARGIN * pixels_per_point)
            leader = Path([pixels[index], end])
            if is_free(box, leader):
                boxes.append(box)
                if distance > _DISTANCES[0]:
                    leaders.append(leader)
                _write(axes, name, points[index], (centre - pixels[index]) / pixels_per_point)
                break

    to_data = axes.transData.inverted()
    segments = [to_data.transform(leader.vertices) for leader in leaders]
    lines = LineCollection(segments, colors="0.6", linewidths=0.6, zorder=1)
    axes.add_collection(lines, autolim=False)


def _size_of(axes: Axes, name: str) -> Array:
    """The width and the height of a name, in pixels."""
    text = plain(axes.text(0, 0, name, fontsize="small", transform=axes.transAxes))
    size = np.array(text.get_window_extent().size)
    text.remove()
    return size


def _places() -> Iterator[tuple[int, Array]]:
    """The distance and the direction of each place for a name, the best first."""
    for distance in _DISTANCES:
        for angle in np.radians(_ANGLES):
            yield distance, np.array([np.cos(angle), np.sin(angle)])


def _write(axes: Axes, name: str, point: Array, offset: Array) -> None:
    """Centre a name at this `offset` from its point, in points."""
    text_style: dict[str, Any] = {"fontsize": "small", "ha": "center", "va": "center"}
    text = axes.annotate(
        name, tuple(point), tuple(offset), textcoords="offset points", **text_style
    )
    plain(text).set_in_layout(False)
