"""AnnData, the annotated matrix of single-cell analysis: its matrix `X` and its labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.types import Array
from .coordinates import as_coordinates, reordering
from .labels import Labels, unique_or_none
from .packages import packages_of, required


def is_anndata(value: Any) -> bool:
    return "anndata" in packages_of(value) and hasattr(value, "obs_names")


def matrix_of_anndata(name: str, data: Any) -> Any:
    """`X`, dense or sparse. A sparse matrix that is backed by a file is read."""
    matrix = data.X
    if matrix is None:
        raise ValueError(
            f"{name} is an AnnData without a matrix .X: pass one of its layers, as from "
            ".to_df(layer=…)"
        )
    return matrix.to_memory() if hasattr(matrix, "to_memory") else matrix


def labels_of_anndata(data: Any) -> Labels:
    """The names of the observations and of the variables."""
    indexes = (data.obs_names, data.var_names)
    names = [None if index.name is None else str(index.name) for index in indexes]
    return Labels(unique_or_none(names), tuple(map(_coordinates, indexes)))


def _coordinates(index: Any) -> Array | None:
    """The labels of an axis, or None for the "0", "1", "2", … that AnnData gives by default."""
    is_numbered = all(label == str(position) for position, label in enumerate(index))
    return None if is_numbered else as_coordinates(index)


def anndata_like(original: Any, values: Any, columns: Array | None) -> Any:
    """An AnnData of new `values`, with the `obs` and `var` of the original.

    `columns` are the labels of the columns of `values`, and `var` is put in their order.
    """
    variables = original.var
    original_columns = _coordinates(original.var_names)
    if columns is not None and original_columns is not None:
        picks = reordering(original_columns, columns)
        if picks is None:
            picks = np.arange(len(original_columns))
        variables = variables.iloc[picks]
    anndata = required("anndata", "an AnnData")
    return anndata.AnnData(values, obs=original.obs.copy(), var=variables.copy())
