"""Checks of the names of modes and of the coordinates along them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .types import Array, Shape
from .validate import describe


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
