"""A mode as the axis of a panel: a scale of numbers or times, or a row of categories."""

from __future__ import annotations

import math
from datetime import date, datetime
from typing import Any

import numpy as np

from .._inputs.coordinates import is_categorical, objects
from .._inputs.export import label_text
from .._inputs.labels import Labels, default_name
from .._utils.types import Array
from ._style import (
    PANEL_INCHES,
    plain,
    whole_ticks,
    wrapped,
)

_SECONDS_IN = {"days": 86400, "h": 3600, "min": 60, "s": 1}
# The units of NumPy's durations that have no fixed length in seconds.
_CALENDAR_UNITS = {"Y": "years", "M": "months"}
# Up to this many categories all have their names on a horizontal axis, and half as many on a
# vertical one.
MAX_NAMED = 40
# A longer name is shortened.
_MAX_LETTERS = 20
# The room for one name across its line, and for one of its letters along it.
_LINE_INCHES = 0.17
_LETTER_INCHES = 0.072
# A panel is widened up to this, so that its names can stand side by side.
_MAX_ROW_INCHES = 5.0
# What a panel loses to the numbers and the title of its other axis.
_MARGIN_INCHES = 0.9


class ModeAxis:
    """A mode as an axis of a panel.

    `positions` are the ascending places on the axis, and `order` has the mode's index at each.
    Numbers and times lie on a continuous scale. Other labels are categories, at 0, 1, 2, ….
    """

    def __init__(self, labels: Labels, mode: int, size: int, as_scale: bool = False) -> None:
        """With `as_scale`, labels such as "300" are read as numbers, and not as categories."""
        coordinates = labels.coordinates[mode]
        if as_scale and _is_text(coordinates):
            coordinates = _as_numbers_if_possible(np.asarray(coordinates))
        scale, unit = _plottable(coordinates)
        self.is_categorical = scale is not None and not _is_scale(scale)
        positions = np.arange(size) if scale is None or self.is_categorical else scale
        self.order = np.argsort(positions, kind="stable")
        self.positions = positions[self.order]
        self._labels = labels.of_axes([mode])

        name = labels.names[mode]
        if name in (None, default_name(mode)):
            name = f"Mode {mode} index" if coordinates is None else f"Mode {mode}"
        self.title = f"{name}{unit}"

    @property
    def panel_width(self) -> float:
        """The width in inches of a panel that has this as its horizontal axis."""
        names = self._names(MAX_NAMED)
        needed = _LINE_INCHES * len(names) if _are_rotated(names) else _row_inches(names)
        return max(PANEL_INCHES[0], _MARGIN_INCHES + needed)

    @property
    def extra_height(self) -> float:
        """The inches that rotated names of categories add below a panel."""
        names = self._names(MAX_NAMED)
        return _extra_inches(names) if _are_rotated(names) else 0.0

    @property
    def panel_height(self) -> float:
        """The height in inches of a panel that has this as its vertical axis."""
        needed = _LINE_INCHES * len(self._names(MAX_NAMED // 2))
        return max(PANEL_INCHES[1], _MARGIN_INCHES + needed)

    @property
    def extra_width(self) -> float:
        """The inches that the names of categories add to the left of a panel."""
        return _extra_inches(self._names(MAX_NAMED // 2))

    def label(self, axis: Any) -> None:
        """Give an axis of Matplotlib this title, and suitable ticks."""
        plain(axis.set_label_text(wrapped(self.title, PANEL_INCHES[1])))
        if self.is_categorical:
            self._name_categories(axis)
        elif self.positions.dtype.kind == "M":
            from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

            locator = AutoDateLocator(minticks=2, maxticks=5)
            axis.set_major_locator(locator)
            axis.set_major_formatter(ConciseDateFormatter(locator))
        elif self.positions.dtype.kind in "iu":
            whole_ticks(axis)

    def _named_places(self, max_named: int) -> range:
        """All categories if they are few enough, and otherwise about half of `max_named`."""
        count = len(self.positions) if self.is_categorical else 0
        step = 1 if count <= max_named else math.ceil(2 * count / max_named)
        return range(0, count, step)

    def _names(self, max_named: int) -> list[str]:
        places = self._named_places(max_named)
        return shortened([label_text(self._labels, 0, place) for place in places])

    def _name_categories(self, axis: Any) -> None:
        is_horizontal = axis.axis_name == "x"
        max_named = MAX_NAMED if is_horizontal else MAX_NAMED // 2
        names = self._names(max_named)
        text_style: dict[str, Any] = {"fontsize": "small", "parse_math": False, "usetex": False}
        if is_horizontal and _are_rotated(names):
            text_style["rotation"] = 90
        axis.set_ticks(self._named_places(max_named), names, **text_style)


def _is_text(coordinates: Array | None) -> bool:
    if coordinates is None or coordinates.dtype.kind not in "OU":
        return False
    return isinstance(coordinates[0], str)


def _is_scale(coordinates: Array) -> bool:
    """Whether the coordinates are finite numbers or dates that do not stand for categories."""
    if coordinates.dtype.kind not in "iufM" or is_categorical(coordinates):
        return False
    return bool(np.isfinite(coordinates).all())


def _name_inches(name: str) -> float:
    """A generous estimate of a name's length in small print, before any figure can measure it."""
    n_narrow = sum(letter.isascii() and letter not in "mwMW@%" for letter in name)
    n_capitals = sum(letter.isupper() for letter in name)
    return _LETTER_INCHES * (n_narrow + 1.7 * (len(name) - n_narrow) + 0.3 * n_capitals)


def _row_inches(names: list[str]) -> float:
    """The width that the names need side by side, with a space between them."""
    return len(names) * (max(map(_name_inches, names), default=0) + _LETTER_INCHES)


def _are_rotated(names: list[str]) -> bool:
    """Whether the names must stand at right angles to a horizontal axis."""
    return _row_inches(names) > max(_MAX_ROW_INCHES, _LINE_INCHES * len(names))


def _extra_inches(names: list[str]) -> float:
    """How much longer than a short number the longest name is."""
    return max(max(map(_name_inches, names), default=0) - 2 * _LETTER_INCHES, 0)


def shortened(texts: list[str]) -> list[str]:
    """The names, cut to fit beside an axis so that they can still be told apart.

    Long names first lose the start and the end that all share, and then their middle. If that would
    make two alike, each keeps its start and gets its position as a suffix.
    """
    # A name of several lines would reach into its neighbours.
    texts = [text.replace("\n", " ") for text in texts]
    if max(map(len, texts), default=0) <= _MAX_LETTERS:
        return texts
    if len(set(texts)) > 1:
        start = _shared_length(texts)
        end = _shared_length([text[start:][::-1] for text in texts])
        before = "…" if start else ""
        after = "…" if end else ""
        texts = [before + text[start : len(text) - end].strip() + after for text in texts]
    # The names are cut to the usual length, or to twice that if they would otherwise be alike.
    for half in (_MAX_LETTERS // 2, _MAX_LETTERS):
        cut = [x if len(x) <= 2 * half else f"{x[:half]}…{x[1 - half :]}" for x in texts]
        if len(set(cut)) == len(set(texts)):
            return cut
    return [f"{x[:_MAX_LETTERS]}… ({place})" for place, x in enumerate(texts)]


def _shared_length(texts: list[str]) -> int:
    """The length of the start that all texts share, up to the word in which they differ."""
    shared = ""
    for letters in zip(*texts, strict=False):
        if len(set(letters)) > 1:
            break
        shared += letters[0]
    whole_words, _, _ = shared.rpartition(" ")
    # Of the word in which the texts differ, at most six shared letters are kept.
    return max(len(whole_words), len(shared) - 6, 0)


def _as_numbers_if_possible(texts: Array) -> Array:
    # NumPy allows underscores between digits, and would take the ID "1_10" for 110.
    if any("_" in str(text) for text in texts):
        return texts
    try:
        return texts.astype(float)
    except (TypeError, ValueError):
        return texts


def _plottable(coordinates: Array | None) -> tuple[Array | None, str]:
    """Times in a form that Matplotlib puts on a scale, and the unit to add to the label."""
    if coordinates is None:
        return None, ""
    if coordinates.dtype.kind == "O" and all(hasattr(x, "start_time") for x in coordinates):
        # A Period of pandas is drawn at its start.
        coordinates = objects([period.start_time for period in coordinates])
    if coordinates.dtype.kind == "m":
        return _durations_as_numbers(coordinates)
    if coordinates.dtype.kind == "O" and all(isinstance(value, date) for value in coordinates):
        if any(value != value for value in coordinates):
            # pandas' NaT has no place on a scale, so the labels stay categories.
            return coordinates, ""
        # Times are drawn by their local clock, so an hour that the clock repeats overlaps itself.
        local = [v.replace(tzinfo=None) if isinstance(v, datetime) else v for v in coordinates]
        return np.array(local, "M8[us]"), ""
    return coordinates, ""


def _durations_as_numbers(durations: Array) -> tuple[Array, str]:
    """Durations in the largest unit that the longest holds twice, and that unit for the label."""
    code, _ = np.datetime_data(durations.dtype)
    if code in _CALENDAR_UNITS:
        return durations / np.array(1, f"m8[{code}]"), f" ({_CALENDAR_UNITS[code]})"
    seconds = durations / np.timedelta64(1, "s")
    longest = np.nanmax(np.abs(seconds))
    for unit, length in _SECONDS_IN.items():
        if longest >= 2 * length:
            return seconds / length, f" ({unit})"
    return seconds, " (s)"
