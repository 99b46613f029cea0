"""Names of modes and coordinates along them, as an xarray DataArray has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._types import Array, Shape
from .._validate import describe
from .._warnings import DataWarning, warn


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
            expected = (sizes[name],)
            raise ValueError(f"coords[{name!r}] must have shape {expected}, got {values.shape}")
    return dims, checked


def frozen(values: Any, dtype: Any = None) -> Array:
    """A read-only copy."""
    array = np.array(values, dtype, order="C")
    array.flags.writeable = False
    return array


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
    if not dims or not (labels := labels_of(Y)):
        return Y, mask
    names, held = labels["dims"], [name for mode, name in enumerate(dims) if mode != new_mode]
    wanted = list(dims) if len(names) == len(dims) else held
    if len(names) != len(wanted):
        return Y, mask
    if stray := [name for name in names if name in dims and name not in wanted]:
        modes = f"{tuple(held)} besides {stray[0]!r}"
        raise ValueError(f"the data must have the modes {modes}, got {names}")
    _warn_of_other_coordinates(held, coords, labels["coords"])
    return _transposed(Y, mask, _axes_in_order(names, wanted))


def _axes_in_order(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Names that the model does not know take the places left over, in their order."""
    unknown = (axis for axis, name in enumerate(names) if name not in wanted)
    return [names.index(name) if name in names else next(unknown) for name in wanted]


def _transposed(Y: Any, mask: Any, axes: list[int]) -> tuple[Any, Any]:
    if axes == sorted(axes):
        return Y, mask
    if mask is not None and not labels_of(mask) and np.ndim(mask) == len(axes):
        mask = np.transpose(mask, axes)
    return Y.transpose(*(Y.dims[axis] for axis in axes)), mask


def _warn_of_other_coordinates(
    names: Sequence[str], own: Mapping[str, Array], given: Mapping[str, Array]
) -> None:
    for name in names:
        if name in own and not _same_coordinates(own[name], given.get(name, own[name])):
            warn(
                f"the coordinates of {name!r} differ from the model's, and are matched by position",
                DataWarning,
            )


def _same_coordinates(first: Array, second: Array) -> bool:
    """Different lengths count as the same here: the check of shapes reports them."""
    if first.shape != second.shape:
        return True
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True)
    return np.array_equal(first, second)
