"""NetCDF-3 files, read by SciPy. NetCDF-4 is HDF5."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from .._utils.algebra import float_type
from .._utils.types import Array
from .._utils.validate import NUMERIC_KINDS
from .catalogue import Entry


@contextmanager
def netcdf_entries(path: str) -> Iterator[list[Entry]]:
    with open(path, "rb") as raw, netcdf_file(raw, mmap=False) as file:
        yield [
            Entry(name, variable.shape, partial(_decoded, variable))
            for name, variable in file.variables.items()
            if variable.data.dtype.kind in NUMERIC_KINDS
        ]


def _decoded(variable: Any) -> Array:
    """With NaN for its fill values, and with its scale and offset applied."""
    stored = variable.data.astype(variable.data.dtype.newbyteorder("="))
    fills = [
        getattr(variable, name)
        for name in ("_FillValue", "missing_value")
        if hasattr(variable, name)
    ]
    if not (fills or hasattr(variable, "scale_factor") or hasattr(variable, "add_offset")):
        return np.asarray(stored)
    values = stored.astype(float_type(stored.dtype))
    values *= getattr(variable, "scale_factor", 1)
    values += getattr(variable, "add_offset", 0)
    for fill in fills:
        values[np.isin(stored, np.asarray(fill).astype(stored.dtype))] = np.nan
    return np.asarray(values)
