"""Entries of a tensor, given by their positions or by their labels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.types import Array, Shape
from .._utils.validate import as_numbers, describe, format_first, is_masked
from .._utils.warnings import DataWarning, warn
from .coordinates import LabelIndex, are_same, as_coordinates, objects, reordering
from .labels import Labels, shown
from .tables import columns_of, levels_of


class IndexedModes:
    """The sizes and the labels of a tensor's modes, with an index of each mode's labels."""

    def __init__(self, shape: Shape, labels: Labels) -> None:
        self.shape = shape
        self.labels = labels
        self._indexes: dict[int, LabelIndex] = {}

    def index(self, mode: int) -> LabelIndex:
        """The labels of a mode without coordinates are its positions."""
        if mode not in self._indexes:
            own = self.labels.coordinates[mode]
            self._indexes[mode] = LabelIndex(np.arange(self.shape[mode]) if own is None else own)
        return self._indexes[mode]


def check_indices(name: str, value: Any, shape: Shape, labels: Labels, advice: str = "") -> Array:
    """An n × N array of whole numbers, each within its mode. It may be the caller's own.

    The `advice` is for a table that seems to hold labels.
    """
    return check_indices_in(name, value, IndexedModes(shape, labels), advice)


def check_indices_in(name: str, value: Any, modes: IndexedModes, advice: str) -> Array:
    """`check_indices` for a caller that keeps its `modes` from one call to the next."""
    shape = modes.shape
    if (
        isinstance(value, tuple)
        and len(value) == len(shape)
        and all(isinstance(part, np.ndarray) for part in value)
    ):
        # With N entries its shape would pass, and it would be read transposed.
        raise TypeError(
            f"{name} must have a row for each entry, but is a tuple with an array for each mode, "
            f"as from np.nonzero: use np.column_stack({name})"
        )
    if (table := columns_of(value)) is None:
        return _positions(name, value, shape)
    if isinstance(value, Mapping):
        table = _by_index(name, table)
    columns = _in_order(table, modes.labels.names)
    suspect = _mode_of_labels(columns, modes) if len(columns) == len(shape) else None
    doubt = f"the values of {name} look like the labels of {suspect}, but are read as positions"
    doubt += f": {advice}" if advice else ""
    try:
        positions = _positions(name, np.column_stack(columns), shape)
    except (TypeError, ValueError) as error:
        if suspect is None and not advice:
            raise
        raise type(error)(f"{error}; {doubt if suspect else advice}") from None
    if suspect:
        warn(doubt, DataWarning)
    return positions


def _by_index(
    name: str, table: list[tuple[Any, Any]], dims: Sequence[str] | None = None
) -> list[tuple[Any, Any]]:
    """The Series of a dict, or those named by `dims`, with their rows in the order of the first."""
    table, first = list(table), None
    for n, (key, column) in enumerate(table):
        is_used = dims is None or str(key).strip() in map(str.strip, dims)
        if not is_used or np.ndim(getattr(column, "index", 0)) != 1 or len(column) < 2:
            continue
        own = as_coordinates(column.index)
        first = own if first is None else first
        if own.shape != first.shape or are_same(own, first):
            continue
        # Row numbers may be labels, or be left from sorting.
        is_numbered = any(Labels((None,), (x,)).is_numbered(0) for x in (own, first))
        if is_numbered or (picks := reordering(own, first)) is None:
            warn(f"the Series of {name} differ in index, and are matched by position", DataWarning)
        else:
            table[n] = key, column.iloc[picks]
    return table


def _in_order(table: Sequence[tuple[Any, Any]], names: Sequence[str | None]) -> list[Array]:
    """Columns go to the modes of their names, and the others take the places that are left."""
    own = [str(key).strip() for key, _ in table]
    columns = [np.atleast_1d(as_coordinates(column)) for _, column in table]
    # Nullable integers and categories come as objects.
    columns = [np.array(x.tolist()) if x.dtype.kind == "O" and len(x) else x for x in columns]
    if len(columns) != len(names) or len(set(own)) < len(own) or len(set(names)) < len(names):
        return columns
    others = (place for place, key in enumerate(own) if key not in names)
    return [columns[own.index(name) if name in own else next(others)] for name in names]


def _mode_of_labels(columns: Sequence[Array], modes: IndexedModes) -> str | None:
    """If all values could be labels, a mode in which that would give other entries."""
    suspect = None
    for mode, column in enumerate(columns):
        if modes.labels.coordinates[mode] is None or column.ndim != 1:
            continue
        values = np.unique(column)
        places = modes.index(mode).find(values)
        if (places < 0).any():
            return None
        if suspect is None and not np.array_equal(places, values):
            suspect = modes.labels.describe(mode)
    return suspect


def _positions(name: str, value: Any, shape: Shape) -> Array:
    indices = as_numbers(name, value)
    if indices.size == 0 and indices.ndim < 2:
        indices = indices.reshape(0, len(shape))
    if indices.ndim != 2 or indices.shape[1] != len(shape):
        raise ValueError(
            f"{name} must have a row for each entry and {len(shape)} columns, one for each mode, "
            f"got shape {indices.shape}"
        )
    if indices.dtype.kind not in "iuf" or is_masked(indices):
        raise TypeError(f"{name} must be whole numbers, got {indices.dtype} or masked values")
    indices = np.asarray(indices)
    for mode, (column, size) in enumerate(zip(indices.T, shape, strict=True)):
        whole = indices.dtype.kind != "f" or (column == np.floor(column)).all()
        if len(column) and not (
            whole and column.min() >= 0 and int(min(column.max(), 1e30)) < size
        ):
            row = int(np.argmin((column >= 0) & (column < size) & (column == np.floor(column))))
            raise ValueError(
                f"{name} must be whole numbers from 0 to {size - 1} in mode {mode}, but row {row} "
                f"has {column[row]}"
            )
    return indices.astype(np.intp) if indices.dtype.kind == "f" else indices


def indices_at(name: str, value: Any, modes: IndexedModes) -> Array:
    """The n × N positions of the rows of a table. A mode without coordinates goes by position."""
    if (table := columns_of(value)) is None:
        raise TypeError(f"{name} must be a table, or a dict of columns, got {describe(value)}")
    dims = modes.labels.dims
    if dims is None:
        raise ValueError(f"{name} goes by labels, but this model has none: pass indices instead")
    if isinstance(value, Mapping):
        table = _by_index(name, table, dims)
    found = [_column(name, table, levels_of(value), dim) for dim in dims]
    if len(lengths := {len(column) for column in found} - {1}) > 1:
        raise ValueError(f"the columns of {name} must have one length, got {sorted(lengths)}")
    places = [_places(name, found[mode], modes.index(mode), dim) for mode, dim in enumerate(dims)]
    return np.column_stack(np.broadcast_arrays(*places))


def _column(name: str, table: Sequence[Any], levels: Sequence[Any], dim: str) -> Array:
    for part in (table, levels):
        if found := [column for key, column in part if str(key).strip() == dim.strip()]:
            column = np.atleast_1d(as_coordinates(found[0]))
            if column.ndim > 1 and isinstance(found[0], list):
                column = objects(found[0])
            if len(found) > 1 or column.ndim > 1:
                raise ValueError(f"{name} has several columns named {dim!r}")
            return column
    known = format_first([repr(key) for key, _ in (*levels, *table)], 20)
    raise ValueError(f"{name} needs a column for each mode, but has no {dim!r}, only {known}")


def _places(name: str, column: Array, index: LabelIndex, dim: str) -> Array:
    places = index.find(column)
    if (places < 0).any():
        # One label that is not of the others' kind hides which of them are known.
        suspects = np.flatnonzero(places < 0)[:1000]
        row = next((n for n in suspects if index.find(column[n : n + 1])[0] < 0), suspects[0])
        known = ", ".join(map(shown, index.labels[:5]))
        if len(index.labels) > 5:
            known += ", …"
        raise ValueError(
            f"row {row} of {name} has {shown(column[row])} for {dim!r}, which is not among the "
            f"model's labels: {known}"
        )
    if (is_repeated := index.is_repeated[places]).any():
        raise ValueError(
            f"the model has the label {shown(column[is_repeated.argmax()])} more than once in "
            f"{dim!r}, so {name} cannot find it: pass indices instead"
        )
    return places
