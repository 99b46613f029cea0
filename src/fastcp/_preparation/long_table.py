"""Conversion of a long table, with a row for each entry, to a labelled tensor.

As in pandas, the *levels* of a column are its distinct labels, and a row's *code* is the index of
its label among them.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._inputs.coordinates import CATEGORICAL, as_categories, is_categorical, objects, scale_of
from .._inputs.sparse_tensor import SparseTensor
from .._inputs.tables import as_pandas
from .._utils.sizes import check_memory
from .._utils.types import Array, Table
from .._utils.validate import check_flag, describe, format_first, format_shape
from .._utils.warnings import DataWarning, warn

if TYPE_CHECKING:
    import xarray


def from_table(
    table: Table,
    modes: Sequence[Hashable],
    values: Hashable | None = None,
    *,
    sparse: bool = False,
) -> xarray.DataArray | SparseTensor:
    """Make a tensor of a table that has one row for each measurement or event.

    Parameters
    ----------
    table : DataFrame of pandas or polars, or dict of columns
    modes : list of str
        The columns, or levels of the index, that become the modes. A mode's coordinates are the
        column's sorted values, or all its categories in their own order. Spellings that differ
        only in spaces around them are one label, and numbers in text are sorted as numbers.
        Labels that differ only in rounding or notation, such as "300" and "300.0", stay apart,
        with a `DataWarning`.
    values : str, optional
        The column of the measurements. Combinations that the table lacks are then missing, and
        none may occur twice. Without it the rows are counted, and absent combinations are zero.
        The cells may be numbers in text: a blank one is missing, and any other text is an error.
    sparse : bool
        Return a `SparseTensor`.

    Returns
    -------
    xarray.DataArray or SparseTensor
        Fits keep its labels.

    Examples
    --------
    >>> import fastcp, pandas
    >>> table = pandas.DataFrame({"who": ["b", "a", "b"], "day": [1, 2, 1]})
    >>> fastcp.from_table(table, ["who", "day"]).to_numpy()
    array([[0., 1.],
           [2., 0.]])
    """
    check_flag("sparse", sparse)
    table = as_pandas("table", table)
    if isinstance(modes, str) or not np.iterable(modes):
        raise TypeError(f"modes must be a list of the table's columns, got {describe(modes)}")
    modes = list(modes)
    for name in (*modes, values):
        if not isinstance(name, Hashable):
            raise TypeError(f"values and each of modes must name one column, got {describe(name)}")
    are_distinct = len({*modes, values}) == len(modes) + 1
    if len(modes) < 2 or not are_distinct:
        raise ValueError(
            f"modes must be 2 or more different columns, none of them values, got {modes}"
        )
    dims = [str(name) for name in modes]
    if len(set(dims)) < len(modes):
        raise ValueError(f"the names of modes must differ as text too, got {modes}")
    if not len(table):
        raise ValueError("table must have rows, but is empty")

    factorised = [_codes_and_levels(name, _column(table, name)) for name in modes]
    codes, levels = zip(*factorised, strict=True)
    shape = tuple(map(len, levels))
    indices = np.stack(codes, axis=1)
    unlisted: Literal["zero", "missing"]
    if values is None:
        # Each row counts once, and `SparseTensor` adds up the rows of one combination.
        numbers = np.ones(len(table))
        unlisted = "zero"
    else:
        numbers = _numbers(values, _column(table, values))
        _refuse_repeats(indices, modes, levels, values)
        unlisted = "missing"
    labels: Any = {"dims": dims, "coords": dict(zip(dims, levels, strict=True))}
    if sparse:
        return SparseTensor(indices, numbers, shape, unlisted=unlisted, **labels)
    check_memory(f"without sparse=True, a {format_shape(shape)} tensor", 8 * math.prod(shape))
    try:
        import xarray
    except ImportError as error:
        raise ImportError(
            "from_table needs xarray, unless sparse=True: pip install xarray"
        ) from error
    dense = SparseTensor(indices, numbers, shape, unlisted=unlisted).to_tensor()
    for dim, level in zip(dims, levels, strict=True):
        if isinstance(level, np.ndarray) and is_categorical(level):
            labels["coords"][dim] = dim, level.view(level.dtype.str), {CATEGORICAL: 1}
    return xarray.DataArray(dense, name="count" if values is None else values, **labels)


def _column(table: Any, name: Hashable) -> Any:
    """The column or the level of the index with this name. Spaces around a heading are ignored."""
    if name in table.columns:
        column = table[name]
        if column.ndim > 1:
            raise ValueError(f"the table has several columns named {name!r}")
        return column
    if name is not None and name in table.index.names:
        return table.index.get_level_values(name).to_series(index=table.index)
    alike = [key for key in table.columns if str(key).strip() == name]
    if len(alike) == 1:
        return _column(table, alike[0])
    known = [other for other in (*table.index.names, *table.columns) if other is not None]
    raise ValueError(
        f"the table has no column {name!r}, only {format_first(list(map(repr, known)), 20)}"
    )


def _codes_and_levels(name: Hashable, column: Any) -> tuple[Array, Any]:
    """For each row the index of its label, and the distinct labels in the order of the mode."""
    absent = column.isna().to_numpy()
    if column.dtype.kind in "biuf" and not absent.any():
        # Nullable and Arrow columns can hold a NaN that `isna` misses, and their labels would
        # become objects. So the column is converted to a NumPy type, and tested again.
        plain = _numpy_type(column.dtype).newbyteorder("=")
        column = type(column)(column.to_numpy(plain), index=column.index)
        absent = column.isna().to_numpy()
    if absent.any():
        raise ValueError(
            f"column {name!r} is empty in the row {column.index[absent.argmax()]}, which then has "
            f"no place in the tensor: fill it in, or use table.dropna(subset=[{name!r}])"
        )
    if column.dtype.name == "category":
        codes, levels = _merged_spellings(column.cat.codes.to_numpy(), column.cat.categories)
        if levels.dtype.kind in "iuf":
            levels = as_categories(levels.to_numpy())
        return codes, levels
    try:
        codes, levels = _merged_spellings(*column.factorize(sort=True))
    except TypeError:
        # Labels of mixed types keep the order in which they come.
        codes, levels = _merged_spellings(*column.factorize())
    keys = _sort_keys(levels) if levels.dtype.kind in "OU" else None
    if keys is not None:
        order = np.argsort(keys, kind="stable")
        inverse_order = np.argsort(order)
        codes = inverse_order[codes]
        levels = levels[order]
    _warn_of_near_duplicates(name, levels.to_numpy())
    return codes, levels


def _warn_of_near_duplicates(name: Hashable, levels: Array) -> None:
    """Warn of labels such as "300" and "300.0". They may be different IDs, so are not merged."""
    if levels.dtype.kind not in "fO" or len(levels) < 2:
        return
    scale = scale_of(levels)
    if scale is None:
        return
    order = np.argsort(scale, kind="stable")
    gaps = np.diff(scale[order])
    magnitudes = np.abs(scale[order[1:]])
    # Near duplicates agree to single precision, and are far closer than the mean step. Labels from
    # 2**53 up are exempt, since different long IDs can round to one float.
    rounding = 1e-7 * magnitudes
    # A zero that was computed, such as 0.1 + 0.2 - 0.3, has the rounding error of larger labels.
    is_at_zero = np.diff(np.sign(scale[order])) > 0
    rounding[is_at_zero] += 100 * np.finfo(float).eps * np.abs(scale).max()
    max_gaps = np.minimum(rounding, min(1e-3 * gaps.mean(), 0.1))
    is_near_duplicate = (gaps <= max_gaps) & (magnitudes < 2**53)
    if is_near_duplicate.any():
        start = is_near_duplicate.argmax()
        first, second = levels[order[start : start + 2]].tolist()
        warn(
            f"column {name!r} has both {first!r} and {second!r}, which become two slices: round or "
            "convert it if they are the same, or make it a category if they are not",
            DataWarning,
        )


def _merged_spellings(codes: Array, levels: Any) -> tuple[Array, Any]:
    """Merge the labels whose text is the same but for spaces around it, such as 7, "7" and "7 "."""
    import pandas

    if levels.dtype.kind not in "OU":
        return codes, levels
    texts = pandas.Index(
        [str(x).strip() if isinstance(x, str | int) else x for x in levels],
        object,
        tupleize_cols=False,
    )
    if texts.is_unique:
        return codes, levels
    new_codes, merged = texts.factorize()
    return new_codes[codes], merged


def _sort_keys(levels: Any) -> Array | None:
    """Keys that sort labels as numbers if all spell numbers, or else as text. None if mixed."""
    try:
        if any(isinstance(level, str) and "_" in level for level in levels):
            # An ID such as "1_10" is sorted by one number after the other. `float` would read 110.
            return objects([tuple(map(float, str(level).split("_"))) for level in levels])
        return np.array([float(level) for level in levels])
    except (TypeError, ValueError):
        if not all(isinstance(level, str) for level in levels):
            return None
        # Text is sorted again, since stripping its spaces may have changed the order.
        return np.array(list(levels), object)


def _numbers_from_text(name: Hashable, column: Any) -> Array:
    """A column of text as floats. A blank cell is NaN, and any other non-number is an error."""
    codes, texts = column.factorize()
    # Absent cells have the code -1, which selects the extra NaN at the end.
    numbers = np.full(len(texts) + 1, np.nan)
    for code, text in enumerate(texts):
        cell = text
        if isinstance(text, str):
            cell = text.strip() or "nan"
        try:
            numbers[code] = float(cell)
        except (TypeError, ValueError):
            row = column.index[np.argmax(codes == code)]
            raise TypeError(
                f"column {name!r} must hold numbers, but has {text!r} in the row {row}: replace "
                "such cells, or read the file with the right decimal= and na_values="
            ) from None
    return numbers[codes]


def _numbers(name: Hashable, column: Any) -> Array:
    """The column of the measurements as a NumPy array, with NaN for empty cells."""
    if column.dtype.kind not in "biufc":
        return _numbers_from_text(name, column)
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.to_numpy())
    number_type = complex if column.dtype.kind == "c" else float
    return np.asarray(column.to_numpy(number_type, na_value=np.nan))


def _numpy_type(dtype: Any) -> np.dtype[Any]:
    """The NumPy dtype behind a numeric column, be it plain, nullable, Arrow or sparse."""
    if isinstance(dtype, np.dtype):
        return dtype
    return np.dtype(getattr(dtype, "numpy_dtype", dtype.type))


def _refuse_repeats(
    indices: Array, dims: Sequence[Any], levels: Sequence[Any], values: Any
) -> None:
    """Raise an error that names the first combination of labels to occur in several rows."""
    import pandas

    repeated = pandas.DataFrame(indices).duplicated().to_numpy()
    if repeated.any():
        row = indices[repeated.argmax()]
        where = ", ".join(
            f"{dim}={level[i]}" for dim, level, i in zip(dims, levels, row, strict=True)
        )
        raise ValueError(
            f"the table has several rows for {where}. Add a mode that tells them apart, or combine "
            f"them first, as with "
            f"table.groupby({list(dims)})[[{values!r}]].mean()"
        )
