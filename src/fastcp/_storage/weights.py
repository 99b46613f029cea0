"""From what the user passed as `entry_weights` to a tensor that is read along with them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.types import Array, Box, Shape
from .._utils.validate import dims_of, format_shape
from .opening import (
    checked_sources,
    open_tensor,
    package_of,
    unwrap,
    unwrap_mask,
    with_plain_chunks,
)
from .reading import as_boolean
from .sources import file_mapping
from .tensor import Tensor


def open_weighted(Y: Any, mask: Any, weights: Any) -> tuple[Tensor, Tensor | None]:
    """The tensor with holes where the weights are zero, and the same with the weights as its mask.

    The second is None if there are no weights, or if they are booleans and so only a mask.
    """
    if weights is None:
        return open_tensor(Y, mask), None
    source, mask = checked_sources(Y, mask)
    weights = checked_weights(weights, Y, tuple(source.shape))
    small = isinstance(weights, np.ndarray) and file_mapping(weights) is None
    if small and not weights.any():
        raise ValueError("entry_weights are all zero, which leaves no observed entry")
    if package_of(source) == "dask":
        whole = _on_dask(source, mask, weights)
        flags = whole != 0
    elif np.ma.is_masked(source) or (
        isinstance(source, np.ndarray) and file_mapping(source) is None
    ):
        whole = _in_memory(source, mask, np.asarray(weights))
        flags = whole != 0
        source = np.asarray(source)
    else:
        whole, flags = (_Slices(weights, mask, source.shape, kind) for kind in (float, bool))
    if small and mask is None and weights.all() and not np.ma.is_masked(Y):
        flags = None
    tensor = open_tensor(source, flags)
    if weights.dtype == np.bool_:
        return tensor, None
    return tensor, open_tensor(source, whole, weighted=True).read_as(weighted=True)


def checked_weights(weights: Any, Y: Any, shape: Shape) -> Any:
    """With as many modes as `Y`, each of its size or of size 1."""
    axes = getattr(weights, "axes", ()) if package_of(weights) == "pandas" else ()
    if axes and package_of(Y) == "xarray" and all(axis.name in Y.dims for axis in axes):
        import xarray

        weights = xarray.DataArray(weights)
    names, own = dims_of(Y), dims_of(weights)
    if names and own and set(own) <= set(names) and package_of(weights) == "xarray":
        absent = [name for name in Y.dims if name not in weights.dims]
        weights = unwrap_mask(weights.expand_dims(absent).transpose(*Y.dims), Y, "entry_weights")
    else:
        weights = with_plain_chunks(unwrap("entry_weights", weights))
    if weights.dtype.kind == "c":
        raise TypeError("entry_weights must be real, got complex numbers")
    sizes = (1,) * (len(shape) - len(weights.shape)) + tuple(weights.shape)
    if len(sizes) > len(shape) or any(s not in (1, t) for s, t in zip(sizes, shape, strict=False)):
        raise ValueError(
            f"entry_weights must broadcast against the shape of Y, {format_shape(shape)}, got "
            f"{tuple(weights.shape)}; a weight for each index of mode 0 has shape "
            f"{(shape[0], *[1] * (len(shape) - 1))}"
        )
    if isinstance(weights, np.ma.MaskedArray):
        weights = weights.filled(0)
    return weights if sizes == tuple(weights.shape) else np.asarray(weights).reshape(sizes)


def _in_memory(source: Array, mask: Any, weights: Array) -> Array:
    if np.ma.is_masked(source):
        weights = np.where(np.ma.getmaskarray(source), 0, weights)
    if mask is not None:
        weights = np.where(as_boolean(np.asarray(mask)), weights, 0)
    return np.broadcast_to(weights, source.shape)


def _on_dask(source: Any, mask: Any, weights: Any) -> Any:
    import dask.array

    def lazy(array: Any) -> Any:
        chunks = tuple(
            c if n > 1 else (1,) for c, n in zip(source.chunks, array.shape, strict=True)
        )
        if isinstance(array, dask.array.Array):
            return array.rechunk(chunks)
        return dask.array.from_array(array, chunks=chunks, name=False)

    whole = dask.array.broadcast_to(lazy(weights), source.shape, source.chunks)
    if mask is None:
        return whole
    return dask.array.where(lazy(mask).map_blocks(as_boolean, dtype=bool), whole, 0)


class _Slices:
    """The weights, zero under the mask, for a tensor that is read by slices."""

    def __init__(self, weights: Any, mask: Any, shape: Shape, dtype: type) -> None:
        self._weights, self._mask = weights, mask
        self.shape, self.dtype = tuple(shape), np.dtype(dtype)

    def __getitem__(self, box: Box) -> Array:
        own = tuple(
            c if n > 1 else slice(None) for c, n in zip(box, self._weights.shape, strict=True)
        )
        part = np.asarray(np.ma.filled(self._weights[own], 0), self.dtype)
        if self._mask is None:
            return np.broadcast_to(part, [cut.stop - cut.start for cut in box])
        observed = as_boolean(np.asarray(np.ma.filled(self._mask[box], 0)))
        return np.where(observed, part, self.dtype.type(0))
