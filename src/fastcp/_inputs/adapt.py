"""Conversion of any array that a user passes to plain values and labels.

`_ADAPTERS` has a function for each supported library. Throughout, `name` is the name of the user's
argument, for messages.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._utils.sizes import check_memory
from .._utils.types import Array
from .._utils.validate import as_numbers, check_numeric, format_shape
from .._utils.warnings import DataWarning, warn
from .align import Placement
from .annotated import is_anndata, labels_of_anndata, matrix_of_anndata
from .containers import LISTS, Items, as_array, items_of, refuse_non_array
from .coordinates import as_coordinates, is_sorted, scale_of
from .encoding import (
    ATTRIBUTES,
    FILLS,
    Encoding,
    encoding_of,
    encoding_of_hdf5,
    encoding_of_xarray,
    encoding_of_zarr,
)
from .foreign_sparse import is_sparse, sparse_or_dense_blocks
from .labels import Labels, Operand, unique_or_none
from .packages import packages_of
from .sparse_tensor import SparseTensor
from .stacking import stacked
from .stored import check_still_mapped
from .tables import arrow_values, columns_of, is_arrow_table, not_numbers, with_index_restored
from .views import decoded, decoded_if_needed, read_whole

# In these arguments a missing value becomes 0, which leaves that entry of the data out of the fit.
_ZERO_WHERE_MISSING = ("mask", "entry_weights")


def adapt(name: str, value: Any) -> Operand:
    """Convert an array, table or container of any library to an `Operand`.

    An array on disk or a lazy array is not read, and an array in memory is copied only if its
    values must be converted.
    """
    if type(value) is np.ndarray and value.dtype.kind != "O":
        check_numeric(name, value.dtype, value)
        check_still_mapped(name, value)
        return Operand(value, Labels.blank(value.ndim))
    if isinstance(value, Operand):
        return value
    if is_sparse(value):
        values = sparse_or_dense_blocks(name, value)
        return Operand(values, labels_of_dims_and_coords(value, len(values.shape)))
    items = _items_to_stack(value)
    if items is not None:
        parts = [adapt(items.name_of(name, n), item) for n, item in enumerate(items.values)]
        return stacked(name, items, parts)
    refuse_non_array(name, value)
    adapter = _adapter_of(value) or _from_any
    return adapter(name, value)


def in_memory(name: str, value: Any) -> Operand:
    """`adapt`, with the values read into a dense array. For small inputs, such as a factor."""
    values, labels = adapt(name, value)
    return Operand(read_whole(values), labels)


def labels_of_dims_and_coords(value: Any, order: int) -> Labels:
    """The labels of an object with `dims` and `coords`: a model, DataArray or `SparseTensor`."""
    if not (getattr(value, "dims", None) and hasattr(value, "coords")):
        return Labels.blank(order)
    coordinates: list[Array | None] = []
    for dim in value.dims:
        if dim in value.coords:
            coordinates.append(as_coordinates(value.coords[dim]))
        else:
            coordinates.append(None)
    return Labels(tuple(map(str, value.dims)), tuple(coordinates))


def coordinates_along(value: Any, dim: str | None) -> Array | None:
    """The coordinates of `dim` in a labelled object, or None.

    A single slice of a DataArray has lost the dimension but keeps its label, which is returned as a
    vector of length 1.
    """
    if not (getattr(value, "dims", None) and dim in getattr(value, "coords", ())):
        return None
    return np.atleast_1d(as_coordinates(value.coords[dim]))


def _adapter_of(value: Any) -> Callable[[str, Any], Operand] | None:
    """The adapter for the library of the value's class, or of its nearest base that has one."""
    for package in packages_of(value):
        if package in _ADAPTERS:
            return _ADAPTERS[package]
    return None


def _unlabelled(values: Any) -> Operand:
    return Operand(values, Labels.blank(len(values.shape or ())))


def _from_any(name: str, value: Any) -> Operand:
    """The adapter for nested lists, factored tensors, and any array that supports slicing."""
    values = value
    if hasattr(value, "to_tensor"):
        _check_expansion_fits(name, value)
        values = value.to_tensor()
    supports_slicing = hasattr(values, "shape") and hasattr(values, "__getitem__")
    if supports_slicing and isinstance(getattr(values, "dtype", None), np.dtype):
        check_numeric(name, values.dtype, values)
        check_still_mapped(name, values)
        if any(isinstance(size, float) and math.isnan(size) for size in values.shape or ()):
            raise ValueError(
                f"{name} has chunks of unknown size: call {name}.compute_chunk_sizes()"
            )
    else:
        values = as_array(name, values)
    return Operand(values, labels_of_dims_and_coords(value, len(values.shape or ())))


def _check_expansion_fits(name: str, model: Any) -> None:
    """Refuse a tensor in CP, Tucker or another factored form whose dense form would not fit."""
    shape = tuple(getattr(model, "shape", ()))
    if shape and isinstance(shape[0], tuple):
        # TensorLy's PARAFAC2 has a shape for each slice, and pads the slices to the longest.
        shape = (len(shape), *map(max, zip(*shape, strict=True)))
    factors = getattr(model, "factors", None) or ()
    item_size = max((getattr(factor, "itemsize", 8) for factor in factors), default=8)
    check_memory(
        f"{name} is a {type(model).__name__} in factored form, but only its entries can be used, "
        f"and expanding it to {format_shape(shape)} entries",
        item_size * math.prod(map(int, shape)),
    )


def _from_xarray(name: str, array: Any) -> Operand:
    """The adapter for a DataArray or a Variable. Its fill values become missing entries."""
    variable = getattr(array, "variable", array)
    # Asking for the data of a lazily opened file would load it whole.
    is_lazy = not getattr(variable, "_in_memory", True) and variable.chunks is None
    if is_lazy and not is_sparse(getattr(variable, "_data", None)):
        check_numeric(name, variable.dtype, variable)
        values = variable
    else:
        values = adapt(name, variable.data).values
    if not isinstance(values, SparseTensor):
        values = decoded_if_needed(values, _for_argument(name, encoding_of_xarray(variable)))
        if name not in _ZERO_WHERE_MISSING and _has_fill_of_zero(variable):
            advice = "if they are data, remove that attribute"
            warn(
                f"the zeros of {name} count as missing, since its fill value is 0: {advice}",
                DataWarning,
            )
    coordinates = labels_of_dims_and_coords(array, array.ndim).coordinates
    return Operand(values, Labels(tuple(map(str, array.dims)), coordinates))


def _has_fill_of_zero(variable: Any) -> bool:
    return any(np.any(variable.attrs.get(attribute) == 0) for attribute in FILLS)


def _from_pandas(name: str, table: Any) -> Operand:
    """The adapter for a DataFrame or a Series, and for pandas' indexes and extension arrays."""
    if not hasattr(table, "axes"):
        return _unlabelled(as_numbers(name, table))
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    values = table.to_numpy()
    if values.dtype.kind == "O" and all(dtype.kind in "biuf" for dtype in dtypes):
        # Nullable columns give objects, with NA for a missing value.
        values = table.to_numpy(float, na_value=np.nan)
    # An array of objects may come from columns of dates (M), durations (m) or objects (O).
    refused_kinds = "MmO" if values.dtype.kind == "O" else ""
    return _table_operand(name, table, values, refused_kinds)


def _from_polars(name: str, table: Any) -> Operand:
    restored = with_index_restored(table)
    if restored is not table:
        return _from_pandas(name, restored)
    values = np.asarray(table)
    # polars converts dates to numbers if other columns are numeric, so dates are always looked for.
    refused_kinds = "MmOU" if values.dtype.kind in "OU" else "Mm"
    return _table_operand(name, table, values, refused_kinds)


def _from_arrow(name: str, table: Any) -> Operand:
    restored = with_index_restored(table)
    if restored is not table:
        return _from_pandas(name, restored)
    if not is_arrow_table(table):
        return _from_any(name, table)
    return _table_operand(name, table, arrow_values(name, table), "")


def _from_anndata(name: str, data: Any) -> Operand:
    if not is_anndata(data):
        # The matrix of a view is an array of a class that AnnData defines.
        return _from_any(name, data)
    return Operand(adapt(name, matrix_of_anndata(name, data)).values, labels_of_anndata(data))


def _table_operand(name: str, table: Any, values: Array, refused_kinds: str) -> Operand:
    """The `values` of a table with its labels.

    A column whose `dtype.kind` is among `refused_kinds` is named in an error.
    """
    if refused_kinds:
        for heading, column in columns_of(table) or ():
            if np.asarray(column).dtype.kind in refused_kinds:
                raise not_numbers(name, heading, column.dtype)
    check_numeric(name, values.dtype, table)
    labels = labels_of_table(table, values.ndim)
    if values.ndim == 2:
        _warn_of_labels_among_values(name, values, labels)
    return Operand(values, labels)


def _warn_of_labels_among_values(name: str, values: Array, labels: Labels) -> None:
    """Warn of a sorted column with a name, where all other headings are numbers or dates.

    A CSV file has the labels of its rows in the first column, and a Parquet file in the last.
    """
    rows, headings = labels.coordinates
    has_row_labels = rows is not None and not labels.is_numbered(0)
    if headings is None or min(values.shape) < 3 or has_row_labels:
        return
    for end, column in (("first", 0), ("last", -1)):
        has_name = scale_of(headings[[column]]) is None
        if not has_name:
            continue
        are_others_numeric = scale_of(np.delete(headings, column)) is not None
        if not are_others_numeric:
            continue
        if is_sorted(values[:, column].real.astype(float)):
            warn(
                f"the {end} column of {name}, {str(headings[column])!r}, looks like the labels of "
                "its rows, but is read as data: leave it out, or make it the index of a table of "
                "pandas, as read_csv(index_col=0) and set_index do",
                DataWarning,
            )


def labels_of_table(table: Any, order: int) -> Labels:
    """The labels of a table or a Series: its index and headings. Other objects get blank labels."""
    packages = packages_of(table)
    blank = Labels.blank(order)
    if "pandas" in packages and hasattr(table, "axes"):
        names = [None if axis.name is None else str(axis.name) for axis in table.axes]
        return Labels(unique_or_none(names), tuple(map(as_coordinates, table.axes)))
    columns = []
    if "pyarrow" in packages:
        columns = list(getattr(table, "column_names", ()))
    elif "polars" in packages:
        columns = list(getattr(table, "columns", ()))
    # polars makes up such headings for a table that has none.
    if columns == [f"column_{n}" for n in range(len(columns))]:
        return blank
    return blank.with_coordinates(1, np.array(columns))


def _from_h5py(name: str, dataset: Any) -> Operand:
    if not hasattr(dataset, "id"):
        return _from_any(name, dataset)
    if not dataset.id.valid:
        raise ValueError(f"{name} is a dataset of a closed HDF5 file: keep the file open")
    values = _from_any(name, dataset).values
    return _unlabelled(_decoded(name, values, encoding_of_hdf5(dataset)))


def _from_zarr(name: str, array: Any) -> Operand:
    values = _from_any(name, array).values
    return _unlabelled(_decoded(name, values, encoding_of_zarr(array)))


def _from_h5netcdf(name: str, variable: Any) -> Operand:
    values = _from_any(name, variable).values
    return _unlabelled(_decoded(name, values, encoding_of(variable.attrs, variable.dtype)))


def _decoded(name: str, values: Any, encoding: Encoding | None) -> Any:
    return decoded(values, _for_argument(name, encoding))


def _for_argument(name: str, encoding: Encoding | None) -> Encoding | None:
    """The `encoding`, changed in place for a mask or weights so that missing values become 0."""
    if encoding is not None and name in _ZERO_WHERE_MISSING:
        encoding.hole = 0.0
    return encoding


def _from_pyttb(name: str, tensor: Any) -> Operand:
    if not hasattr(tensor, "data"):
        _check_expansion_fits(name, tensor)
        tensor = tensor.full()
    return adapt(name, tensor.data)


def _from_torch(name: str, tensor: Any) -> Operand:
    tensor = tensor.detach().cpu()
    if tensor.is_sparse:
        tensor = tensor.coalesce()
        indices = _from_torch(name, tensor.indices()).values
        values = _from_torch(name, tensor.values()).values
        return _unlabelled(SparseTensor(indices.T, values, tuple(tensor.shape)))
    if tensor.is_floating_point() and tensor.element_size() < 4:
        # Narrow floats become float32, since NumPy has no type for bfloat16 or the 8-bit ones.
        tensor = tensor.float()
    return _unlabelled(tensor.resolve_conj().numpy())


def _from_jax(name: str, array: Any) -> Operand:
    return _unlabelled(as_numbers(name, array))


_ADAPTERS: dict[str, Callable[[str, Any], Operand]] = {
    "xarray": _from_xarray,
    "pandas": _from_pandas,
    "polars": _from_polars,
    "pyarrow": _from_arrow,
    "anndata": _from_anndata,
    "h5py": _from_h5py,
    "h5netcdf": _from_h5netcdf,
    "zarr": _from_zarr,
    "pyttb": _from_pyttb,
    "torch": _from_torch,
    "jax": _from_jax,
    "jaxlib": _from_jax,
}


def _items_to_stack(value: Any) -> Items | None:
    """The items of a container that NumPy's own conversion would refuse, or strip of labels."""
    if isinstance(value, LISTS) and not _holds_foreign(value):
        return None
    return items_of(value)


def _holds_foreign(items: Sequence[Any]) -> bool:
    """Whether a nested list holds a sparse matrix, a dict, or an array that needs an adapter."""
    if len(items) and isinstance(items[0], LISTS) and _holds_foreign(items[0]):
        return True
    one_of_each_type = {type(item): item for item in items}.values()
    return any(_adapter_of(x) or is_sparse(x) or isinstance(x, dict) for x in one_of_each_type)


def is_plain(value: Any) -> bool:
    """Whether NumPy or SciPy can convert the value, losing nothing but the labels of a table."""
    if _items_to_stack(value) is not None:
        return False
    if isinstance(value, LISTS):
        return True
    if isinstance(value, np.ndarray):
        return not isinstance(value, np.ma.MaskedArray)
    if not {"pandas", "polars", "pyarrow", "scipy"}.isdisjoint(packages_of(value)):
        return True
    is_special = _adapter_of(value) or is_sparse(value) or hasattr(value, "chunks")
    return not is_special and len(getattr(value, "shape", ())) <= 2


def keeps_labels(given: Any) -> bool:
    """Whether new values for `given` can be returned with its labels, in its own type."""
    return "xarray" in packages_of(given) or isinstance(given, SparseTensor)


def labelled_like(given: Any, values: Array, placement: Placement) -> Any:
    """`values` as a DataArray with the labels of `given`, or unchanged if that is not a DataArray.

    The `placement` is the rearrangement of `given` from which the values were computed.
    """
    if "xarray" not in packages_of(given):
        return values
    given = given.isel({given.dims[axis]: indices for axis, indices in placement.picks.items()})
    axes = [axis for axis in placement.axes if axis is not None]
    if axes != sorted(axes):
        given = given.transpose(*(given.dims[axis] for axis in axes))
    result = given.copy(data=values)
    # Written with the old packing or range, the new values would be rounded or marked as missing.
    result.attrs = {key: value for key, value in result.attrs.items() if key not in ATTRIBUTES}
    result.encoding = {}
    return result
