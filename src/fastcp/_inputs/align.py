"""Alignment of the axes of an operand with the modes of a tensor or a model, by their labels.

An *axis* belongs to the operand, and a *mode* to the `Target`. An axis goes to the mode of its
name. The other axes go by position, unless their coordinates say otherwise. Along an axis, the same
labels in another order are matched by label, and labels that differ in any other way by position,
with a warning. New samples may also have more labels than a model, and are then cut to the model's.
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
    """The shape of an operand does not match its `Target`. Callers catch it to add advice."""


class Target(NamedTuple):
    """The labels and the shape of the tensor or model to which an operand is aligned."""

    labels: Labels
    # The size of each mode, where None allows any size.
    shape: Sequence[int | None]
    # The modes in which different labels cause no warning.
    open_modes: Collection[int] = ()
    # The mode of new samples. Its slices are never reordered, and a single sample may lack it.
    samples: int | None = None
    # Whether an axis that has all of a mode's labels, and more, is cut to those of the mode.
    cuts_wider: bool = False


class Placement(NamedTuple):
    """The transposition and the selection of slices that align an operand to a `Target`."""

    # For each mode, the axis that goes there, or None.
    axes: tuple[int | None, ...]
    # For each axis that is reordered or cut, the indices of the slices to take, in their new order.
    picks: dict[int, Array]
    # The modes that are matched by position although their labels differ.
    differing: Modes

    def of_values(self, values: Any) -> Any:
        """The rearranged values. An axis of length 1 is broadcast later, so it is not indexed."""
        for axis, indices in self.picks.items():
            if values.shape[axis] != 1:
                values = take(values, axis, indices)
        return arranged(values, self.axes)

    def of_shape(self, shape: Sequence[int]) -> list[int]:
        """The size in each mode of an operand of this `shape`, which is 1 if no axis goes there."""
        sizes = list(shape)
        for axis, indices in self.picks.items():
            sizes[axis] = len(indices)
        return [1 if axis is None else sizes[axis] for axis in self.axes]

    def of_labels(self, labels: Labels) -> Labels:
        """The operand's labels, rearranged as its values are."""
        for axis, indices in self.picks.items():
            labels = labels.taken(axis, indices)
        return labels.of_axes(self.axes)

    def warn(self, labels: Labels, whose: str) -> None:
        """Warn of the `differing` modes by their `labels`. `whose` names the other side."""
        if self.differing:
            modes = " and ".join(map(labels.describe, self.differing))
            differ = f"the coordinates of {modes} differ from {whose}"
            warn(f"{differ}, and are matched by position", DataWarning)


def align(operand: Operand, to: Target, whose: str) -> Operand:
    """The operand, rearranged to have one axis for each mode of the target.

    An operand with too many axes is returned unchanged, for the caller's check of its shape.
    """
    if len(operand.shape) > len(to.shape):
        return operand
    placement = place(operand.labels, operand.shape, to)
    placement.warn(to.labels, whose)
    return Operand(placement.of_values(operand.values), placement.of_labels(operand.labels))


class _Match(NamedTuple):
    """The outcome of comparing the labels of an axis with those of a mode.

    If neither flag is set, one side has no labels, or only pandas' row numbers.
    """

    agrees: bool = False
    differs: bool = False
    # The slices of the axis that give the mode's labels, unless it has them in order already.
    picks: Array | None = None


_NO_LABELS = _Match()
_SAME = _Match(agrees=True)
_DIFFERENT = _Match(differs=True)


def place(labels: Labels, shape: Sequence[int], to: Target) -> Placement:
    """How to align an operand that has these labels and this shape.

    It must have no more axes than the target has modes. Unless labels say otherwise, fewer axes go
    to the last modes, as in broadcasting.
    """
    order = len(to.shape)
    modes = list(range(order))
    if len(shape) != order:
        # An operand with fewer axes is a single sample, so no axis goes to the mode of the samples.
        modes = [mode for mode in modes if mode != to.samples]
    assigned = _modes_of_axes(labels, shape, to, modes)
    picks = {}
    differing = []
    for axis, mode in enumerate(assigned):
        if mode == to.samples:
            continue
        match = _compare(labels, axis, to, mode)
        if match.picks is not None:
            picks[axis] = match.picks
        elif match.differs and mode not in to.open_modes and shape[axis] == to.shape[mode]:
            differing.append(mode)
    axes = tuple(assigned.index(mode) if mode in assigned else None for mode in range(order))
    return Placement(axes, picks, tuple(differing))


def _modes_of_axes(labels: Labels, shape: Sequence[int], to: Target, modes: list[int]) -> list[int]:
    """For each axis, the one of `modes` to which it goes.

    Equal names decide first. The other axes go by position if their sizes and labels allow it. If
    not, each goes to the only free mode with its coordinates, or else with a similar name.
    """
    names = labels.names
    wanted = to.labels.names
    last_modes = modes[len(modes) - len(shape) :]
    if labels.is_blank or (names == wanted and None not in names):
        return last_modes
    # The mode of each axis whose name occurs exactly once on both sides.
    named = {}
    for axis, name in enumerate(names):
        if name is not None and names.count(name) == 1 and wanted.count(name) == 1:
            named[axis] = wanted.index(name)
    if to.samples in named.values() and to.samples not in modes:
        # The operand has an axis for the samples, so it is some other mode that it lacks.
        if has_default_names(labels):
            return last_modes
        others = tuple(wanted[mode] for mode in modes)
        besides = f"{others} besides {wanted[to.samples or 0]!r}"
        raise ValueError(f"the data must have the modes {besides}, got {names}")
    assigned = _by_position(named, len(shape), modes)
    unmatched = [axis for axis in range(len(shape)) if axis not in named]

    def suits_position(axis: int) -> bool:
        mode = assigned[axis]
        match = _compare(labels, axis, to, mode)
        if match.picks is not None:
            return True
        has_size = shape[axis] == 1 or to.shape[mode] in (None, shape[axis])
        return has_size and not match.differs

    if all(map(suits_position, unmatched)):
        return assigned
    for axis in unmatched:
        free = [mode for mode in modes if mode not in named.values()]
        alike = [mode for mode in free if _compare(labels, axis, to, mode).agrees]
        if len(alike) != 1:
            alike = [mode for mode in free if _are_names_alike(names[axis], wanted[mode])]
        if len(alike) == 1:
            named[axis] = alike[0]
    return _by_position(named, len(shape), modes)


def _are_names_alike(first: str | None, second: str | None) -> bool:
    """Whether one name is the other or its beginning, in any case, as "Em" is of "emission"."""
    if first is None or second is None:
        return False
    shorter, longer = sorted([first.casefold(), second.casefold()], key=len)
    return len(shorter) > 1 and longer.startswith(shorter)


def _by_position(known: dict[int, int], count: int, modes: list[int]) -> list[int]:
    """The modes of `count` axes. The axes that `known` lacks take the last free modes, in order."""
    free = [mode for mode in modes if mode not in known.values()]
    others = iter(free[len(modes) - count :])
    return [known[axis] if axis in known else next(others) for axis in range(count)]


def _compare(labels: Labels, axis: int, to: Target, mode: int) -> _Match:
    """Compare the coordinates of an operand's axis with those of a target's mode."""
    given = labels.coordinates[axis]
    wanted = to.labels.coordinates[mode]
    if given is None or wanted is None:
        return _NO_LABELS

    row_numbers = []
    if labels.is_numbered(axis):
        row_numbers.append(given)
    if to.labels.is_numbered(mode):
        row_numbers.append(wanted)
    if row_numbers:
        # pandas' row numbers are no labels. Shuffled ones may be meant as labels or be left over
        # from sorting, so they are matched by position, with a warning if that matters.
        is_shuffled = not all(map(_counts_up_from_zero, row_numbers))
        if is_shuffled and not are_same(given, wanted) and reordering(given, wanted) is not None:
            return _DIFFERENT
        return _NO_LABELS

    if are_same(given, wanted):
        return _SAME
    picks = None
    if given.shape == wanted.shape:
        picks = reordering(given, wanted)
    elif to.cuts_wider and len(given) > len(wanted):
        picks = selection(given, wanted)
    return _DIFFERENT if picks is None else _Match(agrees=True, picks=picks)


def _counts_up_from_zero(row_numbers: Array) -> bool:
    """Whether a permutation of 0, 1, 2, … is in its natural order."""
    if len(row_numbers) == 0:
        return True
    return is_sorted(row_numbers) and bool(row_numbers[0] == 0)
