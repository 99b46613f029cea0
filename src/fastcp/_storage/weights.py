"""A tensor that is read along with the weights of its entries."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs.packages import is_dask
from .._inputs.stored import file_mapping
from .._utils.types import Array, Box, Shape
from .opening import by_slices, dense_sources, open_tensor
from .reading import as_boolean
from .tensor import Tensor


def open_weighted(values: Any, mask: Any, weights: Any) -> tuple[Tensor, Tensor | None]:
    """Two tensors over the same values: one without the weights, and one with them.

    The first has holes wherever the mask is False or the weight is zero. The second carries the
    weights in place of a mask. It is None if there are no weights, or if they are booleans and so
    only a mask.
    """
    if weights is None:
        return open_tensor(values, mask), None
    source, mask = dense_sources(values, mask)
    weights = by_slices(weights)
    weights_in_memory = _is_in_memory(weights)
    if weights_in_memory and not weights.any():
        raise ValueError("entry_weights are all zero, which leaves no observed entry")

    # `full_weights` has the shape of the data, and is zero wherever they are masked.
    if is_dask(source):
        full_weights = _full_weights_on_dask(source, mask, weights)
        observed = full_weights != 0
    elif np.ma.is_masked(source) or _is_in_memory(source):
        full_weights = _full_weights_in_memory(source, mask, np.asarray(weights))
        observed = full_weights != 0
        source = np.asarray(source)
    else:
        full_weights = _SlicedWeights(weights, mask, source.shape, float)
        observed = _SlicedWeights(weights, mask, source.shape, bool)
    if weights_in_memory and mask is None and weights.all() and not np.ma.is_masked(values):
        # No entry is missing, and passes are faster without a mask.
        observed = None

    tensor = open_tensor(source, observed)
    if weights.dtype == np.bool_:
        return tensor, None
    return tensor, open_tensor(source, full_weights, weighted=True).read_as(weighted=True)


def _is_in_memory(array: Any) -> bool:
    return isinstance(array, np.ndarray) and file_mapping(array) is None


def _full_weights_in_memory(source: Array, mask: Any, weights: Array) -> Array:
    """The weights with the shape of the data, and zero wherever those are masked."""
    if np.ma.is_masked(source):
        weights = np.where(np.ma.getmaskarray(source), 0, weights)
    if mask is not None:
        weights = np.where(as_boolean(np.asarray(mask)), weights, 0)
    return np.broadcast_to(weights, source.shape)


def _full_weights_on_dask(source: Any, mask: Any, weights: Any) -> Any:
    """The weights as a Dask array with the chunks of the data, and zero under the mask."""
    import dask.array

    def lazy(array: Any) -> Any:
        # An axis of length 1 is one chunk, which is broadcast later.
        axes = zip(source.chunks, array.shape, strict=True)
        chunks = tuple(chunk_sizes if length > 1 else (1,) for chunk_sizes, length in axes)
        if is_dask(array):
            return array.rechunk(chunks)
        return dask.array.from_array(array, chunks=chunks, name=False)

    whole = dask.array.broadcast_to(lazy(weights), source.shape, source.chunks)
    if mask is None:
        return whole
    observed = lazy(mask).map_blocks(as_boolean, dtype=bool)
    return dask.array.where(observed, whole, 0)


class _SlicedWeights:
    """An array of the data's shape that reads the weights slice by slice, as zero under the mask.

    With `dtype` bool it gives the flags of the observed entries.
    """

    def __init__(self, weights: Any, mask: Any, shape: Shape, dtype: type) -> None:
        self._weights = weights
        self._mask = mask
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)

    def __getitem__(self, box: Box) -> Array:
        # An axis of the weights that has length 1 is read whole, and broadcast.
        axes = zip(box, self._weights.shape, strict=True)
        weights_box = tuple(span if length > 1 else slice(None) for span, length in axes)
        part = np.asarray(np.ma.filled(self._weights[weights_box], 0), self.dtype)
        if self._mask is None:
            return np.broadcast_to(part, [cut.stop - cut.start for cut in box])
        observed = as_boolean(np.asarray(np.ma.filled(self._mask[box], 0)))
        return np.where(observed, part, self.dtype.type(0))
