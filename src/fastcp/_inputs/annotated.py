"""AnnData, the annotated matrix of single-cell analysis: its matrix `X` and its labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.types import Array
from .coordinates import as_coordinates, reordering
from .labels import Labels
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
    if names[0] == names[1]:
        names = [None, None]
    return Labels(tuple(names), tuple(map(_coordinates, indexes)))


def _coordinates(index: Any) -> Array | None:
    """None for the "0", "1", "2", … that AnnData gives to an axis without labels."""
    is_numbered = all(label == str(place) for place, label in enumerate(index))
    return None if is_numbered else as_coordinates(index)


def anndata_like(original: Any, values: Any, columns: Array | None) -> Any:
    """An AnnData of new values, with the `obs` and `var` of the original. `columns` order it."""
    variables = original.var
    own = _coordinates(original.var_names)
    if columns is not None and own is not None:
        picks = reordering(own, columns)
        variables = variables.iloc[np.arange(len(own)) if picks is None else picks]
    anndata = required("anndata", "an AnnData")
    return anndata.AnnData(values, obs=original.obs.copy(), var=variables.copy())
