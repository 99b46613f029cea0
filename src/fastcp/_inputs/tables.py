"""Tables of pandas, polars or Arrow, dicts and record arrays, as their named columns.

`name` is always the argument's name, for error messages.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import describe
from .packages import packages_of, required

# The heading under which pandas writes an index without a name to Arrow and Parquet.
_UNNAMED_INDEX = "__index_level_0__"


def is_arrow_table(value: Any) -> bool:
    return "pyarrow" in packages_of(value) and hasattr(value, "column_names")


def with_index_restored(table: Any) -> Any:
    """A pandas DataFrame for an Arrow or polars table that holds a pandas index as a column.

    Anything else is returned as it is.
    """
    if is_arrow_table(table) and table.schema.pandas_metadata:
        required("pandas", "a table that pandas wrote")
        return table.to_pandas()
    is_polars_table = "polars" in packages_of(table) and hasattr(table, "get_columns")
    if is_arrow_table(table) or is_polars_table:
        headings = table.columns if is_polars_table else table.column_names
        if _UNNAMED_INDEX in headings:
            frame = _from_columns("a table", _columns(table) or [])
            return frame.set_index(_UNNAMED_INDEX).rename_axis(None)
    return table


def arrow_values(name: str, table: Any) -> Array:
    """An Arrow table as a matrix, with NaN for its nulls. It needs no pandas."""
    types = required("pyarrow", "an Arrow table").types
    columns = []
    for heading, column in zip(table.column_names, table.columns, strict=True):
        kind = column.type
        if types.is_dictionary(kind):
            kind = kind.value_type
        convertible = (types.is_integer, types.is_boolean, types.is_decimal, types.is_null)
        if not types.is_floating(kind) and not any(test(kind) for test in convertible):
            raise not_numbers(name, heading, column.type)
        if not types.is_floating(column.type):
            column = column.cast(kind).cast("float64", safe=False)
        columns.append(np.asarray(column))
    if not columns:
        return np.empty((table.num_rows, 0))
    return np.column_stack(columns)


def not_numbers(name: str, heading: Any, column_type: Any) -> TypeError:
    """The error to raise for a column that is not numeric."""
    return TypeError(
        f"{name} must hold only numbers, but its column {heading!r} has the type "
        f"{column_type}: convert it or leave it out, or use from_table for a long table"
    )


def columns_of(table: Any) -> list[tuple[Any, Any]] | None:
    """The pairs (heading, column) of a table, a dict or a record array, and otherwise None."""
    return _columns(with_index_restored(table))


def _columns(table: Any) -> list[tuple[Any, Any]] | None:
    packages = packages_of(table)
    # A MultiIndex has `levels`. The class is asked, since a DataFrame may have a column so named.
    if "pandas" in packages and hasattr(type(table), "levels"):
        table = table.to_frame(index=False)
    if "pandas" in packages:
        return list(table.items()) if table.ndim == 2 else None
    if "polars" in packages and hasattr(table, "get_columns"):
        return [(column.name, column) for column in table.get_columns()]
    if is_arrow_table(table):
        return [(name, table.column(name).to_pandas()) for name in table.column_names]
    if isinstance(table, np.ndarray):
        if not table.dtype.names:
            return None
        return [(name, table[name]) for name in table.dtype.names]
    if isinstance(table, Mapping):
        return list(table.items())
    return None


def levels_of(table: Any) -> list[tuple[Any, Any]]:
    """The named levels of a table's index, which can stand in for columns."""
    table = with_index_restored(table)
    if "pandas" not in packages_of(table) or not hasattr(table, "index"):
        return []
    named = (n for n, name in enumerate(table.index.names) if name is not None)
    return [(table.index.names[n], table.index.get_level_values(n)) for n in named]


def as_pandas(name: str, table: Any) -> Any:
    """A table of any library, or a dict of columns, as a pandas DataFrame."""
    table = with_index_restored(table)
    columns = columns_of(table)
    if columns is None:
        raise TypeError(
            f"{name} must be a pandas DataFrame or another table, got {describe(table)}"
        )
    if "pandas" in packages_of(table) and hasattr(table, "columns"):
        return table
    return _from_columns(name, columns)


def _from_columns(name: str, columns: list[tuple[Any, Any]]) -> Any:
    """A pandas DataFrame of the pairs (heading, column), whose columns may be those of polars."""
    pandas = required("pandas", f"reading {name}")

    def converted(column: Any) -> Any:
        if "polars" not in packages_of(column):
            return column
        if type(column.dtype).__name__ == "Enum":
            return pandas.Categorical(column.to_list(), column.dtype.categories.to_list())
        return column.to_numpy() if column.dtype.is_numeric() else column.to_list()

    return pandas.DataFrame({key: converted(column) for key, column in columns})
