"""Opening the inputs of a call as a `Source`, which reads them into dense or sparse `Data`."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._inputs.encoding import MIN_FLOAT_FILL
from .._inputs.operands import Inputs
from .._inputs.views import without_default_fills
from .._storage.lists import open_list
from .._storage.weights import open_weighted
from .data import Data, SolverData, Source
from .dense_data import DenseData
from .list_data import SparseData, read_list


def open_data(inputs: Inputs, model_type: Any = None) -> Source:
    """The `Source` for the data with their mask and weights. The data are not surveyed yet.

    Without `model_type` the data are prepared for the many passes of a fit. With it they serve a
    few passes against a model of that type, and are read in the common type of the two.
    """
    values, _, mask, weights = inputs
    entries = open_list(values, mask, weights)
    if entries is not None:
        if model_type is not None:
            entries = entries.read_as(dtype=np.result_type(entries.dtype, model_type))
        is_complex = entries.dtype.kind == "c"
        return Source(entries.shape, is_complex, entries.weighted, partial(read_list, entries))
    source = _open_dense(values, mask, weights, model_type)

    def read() -> Data:
        data = source.read()
        # The norm tells for free whether NetCDF's default fill can be among the entries.
        if not data.norm or data.log_norm < math.log(MIN_FLOAT_FILL):
            return data
        decoded = without_default_fills(values)
        return data if decoded is values else _open_dense(decoded, mask, weights, model_type).read()

    return source._replace(read=read)


def _open_dense(values: Any, mask: Any, weights: Any, model_type: Any) -> Source:
    tensor, weighted = open_weighted(values, mask, weights)
    if model_type is not None:
        tensor = tensor.read_as(dtype=np.result_type(tensor.dtype, model_type))
    is_complex = tensor.dtype.kind == "c"
    read = partial(DenseData, tensor, weighted, many_passes=model_type is None)
    return Source(tensor.shape, is_complex, weighted is not None, read)


def as_tensor(data: SolverData) -> Data:
    """`data` with the type `Data`, for a caller that needs the entries.

    The caller must know that they are a dense or sparse tensor, and no stand-in such as
    `CompressedData`.
    """
    assert isinstance(data, DenseData | SparseData), f"{type(data).__name__} has no entries"
    return data
