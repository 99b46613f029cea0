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
        typed = _typed(wanted)
        if typed and self._typed:
            return self._typed.find(typed)
        # One side is text or of mixed types. Equal text matches first, and then parsed text.
        if typed and _is_number(typed.values):
            _warn_if_ambiguous(self._ambiguous, _TypedIndex(typed))
        elif self._typed and _is_number(self._typed.labels.values):
            _warn_if_ambiguous(_ambiguous_numbers(wanted), self._typed)
        positions = np.array([self._by_text.get(_text(label), -1) for label in wanted], np.intp)
        is_lacking = positions < 0
        # If both sides are text, nothing is parsed, so that "001" and "1" stay different.
        if not is_lacking.any() or not (typed or self._typed):
            return positions
        index = self._typed or self._parsed
        if index:
            typed_lacking = _typed_or_parsed(wanted[is_lacking])
            if typed_lacking:
                positions[is_lacking] = index.find(typed_lacking)
        return positions

    @cached_property
    def is_repeated(self) -> Array:
        """For each position, whether its label is the first of several that are the same."""
        return np.bincount(self.find(self.labels), minlength=len(self.labels)) > 1

    @cached_property
    def _typed(self) -> _TypedIndex | None:
        typed = _typed(self.labels)
        return _TypedIndex(typed) if typed else None

    @cached_property
    def _parsed(self) -> _TypedIndex | None:
        typed = _parsed(self.labels)
        return _TypedIndex(typed) if typed else None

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
        with suppress(ArithmeticError, TypeError):
            # A float would merge long IDs.
            number = Decimal(text)
            first_spelling = spellings.setdefault(number, text)
            if first_spelling != text:
                ambiguous[float(number)] = f"{first_spelling!r} and {text!r}"
    return ambiguous


def _warn_if_ambiguous(ambiguous: dict[float, str], numbers: _TypedIndex) -> None:
    """Warn if one of the numbers has two spellings on the other side of a match."""
    if not ambiguous:
        return
    is_met = numbers.find(_Typed(np.array(list(ambiguous)))) >= 0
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
    first = _typed(given)
    second = _typed(wanted)
    if first and second and first.values.dtype.kind == second.values.dtype.kind == "M":
        # Released models store zoned times as plain ones in UTC, so the zone is ignored here.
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
    typed = _typed_or_parsed(coordinates)
    if typed is None or not _is_number(typed.values) or not np.isfinite(typed.values).all():
        return None
    return typed.values.astype(float)


def positions_of_both(first: Array | None, second: Array | None) -> tuple[Array, Array] | None:
    """`scale_of` for two axes with a common origin, if both are numbers, times or durations."""
    if first is None or second is None or is_categorical(first) or is_categorical(second):
        return None
    first_typed = _typed_or_parsed(first)
    second_typed = _typed_or_parsed(second)
    if not (first_typed and second_typed and _are_comparable(first_typed, second_typed)):
        return None
    scale = scale_of(np.concatenate([first_typed.values, second_typed.values]))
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
    typed = _typed_or_parsed(coordinates)
    if typed is None:
        return None
    values = typed.values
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


class _Typed(NamedTuple):
    """Labels in a type that NumPy can sort: numbers, `datetime64` or `timedelta64`."""

    values: Array
    # Whether the times had a zone. They are then in UTC.
    is_zoned: bool = False


def _is_number(array: Array) -> bool:
    return array.dtype.kind in "biuf"


def _typed(labels: Array) -> _Typed | None:
    """The labels as `_Typed`, or None if they are text, of mixed types or of any other class."""
    if labels.dtype.kind == "b":
        return _Typed(labels.astype(int))
    if _is_number(labels) or labels.dtype.kind in "Mm":
        return _Typed(labels)
    if labels.dtype.kind != "O" or not len(labels):
        return None
    if all(isinstance(label, Real) for label in labels):
        numbers = np.array(labels.tolist())
        return _Typed(numbers) if _is_number(numbers) else None
    if all(isinstance(label, timedelta) for label in labels):
        return _Typed(np.array([_duration(label) for label in labels]))
    if not all(isinstance(label, date) for label in labels):
        return None
    zoned = {getattr(label, "tzinfo", None) is not None for label in labels}
    if len(zoned) != 1:
        return None
    return _Typed(np.array(list(map(_instant, labels))), is_zoned=zoned.pop())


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


def _parsed(labels: Array) -> _Typed | None:
    """Text labels as the integers, floats or ISO times that all of them spell, or None."""
    readers: list[Callable[[str], Any]] = [int, float, datetime.fromisoformat]
    for read in readers:
        try:
            return _typed(objects([read(_text(label)) for label in labels]))
        except (ValueError, OverflowError):
            continue
    return None


def _typed_or_parsed(labels: Array) -> _Typed | None:
    """The labels as `_Typed` if they are numbers or times, or text that spells them."""
    return _typed(labels) or _parsed(labels)


def _text(label: Any) -> str:
    """The text by which a label is compared, without spaces around it."""
    if isinstance(label, tuple):
        return str(tuple(part.item() if isinstance(part, np.generic) else part for part in label))
    text = label.decode("latin-1") if isinstance(label, bytes) else str(label)
    return text.strip()


def _are_comparable(first: _Typed, second: _Typed) -> bool:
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
    # The smallest difference between two floats. It is 1 for other types.
    min_step: float


class _TypedIndex:
    """Numbers, times or durations, among which others are found by bisection."""

    def __init__(self, labels: _Typed) -> None:
        self.labels = labels
        self._levels_by_type: dict[np.dtype[Any], _Levels] = {}

    def find(self, sought: _Typed) -> Array:
        """For each sought value, the index of the first equal label, or -1."""
        found = np.full(len(sought.values), -1)
        if not _are_comparable(sought, self.labels):
            return found
        common = np.result_type(sought.values, self.labels.values)
        wanted = sought.values.astype(common)
        levels = self._levels(common)
        after = np.searchsorted(levels.values, wanted)
        # Within the tolerance, a value may equal its neighbour on either side.
        below = np.maximum(after - 1, 0)
        above = np.minimum(after, len(levels.values) - 1)
        for near in (below, above):
            is_same = _are_equal(levels.values[near], wanted, levels.min_step)
            found[is_same] = levels.positions[near[is_same]]
        return found

    def _levels(self, dtype: np.dtype[Any]) -> _Levels:
        """The sorted labels after conversion to `dtype`. They are cached for each dtype."""
        if dtype not in self._levels_by_type:
            values, positions = np.unique(self.labels.values.astype(dtype), return_index=True)
            min_step = 1.0
            if dtype.kind == "f":
                with np.errstate(over="ignore"):
                    steps = np.diff(values[np.isfinite(values)].astype(float))
                min_step = steps.min() if len(steps) else 1.0
            self._levels_by_type[dtype] = _Levels(values, positions, min_step)
        return self._levels_by_type[dtype]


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
