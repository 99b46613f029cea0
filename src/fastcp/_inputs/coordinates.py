"""The labels along one mode: their conversion to an array, and the search for equal labels.

Floats are compared with a tolerance, times with a zone in UTC, and text equals the number or the
time that it spells. So the heading "300" of a CSV file finds the wavelength 300.0.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array
from .._utils.warnings import DataWarning, warn
from .packages import packages_of

# Two floats are the same label if they differ by no more than rounding to single precision would
# cause, and by no more than `_MAX_SHARE_OF_STEP` times the smallest step between labels.
_RELATIVE_TOLERANCE = 1e-6
_MAX_SHARE_OF_STEP = 0.1
# Marks numeric labels that are only names, such as IDs. It is a key in the metadata of their dtype,
# or in the attributes of an xarray coordinate.
CATEGORICAL = "categorical"


def as_coordinates(values: Any) -> Array:
    """The labels in a list, index, column or coordinate of any library, as a NumPy array.

    Labels that NumPy has no type for, such as times with a zone, periods and intervals, are
    objects.
    """
    packages = packages_of(values)
    is_marked = False
    # xarray's CFTimeIndex derives from pandas' Index, and has no `attrs`.
    if "xarray" in packages and "pandas" not in packages:
        is_marked = CATEGORICAL in values.attrs
        if values.ndim == 1 and not isinstance(values.dtype, np.dtype):
            values = values.to_index()
        elif values.ndim == 1 and values.dtype == object and getattr(values.to_index(), "tz", None):
            # Older versions of xarray would convert times with a zone to integers.
            values = values.to_index()
    dtype_class = type(getattr(values, "dtype", None)).__name__
    is_zoned_polars = "polars" in packages and getattr(values.dtype, "time_zone", None)
    # "Object" is the class of polars' dtype for Python objects.
    if dtype_class == "Object" or is_zoned_polars:
        return objects(values.to_list())
    if isinstance(values, list | tuple) and any(isinstance(label, tuple) for label in values):
        return objects(values)
    try:
        array = np.asarray(values)
    except NotImplementedError:
        # pandas cannot convert every type of Arrow, such as its views of strings.
        return objects(list(values))
    if array.dtype.kind == "T":
        array = _from_variable_strings(array)
    if is_marked or dtype_class == "CategoricalDtype":
        return as_categories(array)
    return array


def _from_variable_strings(labels: Array) -> Array:
    """NumPy's `StringDType` as text of a fixed width, which pandas and the saved formats know.

    If a label is missing, all become objects.
    """
    items = labels.ravel().tolist()
    is_all_text = all(isinstance(item, str) for item in items)
    converted = np.array(items, str) if is_all_text else objects(items)
    return converted.reshape(labels.shape)


def as_categories(labels: Array) -> Array:
    """Numeric labels marked as categories, in the metadata of their dtype. Others are unchanged."""
    if labels.dtype.kind not in "iuf":
        return labels
    return labels.view(np.dtype(labels.dtype.str, metadata={CATEGORICAL: True}))


def objects(labels: Sequence[Any]) -> Array:
    """The labels as a vector of objects. `np.array` would make a matrix of tuples."""
    return np.fromiter(labels, object, len(labels))


def is_categorical(coordinates: Array) -> bool:
    """Whether the coordinates are numbers that only name their slices, such as IDs."""
    return CATEGORICAL in (coordinates.dtype.metadata or ())


def find(wanted: Array, among: Array) -> Array:
    """For each wanted label, the index of its first occurrence in `among`, or -1."""
    return LabelIndex(among).find(wanted)


class LabelIndex:
    """The labels of one mode, with the tables that find others among them.

    Each table is built when it is first needed, so later searches cost in proportion to the number
    of labels that are sought.
    """

    def __init__(self, labels: Array) -> None:
        self.labels = labels

    def find(self, wanted: Array) -> Array:
        """For each wanted label, the index of its first occurrence, or -1."""
        sought = _as_sortable(wanted)
        index = self._sorted_index
        if sought and index:
            return index.find(sought)
        # One side is text or of mixed types. Equal text matches first, and then parsed text.
        if sought and _is_number(sought.values):
            _warn_if_ambiguous(self._ambiguous, _SortedIndex(sought))
        elif index and _is_number(index.labels.values):
            _warn_if_ambiguous(_ambiguous_numbers(wanted), index)
        positions = np.array([self._by_text.get(_text(label), -1) for label in wanted], np.intp)
        lacking = np.flatnonzero(positions < 0)
        # If both sides are text, nothing is parsed, so that "001" and "1" stay different.
        if not len(lacking) or not (sought or index):
            return positions
        own_places, parsed_index = self._parsed_index
        places, parsed = _readable_part(wanted[lacking])
        if parsed_index and parsed:
            found = parsed_index.find(parsed)
            positions[lacking[places]] = np.where(found < 0, -1, own_places[found])
        return positions

    @cached_property
    def is_repeated(self) -> Array:
        """For each position, whether its label is the first of several that are the same."""
        return np.bincount(self.find(self.labels), minlength=len(self.labels)) > 1

    @cached_property
    def _sorted_index(self) -> _SortedIndex | None:
        """The index of labels that are all numbers, times or durations, and not text."""
        sortable = _as_sortable(self.labels)
        return _SortedIndex(sortable) if sortable else None

    @cached_property
    def _parsed_index(self) -> tuple[Array, _SortedIndex | None]:
        """The positions of the labels that are or spell numbers or times, and their index."""
        if self._sorted_index:
            return np.arange(len(self.labels)), self._sorted_index
        places, parsed = _readable_part(self.labels)
        return places, _SortedIndex(parsed) if parsed else None

    @cached_property
    def _by_text(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, label in enumerate(self.labels):
            positions.setdefault(_text(label), position)
        return positions

    @cached_property
    def _ambiguous(self) -> dict[float, str]:
        return _ambiguous_numbers(self.labels)


def _ambiguous_numbers(labels: Array) -> dict[float, str]:
    """The numbers that two different texts spell, such as "001" and "1", with those texts."""
    spellings: dict[Decimal, str] = {}
    ambiguous = {}
    for text in dict.fromkeys(map(_text, labels)):
        with suppress(ArithmeticError, TypeError, ValueError):
            # A float would merge long IDs.
            number = _read(Decimal, text)
            first_spelling = spellings.setdefault(number, text)
            if first_spelling != text:
                ambiguous[float(number)] = f"{first_spelling!r} and {text!r}"
    return ambiguous


def _warn_if_ambiguous(ambiguous: dict[float, str], numbers: _SortedIndex) -> None:
    """Warn if one of the numbers has two spellings on the other side of a match."""
    if not ambiguous:
        return
    is_met = numbers.find(_Sortable(np.array(list(ambiguous)))) >= 0
    if is_met.any():
        spellings = list(ambiguous.values())[is_met.argmax()]
        warn(
            f"the labels {spellings} are the same number, so a match with numbers may take the "
            "wrong one: give the labels as text on both sides",
            DataWarning,
        )


def are_same(given: Array, wanted: Array) -> bool:
    """Whether two axes have the same labels in the same order."""
    if given.shape != wanted.shape:
        return False
    if given.dtype == wanted.dtype and given.dtype.kind != "O" and (given == wanted).all():
        return True
    first = _as_sortable(given)
    second = _as_sortable(wanted)
    if first and second and first.values.dtype.kind == second.values.dtype.kind == "M":
        # Models saved by earlier versions hold zoned times as plain UTC, so the zone is ignored.
        given = first.values
        wanted = second.values
    return np.array_equal(find(given, wanted), find(wanted, wanted))


def reordering(given: Array, wanted: Array) -> Array | None:
    """The indices that put `given` in the order of `wanted`, if they are the same labels."""
    picks = find(wanted, given)
    is_permutation = np.array_equal(np.sort(picks), np.arange(len(given)))
    return picks if is_permutation else None


def selection(given: Array, wanted: Array) -> Array | None:
    """The indices that pick `wanted` out of `given`, if that has each of them exactly once."""
    index = LabelIndex(given)
    picks = index.find(wanted)
    if (picks < 0).any() or index.is_repeated[picks].any():
        return None
    return picks if len(np.unique(picks)) == len(picks) else None


def numbers_of(coordinates: Array | None) -> Array | None:
    """The labels as floats, if they are finite numbers or text that spells them."""
    if coordinates is None:
        return None
    sortable = _sortable_or_parsed(coordinates)
    if sortable is None or not _is_number(sortable.values):
        return None
    return sortable.values.astype(float) if np.isfinite(sortable.values).all() else None


def positions_of_both(first: Array | None, second: Array | None) -> tuple[Array, Array] | None:
    """`scale_of` for two axes with a common origin, if both are numbers, times or durations."""
    if first is None or second is None or is_categorical(first) or is_categorical(second):
        return None
    first_labels = _sortable_or_parsed(first)
    second_labels = _sortable_or_parsed(second)
    if not (first_labels and second_labels and _are_comparable(first_labels, second_labels)):
        return None
    scale = scale_of(np.concatenate([first_labels.values, second_labels.values]))
    if scale is None:
        return None
    return scale[: len(first)], scale[len(first) :]


def scale_of(coordinates: Array | None) -> Array | None:
    """The labels as positions on a numeric axis, or None if they have no such positions.

    They must be finite numbers, times or durations, or text that spells numbers or times. Times and
    durations count from the first label.
    """
    if coordinates is None or is_categorical(coordinates):
        return None
    sortable = _sortable_or_parsed(coordinates)
    if sortable is None:
        return None
    values = sortable.values
    if values.dtype.kind in "Mm":
        if np.isnat(values).any():
            return None
        return (values - values[0]).astype(float)
    if not np.isfinite(values).all():
        return None
    return values.astype(float)


def order_of(coordinates: Array | None) -> Array | None:
    """Numbers that sort as the labels do, or None if the labels have no natural order.

    This extends `scale_of` to periods, intervals, times of day, and a series such as "day 10".
    """
    if coordinates is None or coordinates.dtype.kind not in "OUS":
        return scale_of(coordinates)
    scale = scale_of(coordinates)
    if scale is not None:
        return scale
    kinds = {type(label).__name__ for label in coordinates}
    if kinds in ({"Period"}, {"Interval"}, {"time"}):
        # Periods of different lengths have no order.
        with suppress(TypeError, ValueError):
            return np.unique(coordinates, return_inverse=True)[1]
    # The labels of a series split into a common prefix, one number and a common suffix.
    splits = [re.split(r"(\d+(?:\.\d+)?)", _text(label)) for label in coordinates]
    is_series = all(len(split) == 3 and split[::2] == splits[0][::2] for split in splits)
    if not is_series:
        return None
    return np.array([float(number) for _, number, _ in splits])


def is_sorted(scale: Array | None) -> bool:
    """Whether the values are monotone, rising or falling. None counts as sorted."""
    if scale is None:
        return True
    steps = np.diff(scale)
    return bool((steps >= 0).all() or (steps <= 0).all())


class _Sortable(NamedTuple):
    """Labels in a type that NumPy can sort: numbers, `datetime64` or `timedelta64`."""

    values: Array
    # Whether the times had a zone. They are then in UTC.
    is_zoned: bool = False


def _is_number(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def _as_sortable(labels: Array) -> _Sortable | None:
    """The labels as `_Sortable`, or None if they are text, of mixed types or of any other class."""
    if labels.dtype.kind == "b":
        return _Sortable(labels.astype(int))
    if _is_number(labels) or labels.dtype.kind in "Mm":
        return _Sortable(labels)
    if labels.dtype.kind != "O" or not len(labels):
        return None
    if all(isinstance(label, Real) for label in labels):
        numbers = np.array(labels.tolist())
        return _Sortable(numbers) if _is_number(numbers) else None
    if all(isinstance(label, timedelta) for label in labels):
        return _Sortable(np.array([_duration(label) for label in labels]))
    if not all(isinstance(label, date) for label in labels):
        return None
    zoned = {getattr(label, "tzinfo", None) is not None for label in labels}
    if len(zoned) != 1:
        return None
    return _Sortable(np.array(list(map(_instant, labels))), is_zoned=zoned.pop())


def _duration(label: Any) -> np.timedelta64:
    if "pandas" in packages_of(label):
        return label.to_timedelta64()
    return np.timedelta64(label)


def _instant(label: Any) -> np.datetime64:
    """A date or a time as a `datetime64`, in UTC if it has a zone."""
    if "pandas" in packages_of(label):
        return label.to_datetime64()
    if getattr(label, "tzinfo", None) is not None:
        label = label.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(label, "us")


def _parsed(labels: Array) -> _Sortable | None:
    """Text labels as the integers, floats or ISO times that all of them spell, or None."""
    readers: list[Callable[[str], Any]] = [int, float, datetime.fromisoformat]
    for read in readers:
        try:
            return _as_sortable(objects([_read(read, label) for label in labels]))
        except (ValueError, OverflowError):
            continue
    return None


def _read(reader: Callable[[str], Any], label: Any) -> Any:
    """The number or time that a label spells. Raises ValueError if `reader` finds none."""
    text = _text(label)
    value = reader(text)
    # Python allows underscores between digits, and would take the ID "1_10" for 110.
    if "_" in text and not isinstance(value, datetime):
        raise ValueError(f"{text!r} is not a number")
    return value


def _readable_part(labels: Array) -> tuple[Array, _Sortable | None]:
    """The positions and the values of the labels that are or spell numbers, or else times.

    Other labels are passed over, so a heading "total" does not keep "300" from being a number.
    """
    whole = _sortable_or_parsed(labels)
    if whole:
        return np.arange(len(labels)), whole
    readers: list[Callable[[str], Any]] = [float, datetime.fromisoformat]
    places = []
    for read in readers:
        for place, label in enumerate(labels):
            with suppress(ValueError):
                _read(read, label)
                places.append(place)
        if places:
            return np.array(places), _parsed(labels[places])
    return np.empty(0, np.intp), None


def _sortable_or_parsed(labels: Array) -> _Sortable | None:
    """The labels as `_Sortable` if they are numbers or times, or text that spells them."""
    return _as_sortable(labels) or _parsed(labels)


def _text(label: Any) -> str:
    """The text by which a label is compared, without spaces around it."""
    if isinstance(label, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in label))
    text = label.decode("latin-1") if isinstance(label, bytes) else str(label)
    return text.strip()


def _are_comparable(first: _Sortable, second: _Sortable) -> bool:
    """Whether both are numbers, both durations, or both times with or without a zone."""
    if _is_number(first.values) and _is_number(second.values):
        return True
    try:
        np.result_type(first.values, second.values)
    except TypeError:
        # Durations in months cannot be compared with those in days.
        return False
    return first.values.dtype.kind == second.values.dtype.kind and first.is_zoned == second.is_zoned


class _Levels(NamedTuple):
    """The distinct values of some labels in rising order, and the first position of each."""

    values: Array
    positions: Array
    # The `_min_step` of floats. It is 1 for other types.
    min_step: float


class _SortedIndex:
    """Numbers, times or durations, among which others are found by bisection."""

    def __init__(self, labels: _Sortable) -> None:
        self.labels = labels
        self._levels_by_type: dict[np.dtype[Any], _Levels] = {}

    def find(self, sought: _Sortable) -> Array:
        """For each sought value, the index of the first equal label, or -1."""
        found = np.full(len(sought.values), -1)
        if not _are_comparable(sought, self.labels):
            return found
        common = np.result_type(sought.values, self.labels.values)
        are_integers = sought.values.dtype.kind in "iu" and self.labels.values.dtype.kind in "iu"
        # NumPy joins uint64 and signed integers as floats, which would merge long IDs.
        mixes_signs = are_integers and common.kind == "f"
        if mixes_signs:
            common = np.dtype(np.uint64)
        wanted = sought.values.astype(common)
        levels = self._levels(common)
        after = np.searchsorted(levels.values, wanted)
        # Within the tolerance, a value may equal its neighbour on either side.
        below = np.maximum(after - 1, 0)
        above = np.minimum(after, len(levels.values) - 1)
        for near in (below, above):
            is_same = _are_equal(levels.values[near], wanted, levels.min_step)
            found[is_same] = levels.positions[near[is_same]]
        if mixes_signs:
            # As a uint64, a negative number has wrapped around to a large one.
            found[(self.labels.values[found] < 0) != (sought.values < 0)] = -1
        return found

    def _levels(self, dtype: np.dtype[Any]) -> _Levels:
        """The sorted labels after conversion to `dtype`. They are cached for each dtype."""
        if dtype not in self._levels_by_type:
            values, positions = np.unique(self.labels.values.astype(dtype), return_index=True)
            min_step = _min_step(values) if dtype.kind == "f" else 1.0
            self._levels_by_type[dtype] = _Levels(values, positions, min_step)
        return self._levels_by_type[dtype]


def _min_step(levels: Array) -> float:
    """The smallest difference between distinct floats in rising order.

    A single label has no step, so its own magnitude stands in, up to 1. A single zero gets 1.
    """
    finite = levels[np.isfinite(levels)].astype(float)
    if len(finite) > 1:
        with np.errstate(over="ignore"):
            return float(np.diff(finite).min())
    magnitude = float(np.abs(finite).max(initial=0))
    return min(magnitude, 1.0) or 1.0


def _are_equal(known: Array, wanted: Array, min_step: float) -> Array:
    """Which pairs of labels are equal. NaN equals NaN, and non-integers may differ by rounding."""
    is_same = (known == wanted) | ((known != known) & (wanted != wanted))
    if known.dtype.kind == "f":
        with np.errstate(invalid="ignore", over="ignore"):
            # The step is added because a label near zero has the rounding error of its neighbours.
            rounding = _RELATIVE_TOLERANCE * (np.abs(known).astype(float) + min_step)
            tolerance = np.minimum(rounding, _MAX_SHARE_OF_STEP * min_step)
            are_whole = (known == np.floor(known)) & (wanted == np.floor(wanted))
            is_same |= ~are_whole & (np.abs(known - wanted) <= tolerance)
    return np.asarray(is_same)
