"""Laying the axes of an operand along the modes of a tensor or a model, by their labels.

An axis goes to the mode of its name. The others go by position, unless their coordinates say
otherwise. Along an axis, the same labels in another order are matched by label, and labels that
differ in any other way by position, with a warning. New samples may also have more labels than a
model, and are then cut to the model's.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from .._utils.types import Array, Modes
from .._utils.warnings import DataWarning, warn
from .coordinates import are_same, is_sorted, reordering, selection
from .labels import Labels, Operand, has_default_names
from .views import arranged, take


class ShapeError(ValueError):
    """The sizes of an operand do not suit its `Target`. A caller that knows why may add advice."""


class Target(NamedTuple):
    """What an operand is aligned to."""

    labels: Labels
    # None allows any size.
    shape: Sequence[int | None]
    # The modes in which other labels are no surprise.
    open_modes: Collection[int] = ()
    # A mode whose slices stay in their order, and which an operand may lack.
    samples: int | None = None
    # Whether an axis that has all of a mode's labels, and more, is cut to those of the mode.
    cuts_wider: bool = False


class Placement(NamedTuple):
    """How an operand must be rearranged."""

    # For each mode, the axis that goes there, or None.
    axes: tuple[int | None, ...]
    # By axis, the slices that are taken, in their new order.
    picks: dict[int, Array]
    # The modes whose labels differ from the axis's.
    differing: Modes

    def of_values(self, values: Any) -> Any:
        """An axis of length 1, which is broadcast, stays as it is."""
        for axis, indices in self.picks.items():
            values = values if values.shape[axis] == 1 else take(values, axis, indices)
        return arranged(values, self.axes)

    def of_shape(self, shape: Sequence[int]) -> list[int]:
        """The size in each mode, which is 1 if no axis goes there."""
        sizes = [len(self.picks[n]) if n in self.picks else size for n, size in enumerate(shape)]
        return [1 if axis is None else sizes[axis] for axis in self.axes]

    def of_labels(self, labels: Labels) -> Labels:
        for axis, indices in self.picks.items():
            labels = labels.taken(axis, indices)
        return labels.of_axes(self.axes)

    def warn(self, labels: Labels, whose: str) -> None:
        if self.differing:
            modes = " and ".join(map(labels.describe, self.differing))
            differ = f"the coordinates of {modes} differ from {whose}"
            warn(f"{differ}, and are matched by position", DataWarning)


def align(operand: Operand, to: Target, whose: str) -> Operand:
    """With an axis for each mode. One with too many is left to the caller's check of its shape."""
    if len(operand.shape) > len(to.shape):
        return operand
    placement = place(operand.labels, operand.shape, to)
    placement.warn(to.labels, whose)
    return Operand(placement.of_values(operand.values), placement.of_labels(operand.labels))


def place(labels: Labels, shape: Sequence[int], to: Target) -> Placement:
    """For no more axes than modes. Fewer go to the last modes, as in broadcasting."""
    order = len(to.shape)
    modes = [mode for mode in range(order) if mode != to.samples or len(shape) == order]
    homes = _homes(labels, shape, to, modes)
    picks, differing = {}, []
    for axis, mode in enumerate(homes):
        found = True if mode == to.samples else _compare(labels, axis, to, mode)
        if found is False and mode not in to.open_modes and shape[axis] == to.shape[mode]:
            differing.append(mode)
        elif not isinstance(found, bool | None):
            picks[axis] = found
    axes = tuple(homes.index(mode) if mode in homes else None for mode in range(order))
    return Placement(axes, picks, tuple(differing))


def _homes(labels: Labels, shape: Sequence[int], to: Target, modes: list[int]) -> list[int]:
    """The mode of each axis."""
    names, wanted = labels.names, to.labels.names
    if labels.is_blank or (names == wanted and None not in names):
        return modes[len(modes) - len(shape) :]
    named = {
        axis: wanted.index(name)
        for axis, name in enumerate(names)
        if name is not None and wanted.count(name) == 1 == names.count(name)
    }
    if to.samples in named.values() and to.samples not in modes:
        if has_default_names(labels):
            return modes[len(modes) - len(shape) :]
        others = tuple(wanted[mode] for mode in modes)
        besides = f"{others} besides {wanted[to.samples or 0]!r}"
        raise ValueError(f"the data must have the modes {besides}, got {names}")
    homes = _by_position(named, len(shape), modes)
    loose = [axis for axis in range(len(shape)) if axis not in named]

    def suits(axis: int) -> bool:
        mode = homes[axis]
        found = _compare(labels, axis, to, mode)
        if not isinstance(found, bool | None):
            return True
        has_size = shape[axis] == 1 or to.shape[mode] in (None, shape[axis])
        return has_size and found is not False

    if all(map(suits, loose)):
        return homes
    for axis in loose:
        free = (mode for mode in modes if mode not in named.values())
        found = {mode: _compare(labels, axis, to, mode) for mode in free}
        alike = [mode for mode, how in found.items() if how is not None and how is not False]
        if len(alike) != 1:
            alike = [mode for mode in found if _are_names_alike(names[axis], wanted[mode])]
        if len(alike) == 1:
            named[axis] = alike[0]
    return _by_position(named, len(shape), modes)


def _are_names_alike(first: str | None, second: str | None) -> bool:
    """Whether one name is the other or its beginning, in any case, as "Em" is of "emission"."""
    if first is None or second is None:
        return False
    shorter, longer = sorted([first.casefold(), second.casefold()], key=len)
    return len(shorter) > 1 and longer.startswith(shorter)


def _by_position(settled: dict[int, int], count: int, modes: list[int]) -> list[int]:
    left = [mode for mode in modes if mode not in settled.values()]
    others = iter(left[len(modes) - count :])
    return [settled[axis] if axis in settled else next(others) for axis in range(count)]


def _compare(labels: Labels, axis: int, to: Target, mode: int) -> Array | bool | None:
    """Whether an axis has the labels of a mode, or the picks after which it has.

    It is None if one of the two has no labels.
    """
    other = to.labels
    given, wanted = labels.coordinates[axis], other.coordinates[mode]
    if given is None or wanted is None:
        return None
    sides = [(labels.is_numbered(axis), given), (other.is_numbered(mode), wanted)]
    if numbered := [values for is_numbered, values in sides if is_numbered]:
        # Row numbers that have been shuffled may be meant as labels, or be left from sorting.
        is_shuffled = not all(
            is_sorted(values) and values[0] == 0 for values in numbered if len(values)
        )
        is_doubtful = (
            is_shuffled and not are_same(given, wanted) and reordering(given, wanted) is not None
        )
        return False if is_doubtful else None
    if are_same(given, wanted):
        return True
    picks = None
    if given.shape == wanted.shape:
        picks = reordering(given, wanted)
    elif to.cuts_wider and len(given) > len(wanted):
        picks = selection(given, wanted)
    return False if picks is None else picks
