"""From the inputs of a call to the `Data` that serve it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._inputs.operands import Inputs
from .._storage.lists import open_list
from .._storage.weights import open_weighted
from .data import Data, SolverData, Source
from .dense_data import DenseData
from .list_data import SparseData, read_list


def open_data(inputs: Inputs, model_type: Any = None) -> Source:
    """No entry is read yet.

    With the type of a model, the data are for a few passes, in the type that they share with it.
    """
    values, _, mask, weights = inputs
    if (entries := open_list(values, mask, weights)) is not None:
        if model_type is not None:
            entries = entries.read_as(dtype=np.result_type(entries.dtype, model_type))
        return Source(
            entries.shape, entries.dtype.kind == "c", entries.weighted, partial(read_list, entries)
        )
    tensor, weighted = open_weighted(values, mask, weights)
    if model_type is not None:
        tensor = tensor.read_as(dtype=np.result_type(tensor.dtype, model_type))
    read = partial(DenseData, tensor, weighted, model_type is None)
    return Source(tensor.shape, tensor.dtype.kind == "c", weighted is not None, read)


def as_tensor(data: SolverData) -> Data:
    """The same data, for a caller that needs the entries and so is never given a stand-in."""
    assert isinstance(data, DenseData | SparseData), f"{type(data).__name__} has no entries"
    return data
