"""Conversion of results and their labels to objects of pandas, xarray and TensorLy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.types import Array
from .coordinates import CATEGORICAL, is_categorical
from .labels import Labels
from .packages import required


def as_index(labels: Labels, mode: int, size: int) -> Any:
    """The labels of a mode as a pandas Index, which counts from 0 if the mode has none."""
    pandas = required("pandas", "a table")
    name = labels.names[mode]
    values = labels.coordinates[mode]
    if values is None:
        return pandas.RangeIndex(size, name=name)
    if is_categorical(values):
        return pandas.CategoricalIndex(values.tolist(), name=name)
    if values.dtype.kind == "O":
        return pandas.Index(values.tolist(), name=name, tupleize_cols=False)
    # A pandas Index supports neither half precision nor a foreign byte order.
    dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.promote_types(dtype, np.float32)
    return pandas.Index(values.astype(dtype), name=name, tupleize_cols=False)


def as_coordinate(dim: str, labels: Labels, mode: int) -> tuple[Any, ...]:
    """The labels of a mode as a coordinate for xarray.

    Categories become plain numbers with an attribute, since xarray cannot write a categorical index
    to a file.
    """
    values = labels.coordinates[mode]
    assert values is not None
    if is_categorical(values):
        return dim, values.view(values.dtype.str).copy(), {CATEGORICAL: 1}
    return dim, as_index(labels, mode, len(values))


def as_frame(columns: Mapping[str, Any], index: Any = None, name: str | None = None) -> Any:
    """A DataFrame of these columns. If a `name` is given, `index` becomes an Index of that name."""
    pandas = required("pandas", "a table")
    if name is not None:
        index = pandas.Index(index, name=name)
    return pandas.DataFrame(dict(columns), index)


def factor_frame(factor: Array, index: Any) -> Any:
    """A copy of an I × R factor as a DataFrame with a column for each component."""
    pandas = required("pandas", "a table")
    columns = pandas.RangeIndex(factor.shape[1], name="component")
    return pandas.DataFrame(np.array(factor), index, columns)


def as_cp_tensor(weights: Array, factors: Sequence[Array]) -> Any:
    """A `CPTensor` in TensorLy's current back end.

    The weights and the factors get one dtype, since some back ends do not promote types.
    """
    tensorly = required("tensorly", "to_tensorly")
    dtype = np.result_type(weights, *factors)
    # Some back ends share memory with the array that they are given, so they are given copies.
    weights, *factors = (tensorly.tensor(np.array(part, dtype)) for part in (weights, *factors))
    return tensorly.cp_tensor.CPTensor((weights, factors))


def label_text(labels: Labels, mode: int, index: int) -> str:
    """One label as a person would write it, or the index if there is none."""
    values = labels.coordinates[mode]
    if values is None:
        return str(index)
    if values.dtype.kind == "M":
        return str(np.datetime_as_string(values[index], "auto")).replace("T", " ")
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] not in ("Y", "M"):
        return str(values[index].astype("m8[us]").item())
    if values.dtype.kind == "f":
        digits = 7 if values.itemsize < 8 else 10
        return f"{values[index]:.{digits}g}"
    if values.dtype.kind == "S":
        return values[index].decode("latin-1")
    return str(values[index])
