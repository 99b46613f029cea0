"""Matrices that share their columns but not their rows, as PARAFAC2 takes them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence, ValuesView
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array, Shape
from .._utils.validate import check_numeric, format_first
from .._utils.warnings import DataWarning, warn
from .adapt import LISTS, adapt
from .align import Target, place
from .coordinates import as_coordinates
from .export import as_index
from .foreign_sparse import is_sparse, refuse_other_fill
from .labels import Labels, Operand, has_default_names
from .packages import packages_of, required
from .sparse_tensor import SparseTensor
from .stored_slices import stored_slices
from .views import read_whole


class Slices(NamedTuple):
    """`labels` are those of the slices, the rows and the columns. Rows have only a name there."""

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
        """In doubles: CSR, or an array with NaN in its holes. It may be the caller's own."""
        part, shape = self.parts[k], self.parts[k].shape[-2:]
        if isinstance(part, SparseTensor) and part.unlisted == "zero":
            from scipy.sparse import csr_array

            part = csr_array((part.values, tuple(part.indices.T[-2:])), shape)
        if is_sparse(part) and not isinstance(part, SparseTensor):
            listed = part.astype(float, copy=False)
            return listed.toarray() if np.isnan(listed.data).any() else listed
        return np.asarray(np.ma.filled(read_whole(part).astype(float, copy=False), np.nan)).reshape(
            shape
        )

    def taken(self, indices: Array) -> Slices:
        parts, rows = ([own[k] for k in indices] for own in (self.parts, self.rows))
        return Slices(parts, self.labels.taken(0, indices), rows)

    def describe(self, k: int) -> str:
        names = self.labels.coordinates[0]
        return f"slice {k}" + ("" if names is None else f" ({names[k]})")


def adapt_slices(name: str, value: Any, model: Target | None = None) -> Slices:
    """From a list or a dict of matrices, or one array. Columns get the order of a `model`'s."""
    if isinstance(value, Slices):
        return value
    keys = None
    if isinstance(value, dict):
        keys, value = list(value), list(value.values())
    if isinstance(value, Iterator | ValuesView):
        value = list(value)
    elif _is_cell_array(value):
        value = list(value.ravel())
    if not isinstance(value, LISTS):
        return _of_array(name, adapt(name, value), model)
    if not value:
        raise ValueError(f"{name} must hold at least one matrix, but is empty")
    parts = [_matrix(f"slice {k}", item) for k, item in enumerate(value)]
    first = next((part for part in parts if part.labels.dims), None) or parts[0]
    own = Labels.blank(2) if has_default_names(first.labels) else first.labels
    to = Target(
        own.with_coordinates(1, first.labels.coordinates[1]), [None, first.shape[1]], samples=0
    )
    if model is not None:
        to = Target(model.labels.of_axes([1, 2]), model.shape[1:], samples=0)
    matrices, rows, differing = [], [], []
    for k, (values, labels) in enumerate(parts):
        placement = place(
            labels, values.shape, to._replace(labels=to.labels.with_coordinates(0, None))
        )
        if (width := values.shape[placement.axes[1] or 0]) != to.shape[1]:
            raise ValueError(
                f"slice {k} has {width} columns where {'the model' if model else 'another'} has "
                f"{to.shape[1]}: give all slices the same columns, with NaN in those that one lacks"
            )
        matrices.append(placement.of_values(values))
        rows.append((placed := placement.of_labels(labels))._own(0))
        if model is None and to.labels.coordinates[1] is None:
            # The first labels of columns are those that later slices must match.
            to = to._replace(labels=to.labels.with_coordinates(1, placed.coordinates[1]))
        differing += [k] * bool(placement.differing)
    if differing:
        whose = "the model's" if model else "those of the other slices"
        differ = (
            f"the labels of the columns of slice {format_first(differing, 5)} differ from {whose}"
        )
        warn(f"{differ}, and are matched by position", DataWarning)
    labels = to.labels.with_coordinates(0, None).of_axes([None, 0, 1])
    if keys is not None:
        labels = labels.with_coordinates(0, as_coordinates(keys))
    return Slices(matrices, labels, rows)


def _matrix(name: str, item: Any) -> Operand:
    if "anndata" in packages_of(item):
        raise TypeError(f"{name} is an AnnData: pass its matrix, such as .X or .to_df()")
    is_csr = "scipy" in packages_of(item) and is_sparse(item) and item.format == "csr"
    if is_csr and item.ndim == 2 and item.has_canonical_format:
        # It is used as it is, which saves a copy of all the data.
        check_numeric(name, item.dtype, item)
        operand = Operand(item, Labels.blank(2))
    else:
        operand = adapt(name, item)
    if len(operand.shape) != 2:
        raise ValueError(f"{name} must be a matrix, got shape {operand.shape}")
    return _real(name, operand)


def _real(name: str, operand: Operand) -> Operand:
    if refuse_other_fill(name, operand.values).dtype.kind == "c":
        raise TypeError(f"PARAFAC2 is for real data, but {name} is complex")
    return operand


def _of_array(name: str, given: Operand, model: Target | None) -> Slices:
    values, labels = _real(name, given)
    if len(values.shape) == 2 and model is not None:
        return adapt_slices(name, [given], model)
    if len(values.shape) != 3 or not values.shape[0]:
        raise ValueError(
            f"{name} must be a list of matrices, or one array of slices × rows × columns, got "
            f"shape {values.shape}"
        )
    if model is not None:
        placement = place(labels, values.shape, model)
        values, labels = placement.of_values(values), placement.of_labels(labels)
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
    first = values.indices[:, 0]
    own = slice(*first.searchsorted(np.array([k, k + 1], first.dtype)))
    return SparseTensor(
        values.indices[own, 1:], values.values[own], values.shape[1:], unlisted=values.unlisted
    )


def _is_cell_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object and value.squeeze().ndim == 1


def is_ragged(value: Any) -> bool:
    """Whether this is a dict of matrices, or a list of matrices that differ in length."""
    items = list(value.values()) if isinstance(value, dict) else value
    if _is_cell_array(value):
        items = list(value.ravel())
    if not (isinstance(items, LISTS) and items):
        return False
    shapes: list[Shape] = [getattr(item, "shape", ()) for item in items]
    if any(len(shape) != 2 for shape in shapes):
        return False
    return isinstance(value, dict) or len({shape[0] for shape in shapes}) > 1


def slices_like(given: Any, slices: Slices, parts: Sequence[Any]) -> Any:
    """New values for the `slices` that were adapted from `given`, with their keys and labels.

    DataArrays and tables of pandas come back as such.
    """
    items = list(given.values()) if isinstance(given, dict) else given
    first = items[0] if isinstance(items, LISTS) else items
    labelled = []
    for part, rows in zip(parts, slices.rows, strict=True):
        labels = slices.labels.with_coordinates(1, rows).of_axes([1, 2])
        if not isinstance(part, np.ndarray):
            labelled.append(part)
        elif "xarray" in packages_of(first):
            labelled.append(required("xarray", "a DataArray").DataArray(part, **labels.keywords()))
        elif "pandas" in packages_of(first):
            axes = [as_index(labels, axis, size) for axis, size in enumerate(part.shape)]
            labelled.append(required("pandas", "a table").DataFrame(part, *axes))
        else:
            labelled.append(part)
    if isinstance(given, dict):
        return dict(zip(given, labelled, strict=True))
    is_one_matrix = len(getattr(given, "shape", ())) == 2 and not _is_cell_array(given)
    return labelled[0] if is_one_matrix else labelled
