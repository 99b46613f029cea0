"""Names of modes and coordinates along them, as an xarray DataArray has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._types import Array, Shape
from .._validate import describe


def labels_of(Y: Any) -> dict[str, Any]:
    """The `dims` and `coords` of a labelled array; nothing for any other."""
    if not (hasattr(Y, "dims") and hasattr(Y, "coords")):
        return {}
    coords = {str(dim): np.asarray(Y.coords[dim]) for dim in Y.dims if dim in Y.coords}
    return {"dims": tuple(map(str, Y.dims)), "coords": coords}


def check_labels(
    dims: Sequence[str] | None, coords: Mapping[str, Any] | None, shape: Shape
) -> tuple[tuple[str, ...] | None, dict[str, Array]]:
    if dims is not None:
        names = () if isinstance(dims, str) or not np.iterable(dims) else tuple(dims)
        if len(names) != len(shape) or not all(isinstance(name, str) for name in names):
            raise ValueError(f"dims must be {len(shape)} names, one a mode, got {describe(dims)}")
        dims = names
    sizes = dict(zip(dims or (), shape, strict=False))
    checked = {name: frozen(values) for name, values in (coords or {}).items()}
    for name, values in checked.items():
        if name not in sizes:
            raise ValueError(f"the keys of coords must be among dims, {dims}, got {name!r}")
        if values.shape != (sizes[name],):
            raise ValueError(
                f"coords[{name!r}] must have shape ({sizes[name]},), got {values.shape}"
            )
    return dims, checked


def frozen(values: Any, dtype: Any = None) -> Array:
    """A read-only copy."""
    array = np.array(values, dtype, order="C")
    array.flags.writeable = False
    return array


def in_order_of(dims: Sequence[str] | None, Y: Any) -> Any:
    """A labelled array with its dimensions put in the order of a model's, if they share names."""
    names = {str(dim): dim for dim in getattr(Y, "dims", ())} if hasattr(Y, "coords") else {}
    if not dims or not names or not set(names) <= set(dims):
        return Y
    return Y.transpose(*(names[dim] for dim in dims if dim in names))
