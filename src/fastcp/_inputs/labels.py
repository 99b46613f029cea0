"""The names of modes and the coordinates along them, and an array that has them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array, Shape
from .._utils.validate import describe
from .coordinates import as_coordinates


class Labels(NamedTuple):
    """For each axis a name and coordinates, either of which may be None."""

    names: tuple[str | None, ...]
    coordinates: tuple[Array | None, ...]

    @staticmethod
    @cache
    def blank(order: int) -> Labels:
        """Labels without names or coordinates. Each `order` always gets the same object."""
        return Labels((None,) * order, (None,) * order)

    @staticmethod
    def of(dims: Sequence[str] | None, coords: Mapping[str, Array] | None, order: int) -> Labels:
        """The labels from the `dims` and `coords` of a model or a `SparseTensor`."""
        if not dims:
            return Labels.blank(order)
        return Labels(tuple(dims), tuple(map((coords or {}).get, dims)))

    @property
    def is_blank(self) -> bool:
        """Whether no axis has a name or coordinates."""
        return not any(self.names) and set(map(type, self.coordinates)) <= {type(None)}

    def is_numbered(self, axis: int) -> bool:
        """Whether an axis has only pandas' default row numbers 0, 1, 2, …, in any order."""
        values = self.coordinates[axis]
        if self.names[axis] is not None or values is None or values.dtype.kind != "i":
            return False
        return np.array_equal(np.sort(values), np.arange(len(values)))

    @property
    def dims(self) -> tuple[str, ...] | None:
        """A name for every axis, with defaults for unnamed ones, or None if no axis has labels."""
        axes = range(len(self.names))
        if all(name is None for name in self.names) and all(self._own(n) is None for n in axes):
            return None
        return tuple(default_name(n) if x is None else x for n, x in enumerate(self.names))

    def keywords(self) -> dict[str, Any]:
        """The `dims` and `coords` of a model or a `SparseTensor`."""
        dims = self.dims
        coords = {name: self._own(axis) for axis, name in enumerate(dims or ())}
        present = {name: values for name, values in coords.items() if values is not None}
        return {"dims": dims, "coords": present}

    def _own(self, axis: int) -> Array | None:
        """The coordinates of an axis, or None if they are only pandas' default row numbers."""
        return None if self.is_numbered(axis) else self.coordinates[axis]

    def of_axes(self, axes: Sequence[int | None]) -> Labels:
        """The labels of some axes, in this order. None stands for a new axis without labels."""
        names = tuple(None if axis is None else self.names[axis] for axis in axes)
        coordinates = tuple(None if axis is None else self.coordinates[axis] for axis in axes)
        return Labels(names, coordinates)

    def with_coordinates(self, axis: int, values: Array | None) -> Labels:
        """A copy in which one axis has other coordinates."""
        before = self.coordinates[:axis]
        after = self.coordinates[axis + 1 :]
        return Labels(self.names, (*before, values, *after))

    def taken(self, axis: int, indices: Array) -> Labels:
        """The labels that are left when the slices at `indices` are taken along an axis."""
        values = self.coordinates[axis]
        return self if values is None else self.with_coordinates(axis, values[indices])

    def filled_from(self, other: Labels) -> Labels:
        """A copy that has the names and the coordinates of `other` wherever it lacks its own."""
        if self.dims is None and other.dims is not None:
            return other
        names = _with_defaults(self.names, other.names)
        return Labels(names, _with_defaults(self.coordinates, other.coordinates))

    def describe(self, axis: int) -> str:
        """An axis for a message: its name in quotes, or such as "mode 1"."""
        return f"mode {axis}" if self.names[axis] is None else repr(self.names[axis])


def _with_defaults(items: Sequence[Any], defaults: Sequence[Any]) -> tuple[Any, ...]:
    pairs = zip(items, defaults, strict=True)
    return tuple(default if item is None else item for item, default in pairs)


class Operand(NamedTuple):
    """An array with its labels.

    The values are an ndarray, a `SparseTensor`, a Dask array, or any array that is read by slices.
    """

    values: Any
    labels: Labels

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape)


def shown(label: Any) -> str:
    """One label for a message, with quotes if it is text."""
    return repr(str(label)) if isinstance(label, str) else str(label)


def default_name(mode: int) -> str:
    """The name of an unnamed mode in a tensor that has other labels."""
    return f"mode_{mode}"


def unique_or_none(names: Sequence[str | None]) -> tuple[str | None, ...]:
    """The names of some axes, with None in place of each that occurs more than once."""
    return tuple(name if names.count(name) == 1 else None for name in names)


def has_default_names(labels: Labels) -> bool:
    """Whether all names are made up from the axes' numbers, as "dim_0" and "mode_0" are."""
    return all(x in (f"dim_{n}", default_name(n)) for n, x in enumerate(labels.names))


def check_labels(
    dims: Sequence[str] | None, coords: Mapping[str, Any] | None, shape: Shape
) -> tuple[tuple[str, ...] | None, dict[str, Array]]:
    """Validate a user's `dims` and `coords`. The coordinates are returned as read-only copies."""
    if dims is not None:
        names = () if isinstance(dims, str) or not np.iterable(dims) else tuple(dims)
        if len(names) != len(shape) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"dims must be {len(shape)} names, one a mode, got {describe(dims)}")
        dims = names
    sizes = dict(zip(dims or (), shape, strict=False))
    checked = {name: frozen(as_coordinates(values)) for name, values in (coords or {}).items()}
    for name, values in checked.items():
        if name not in sizes:
            raise ValueError(f"the keys of coords must be among dims, {dims}, got {name!r}")
        if values.shape != (sizes[name],):
            expected = (sizes[name],)
            raise ValueError(f"coords[{name!r}] must have shape {expected}, got {values.shape}")
    return dims, checked


def frozen(values: Any, dtype: Any = None) -> Array:
    """A read-only copy."""
    array = np.array(values, dtype, order="C")
    array.flags.writeable = False
    return array
