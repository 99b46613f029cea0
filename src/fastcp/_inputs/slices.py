"""Matrices that share their columns but not their rows, as PARAFAC2 takes them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array, Shape
from .._utils.validate import check_numeric, format_first
from .._utils.warnings import DataWarning, warn
from .adapt import adapt
from .align import Target, place
from .annotated import anndata_like, is_anndata, labels_of_anndata, matrix_of_anndata
from .containers import Items, is_dict, items_of
from .encoding import is_default_fill
from .export import as_index
from .foreign_sparse import as_sparse, is_sparse, refuse_other_fill
from .labels import Labels, Operand, has_default_names
from .packages import packages_of, required
from .sparse_tensor import SparseTensor
from .stacking import describe_difference
from .stored_slices import stored_slices
from .tables import with_index_restored
from .views import read_whole


class Slices(NamedTuple):
    """K matrices with the same columns, which are read one at a time.

    `labels` has three axes: the slices, the rows and the columns. Each slice has its own
    coordinates of the rows, which are in `rows`, so `labels` has only a name for that axis.
    """

    parts: Sequence[Any]
    labels: Labels
    rows: Sequence[Array | None]

    @property
    def lengths(self) -> list[int]:
        return [part.shape[-2] for part in self.parts]

    def length_of(self, k: int) -> int:
        return int(self.parts[k].shape[-2])

    @property
    def width(self) -> int:
        return int(self.parts[0].shape[-1])

    def read(self, k: int) -> Any:
        """Slice `k` in double precision, as a CSR matrix or as an array with NaN where missing.

        The result may share memory with the user's data, and must not be changed.
        """
        part = self.parts[k]
        shape = part.shape[-2:]
        if isinstance(part, SparseTensor) and part.unlisted == "zero":
            from scipy.sparse import csr_array

            part = csr_array((part.values, tuple(part.indices.T[-2:])), shape)
        if is_sparse(part) and not isinstance(part, SparseTensor):
            listed = part.astype(float, copy=False)
            # A CSR matrix cannot have missing entries, so one that lists NaN is made dense.
            if np.isnan(listed.data).any():
                return listed.toarray()
            return listed
        dense = read_whole(part).astype(float, copy=False)
        values = np.asarray(np.ma.filled(dense, np.nan))
        is_fill = is_default_fill(values)
        if is_fill.any():
            values = np.where(is_fill, np.nan, values)
        return values.reshape(shape)

    def taken(self, indices: Array) -> Slices:
        parts = [self.parts[k] for k in indices]
        rows = [self.rows[k] for k in indices]
        return Slices(parts, self.labels.taken(0, indices), rows)

    def describe(self, k: int) -> str:
        return _slice_name(k, self.labels.coordinates[0])


def adapt_slices(name: str, value: Any, model: Target | None = None) -> Slices:
    """Convert a list or a dict of matrices, or one array of order 3, to `Slices`.

    The columns of every slice are put in the order of the `model`'s, if there is one, and otherwise
    in that of the first labelled slice.
    """
    if isinstance(value, Slices):
        return value
    if isinstance(value, Iterator):
        value = list(value)
    if is_anndata(value) and model is None:
        raise ValueError(
            f"{name} must be a list or a dict of matrices, but is one AnnData: split it by sample, "
            "as in {key: data[rows] for key, rows in data.obs.groupby('sample').indices.items()}"
        )
    items = _slice_items(value)
    if items is None:
        return _slices_of_array(name, adapt(name, value), model)
    if not items.values:
        raise ValueError(f"{name} must hold at least one matrix, but is empty")
    slice_names = [_slice_name(k, items.keys) for k in range(len(items.values))]
    parts = list(map(_matrix, slice_names, items.values))
    return _slices_of_matrices(parts, slice_names, items, model)


def _slices_of_matrices(
    parts: Sequence[Operand], slice_names: Sequence[str], items: Items, model: Target | None
) -> Slices:
    """Align the columns of the matrices `parts`, which are the adapted `items`."""
    to = _target_of_matrices(parts, model)
    matrices = []
    rows = []
    differing = []
    for k, (values, labels) in enumerate(parts):
        with_any_rows = to._replace(labels=to.labels.with_coordinates(0, None))
        placement = place(labels, values.shape, with_any_rows)
        placed = placement.of_labels(labels)
        width = values.shape[placement.axes[1] or 0]
        if width != to.shape[1]:
            difference = describe_difference(placed, to.labels, 1)
            other = "the model" if model else "another"
            raise ValueError(
                f"{slice_names[k]} has {width} columns where {other} "
                f"has {to.shape[1]}{difference}: give all slices the same columns, with NaN in "
                "those that one lacks"
            )
        if is_sparse(values) and (placement.picks or placement.axes != (0, 1)):
            # A CSR matrix that must be rearranged is converted, since `views` cannot handle it.
            values = as_sparse(slice_names[k], values)
        matrices.append(placement.of_values(values))
        rows.append(placed._own(0))
        if model is None and to.labels.coordinates[1] is None:
            # The first labels of columns are those that later slices must match.
            to = to._replace(labels=to.labels.with_coordinates(1, placed.coordinates[1]))
        if placement.differing:
            differing.append(slice_names[k] + describe_difference(placed, to.labels, 1))
    if differing:
        whose = "the model's" if model else "those of the other slices"
        differ = f"the labels of the columns of {format_first(differing, 3)} differ from {whose}"
        warn(f"{differ}, and are matched by position", DataWarning)
    labels = to.labels.with_coordinates(0, None).of_axes([None, 0, 1])
    labels = labels.with_coordinates(0, items.coordinates)
    return Slices(matrices, labels, rows)


def _target_of_matrices(parts: Sequence[Operand], model: Target | None) -> Target:
    """What each matrix is aligned to: any rows, and the columns of the model or of a slice."""
    if model is not None:
        return Target(model.labels.of_axes([1, 2]), model.shape[1:], samples=0)
    first = next((part for part in parts if part.labels.dims), parts[0])
    labels = first.labels
    if has_default_names(labels):
        # Made-up names must not decide how the axes of other slices are matched.
        labels = Labels.blank(2).with_coordinates(1, labels.coordinates[1])
    return Target(labels, [None, first.shape[1]], samples=0)


def _slice_items(value: Any) -> Items | None:
    """Like `items_of`, except that every dict counts, even one whose values are nested lists."""
    if is_dict(value):
        return Items(list(value.values()), list(value))
    return items_of(value)


def _slice_name(k: int, keys: Sequence[Any] | Array | None) -> str:
    return f"slice {k}" if keys is None else f"slice {k} ({keys[k]})"


def _matrix(name: str, item: Any) -> Operand:
    """Adapt one slice, which must be a real matrix."""
    matrix = matrix_of_anndata(name, item) if is_anndata(item) else item
    is_csr = "scipy" in packages_of(matrix) and is_sparse(matrix) and matrix.format == "csr"
    if is_csr and matrix.ndim == 2 and matrix.has_canonical_format:
        # A canonical CSR matrix is used as it is, which saves a copy of all the data.
        check_numeric(name, matrix.dtype, matrix)
        operand = Operand(matrix, Labels.blank(2))
    else:
        operand = adapt(name, matrix)
    if is_anndata(item):
        operand = Operand(operand.values, labels_of_anndata(item))
    if len(operand.shape) != 2:
        raise ValueError(f"{name} must be a matrix, got shape {operand.shape}")
    return _checked_real(name, operand)


def _checked_real(name: str, operand: Operand) -> Operand:
    if refuse_other_fill(name, operand.values).dtype.kind == "c":
        raise TypeError(f"PARAFAC2 is for real data, but {name} is complex")
    return operand


def _slices_of_array(name: str, given: Operand, model: Target | None) -> Slices:
    """The slices along the first mode of an array. With a `model`, a matrix is one slice."""
    values, labels = _checked_real(name, given)
    if len(values.shape) == 2 and model is not None:
        return adapt_slices(name, [given], model)
    if len(values.shape) != 3 or not values.shape[0]:
        raise ValueError(
            f"{name} must be a list of matrices, or one array of slices × rows × columns, got "
            f"shape {values.shape}"
        )
    if model is not None:
        placement = place(labels, values.shape, model)
        values = placement.of_values(values)
        labels = placement.of_labels(labels)
        if values.shape[2] != model.shape[2]:
            raise ValueError(f"{name} must have {model.shape[2]} columns, got {values.shape[2]}")
        placement.warn(model.labels, "the model's")
    parts = _each_slice(values)
    return Slices(parts, labels.with_coordinates(1, None), [labels.coordinates[1]] * len(parts))


def _each_slice(values: Any) -> list[Any]:
    if isinstance(values, SparseTensor):
        return [_sparse_slice(values, k) for k in range(values.shape[0])]
    if isinstance(values, np.ndarray):
        return list(values)
    return stored_slices(values)


def _sparse_slice(values: SparseTensor, k: int) -> SparseTensor:
    # The entries are sorted by index, so those of one slice are found by bisection.
    first_indices = values.indices[:, 0]
    entries = slice(*first_indices.searchsorted(np.array([k, k + 1], first_indices.dtype)))
    indices = values.indices[entries, 1:]
    return SparseTensor(indices, values.values[entries], values.shape[1:], unlisted=values.unlisted)


def is_ragged(value: Any) -> bool:
    """Whether this is a dict of matrices, or a list of matrices that differ in length."""
    items = items_of(value)
    if items is None or not items.values:
        return False
    shapes: list[Shape] = [getattr(item, "shape", ()) for item in items.values]
    if any(len(shape) != 2 for shape in shapes):
        return False
    return items.keys is not None or len({shape[0] for shape in shapes}) > 1


def slices_like(given: Any, slices: Slices, parts: Sequence[Any]) -> Any:
    """New values for the `slices` that were adapted from `given`, with their keys and labels.

    DataArrays, tables of pandas and AnnData come back as such.
    """
    items = _slice_items(given)
    originals = [given] * len(parts) if items is None else items.values
    labelled = []
    for original, part, rows in zip(originals, parts, slices.rows, strict=True):
        labels = slices.labels.with_coordinates(1, rows).of_axes([1, 2])
        labelled.append(_matrix_like(original, part, labels))
    if items is None:
        is_one_matrix = len(getattr(given, "shape", ())) == 2
        return labelled[0] if is_one_matrix else labelled
    if items.keys is None:
        return labelled
    return dict(zip(items.keys, labelled, strict=True))


def _matrix_like(original: Any, values: Any, labels: Labels) -> Any:
    """One slice's new `values` with these labels, in the type of the `original` if possible."""
    if is_anndata(original):
        return anndata_like(original, values, labels.coordinates[1])
    if not isinstance(values, np.ndarray):
        return values
    if "xarray" in packages_of(original):
        return required("xarray", "a DataArray").DataArray(values, **labels.keywords())
    if "pandas" in packages_of(with_index_restored(original)):
        axes = [as_index(labels, axis, size) for axis, size in enumerate(values.shape)]
        return required("pandas", "a table").DataFrame(values, *axes, copy=False)
    return values
