"""Entries of a tensor, given by their positions or by their labels.

Throughout, n is the number of entries, N that of the modes, and `name` is the name of the user's
argument. A `table` is a list of pairs (heading, column).
"""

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
        """The index of a mode's labels. The labels of a mode without coordinates are 0, 1, 2, …"""
        if mode not in self._indexes:
            coordinates = self.labels.coordinates[mode]
            if coordinates is None:
                coordinates = np.arange(self.shape[mode])
            self._indexes[mode] = LabelIndex(coordinates)
        return self._indexes[mode]


def check_indices(name: str, value: Any, shape: Shape, labels: Labels, advice: str = "") -> Array:
    """The positions of n entries as an n × N array of integers, each within its mode.

    The result may share memory with `value`. The `advice` is added to errors and warnings about a
    table, which may hold labels where positions are expected.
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
        # For exactly N entries such a tuple would pass the check of shape, and be read transposed.
        raise TypeError(
            f"{name} must have a row for each entry, but is a tuple with an array for each mode, "
            f"as from np.nonzero: use np.column_stack({name})"
        )
    table = columns_of(value)
    if table is None:
        return _checked_positions(name, value, shape)
    if isinstance(value, Mapping):
        table = _aligned_series(name, table)
    columns = _in_mode_order(table, modes.labels.names)
    suspect = None
    if len(columns) == len(shape):
        suspect = _mode_that_looks_labelled(columns, modes)
    suspicion = f"the values of {name} look like the labels of {suspect}, but are read as positions"
    if advice:
        suspicion += f": {advice}"
    try:
        positions = _checked_positions(name, np.column_stack(columns), shape)
    except (TypeError, ValueError) as error:
        if suspect is None and not advice:
            raise
        hint = suspicion if suspect else advice
        raise type(error)(f"{error}; {hint}") from None
    if suspect:
        warn(suspicion, DataWarning)
    return positions


def _aligned_series(
    name: str, table: list[tuple[Any, Any]], dims: Sequence[str] | None = None
) -> list[tuple[Any, Any]]:
    """The columns of a dict, with the rows of each Series in the order of the first Series.

    If `dims` is given, only the columns of those names are considered.
    """
    table = list(table)
    first_index = None
    for n, (key, column) in enumerate(table):
        is_used = dims is None or str(key).strip() in map(str.strip, dims)
        # The `index` of a list is a method, which has no dimensions.
        is_series = np.ndim(getattr(column, "index", 0)) == 1
        if not (is_used and is_series) or len(column) < 2:
            continue
        index = as_coordinates(column.index)
        if first_index is None:
            first_index = index
        if index.shape != first_index.shape or are_same(index, first_index):
            continue
        # Shuffled row numbers may be meant as labels or be left over from sorting.
        is_numbered = any(Labels((None,), (x,)).is_numbered(0) for x in (index, first_index))
        picks = None if is_numbered else reordering(index, first_index)
        if picks is None:
            warn(f"the Series of {name} differ in index, and are matched by position", DataWarning)
        else:
            table[n] = key, column.iloc[picks]
    return table


def _in_mode_order(table: Sequence[tuple[Any, Any]], names: Sequence[str | None]) -> list[Array]:
    """A column for each mode: the one with the mode's name, or else the next of the others."""
    headings = [str(key).strip() for key, _ in table]
    columns = []
    for _, given in table:
        column = np.atleast_1d(as_coordinates(given))
        if column.dtype.kind == "O" and len(column):
            # Nullable integers and categories come as objects.
            column = np.array(column.tolist())
        columns.append(column)
    has_repeats = len(set(headings)) < len(headings) or len(set(names)) < len(names)
    if len(columns) != len(names) or has_repeats:
        return columns

    unnamed = (position for position, heading in enumerate(headings) if heading not in names)
    ordered = []
    for name in names:
        position = headings.index(name) if name in headings else next(unnamed)
        ordered.append(columns[position])
    return ordered


def _mode_that_looks_labelled(columns: Sequence[Array], modes: IndexedModes) -> str | None:
    """The first mode whose column would give other entries if it were read as labels.

    The mode is described for a message. The result is None if any value is not a label of its mode.
    """
    suspect = None
    for mode, column in enumerate(columns):
        if modes.labels.coordinates[mode] is None or column.ndim != 1:
            continue
        values = np.unique(column)
        positions = modes.index(mode).find(values)
        if (positions < 0).any():
            return None
        if suspect is None and not np.array_equal(positions, values):
            suspect = modes.labels.describe(mode)
    return suspect


def _checked_positions(name: str, value: Any, shape: Shape) -> Array:
    """`value` as an n × N array of integers. An error names the first row that is out of range."""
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
        if not len(column):
            continue
        is_whole = indices.dtype.kind != "f" or (column == np.floor(column)).all()
        # The maximum is capped because infinity cannot be converted to an integer.
        if not (is_whole and column.min() >= 0 and int(min(column.max(), 1e30)) < size):
            is_valid = (column >= 0) & (column < size) & (column == np.floor(column))
            row = int(np.argmin(is_valid))
            raise ValueError(
                f"{name} must be whole numbers from 0 to {size - 1} in mode {mode}, but row {row} "
                f"has {column[row]}"
            )
    return indices.astype(np.intp) if indices.dtype.kind == "f" else indices


def indices_at(name: str, value: Any, modes: IndexedModes) -> Array:
    """The n × N positions of the entries that a table gives by label, with a column for each mode.

    A column of length 1 is broadcast. The column of a mode without coordinates holds positions.
    """
    table = columns_of(value)
    if table is None:
        raise TypeError(f"{name} must be a table, or a dict of columns, got {describe(value)}")
    dims = modes.labels.dims
    if dims is None:
        raise ValueError(f"{name} goes by labels, but this model has none: pass indices instead")
    if isinstance(value, Mapping):
        table = _aligned_series(name, table, dims)
    columns = [_column_named(name, table, levels_of(value), dim) for dim in dims]
    lengths = {len(column) for column in columns} - {1}
    if len(lengths) > 1:
        raise ValueError(f"the columns of {name} must have one length, got {sorted(lengths)}")
    positions = [
        _positions_of_labels(name, columns[mode], modes.index(mode), dim)
        for mode, dim in enumerate(dims)
    ]
    return np.column_stack(np.broadcast_arrays(*positions))


def _column_named(name: str, table: Sequence[Any], levels: Sequence[Any], dim: str) -> Array:
    """The labels in the column called `dim`, or else in the level of the index of that name."""
    for part in (table, levels):
        found = [column for key, column in part if str(key).strip() == dim.strip()]
        if not found:
            continue
        column = np.atleast_1d(as_coordinates(found[0]))
        if column.ndim > 1 and isinstance(found[0], list):
            column = objects(found[0])
        if len(found) > 1 or column.ndim > 1:
            raise ValueError(f"{name} has several columns named {dim!r}")
        return column
    known = format_first([repr(key) for key, _ in (*levels, *table)], 20)
    raise ValueError(f"{name} needs a column for each mode, but has no {dim!r}, only {known}")


def _positions_of_labels(name: str, column: Array, index: LabelIndex, dim: str) -> Array:
    """The position of each label of a column. An unknown or ambiguous label is an error."""
    positions = index.find(column)
    if (positions < 0).any():
        # One label of another type can make the search miss valid labels too. The error should name
        # the culprit, so the missed labels are sought one at a time.
        suspects = np.flatnonzero(positions < 0)[:1000]
        row = next((n for n in suspects if index.find(column[n : n + 1])[0] < 0), suspects[0])
        known = ", ".join(map(shown, index.labels[:5]))
        if len(index.labels) > 5:
            known += ", …"
        raise ValueError(
            f"row {row} of {name} has {shown(column[row])} for {dim!r}, which is not among the "
            f"model's labels: {known}"
        )
    is_repeated = index.is_repeated[positions]
    if is_repeated.any():
        raise ValueError(
            f"the model has the label {shown(column[is_repeated.argmax()])} more than once in "
            f"{dim!r}, so {name} cannot find it: pass indices instead"
        )
    return positions
