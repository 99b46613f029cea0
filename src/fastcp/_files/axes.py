"""The axes that a file describes, as the labels of a tensor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .._inputs.coordinates import CATEGORICAL
from .._inputs.labels import default_name
from .._inputs.packages import required
from .._inputs.sparse_tensor import SparseTensor
from .._utils.types import Array
from .catalogue import Axis

# The attributes of a coordinate variable that are carried over to the labels.
KEPT_ATTRIBUTES = ("units", "calendar", "long_name", "dtype", CATEGORICAL)


def as_text(value: Any) -> str:
    """A name or label as a string. Bytes are read as UTF-8, or failing that as Latin-1."""
    if not isinstance(value, bytes):
        return str(value)
    with suppress(UnicodeDecodeError):
        return value.decode()
    return value.decode("latin-1")


def kept_attributes(attributes: Mapping[str, Any]) -> dict[str, str]:
    """The attributes among `KEPT_ATTRIBUTES`, as text."""
    return {
        name: as_text(np.ravel(attributes[name])[0])
        for name in KEPT_ATTRIBUTES
        if name in attributes and np.size(attributes[name])
    }


def labelled(values: Array | SparseTensor, axes: Sequence[Axis]) -> Any:
    """The values with the labels of `axes`: as a DataArray, or as a `SparseTensor` if sparse.

    An axis whose name is absent or repeated gets a default one. A scale of the wrong length is
    ignored.
    """
    axes = axes or [Axis()] * values.ndim
    names = [axis.name for axis in axes]
    dims = []
    coords = {}
    for mode, (axis, size) in enumerate(zip(axes, values.shape, strict=True)):
        dim = axis.name
        if not dim or dim in names[:mode]:
            dim = default_name(mode)
        dims.append(dim)
        if axis.scale is not None and axis.scale.shape == (size,):
            coords[dim] = _coordinate(dim, axis)
    if not isinstance(values, SparseTensor):
        return required("xarray", "labels=True").DataArray(values, coords, dims)
    return SparseTensor(values.indices, values.values, values.shape, dims=dims, coords=coords)


def _coordinate(dim: str, axis: Axis) -> Any:
    """The scale with its attributes. "Days since" a date become dates, if the calendar allows."""
    if not axis.attributes:
        return axis.scale
    xarray = required("xarray", "labels=True")
    variable = xarray.Variable(dim, axis.scale, dict(axis.attributes))
    # The CF conventions give times in units such as "days since 2000-01-01". xarray adds the
    # attribute "dtype" to durations and booleans that it has stored as plain numbers.
    if " since " in axis.attributes.get("units", "") or "dtype" in axis.attributes:
        with suppress(ValueError, OverflowError):
            return xarray.decode_cf(xarray.Dataset({dim: variable}))[dim].variable
    return variable
