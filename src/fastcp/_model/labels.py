"""Names of modes and coordinates along them, as an xarray DataArray has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._storage.opening import in_order_of, transposed
from .._storage.sparse import SparseTensor
from .._utils.types import Array
from .._utils.validate import axes_in_order, dims_of, warn_of_other_coordinates


def labels_of(Y: Any) -> dict[str, Any]:
    """The `dims` and `coords` of a labelled array; nothing for any other."""
    if not (dims := dims_of(Y)):
        return {}
    coords = {str(dim): np.asarray(Y.coords[dim]) for dim in Y.dims if dim in Y.coords}
    return {"dims": dims, "coords": coords}


def labelled_like(Y: Any, values: Any) -> Any:
    """Plain values that broadcast against a labelled array, with its names, to follow its axes."""
    if isinstance(Y, SparseTensor) or dims_of(values) or np.ndim(values) > Y.ndim:
        return values
    names = Y.dims[Y.ndim - np.ndim(values) :]
    return type(Y)(values, dims=names)


def check_same_modes(what: str, first: Sequence[str] | None, second: Sequence[str] | None) -> None:
    """Refuse two sets of names in which one name stands for different modes."""
    if first and second and any(n in second and second.index(n) != m for m, n in enumerate(first)):
        raise ValueError(f"{what} must have their modes in one order, got {first} and {second}")


def aligned(
    dims: Sequence[str] | None,
    coords: Mapping[str, Array],
    Y: Any,
    mask: Any,
    new_mode: int | None = None,
) -> tuple[Any, Any]:
    """Labelled data and their mask, put in the order of a model's modes.

    Along `new_mode` the coordinates may differ, and the mode may be absent.
    """
    if labels_of(mask) and not (labels_of(Y) and Y.ndim == mask.ndim):
        # The mask cannot take its order from the data.
        mask, _ = aligned(dims, coords, mask, None, new_mode)
    if not dims or not (labels := labels_of(Y)):
        return Y, mask
    names, held = labels["dims"], [name for mode, name in enumerate(dims) if mode != new_mode]
    wanted = list(dims) if len(names) == len(dims) else held
    if len(names) != len(wanted):
        return Y, mask
    if stray := [name for name in names if name in dims and name not in wanted]:
        modes = f"{tuple(held)} besides {stray[0]!r}"
        raise ValueError(f"the data must have the modes {modes}, got {names}")
    own = {name: coords[name] for name in held if name in coords}
    warn_of_other_coordinates(own, labels["coords"], "the model's")
    axes = axes_in_order(names, wanted)
    return transposed("Y", Y, axes), transposed("mask", in_order_of(Y, mask), axes)
