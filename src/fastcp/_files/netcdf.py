"""NetCDF-3 files, read by SciPy. NetCDF-4 is HDF5."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from .._inputs.encoding import ATTRIBUTES, DEFAULT_FILLS, Encoding
from .._utils.types import Array
from .._utils.validate import NUMERIC_KINDS
from .axes import KEPT_ATTRIBUTES, as_text, kept_attributes
from .catalogue import Axis, StoredArray


class _File(netcdf_file):  # type: ignore[misc]
    """SciPy's reader, keeping only the attributes that fastcp uses."""

    def _read_att_array(self) -> dict[str, Any]:
        # SciPy lets an attribute called "data" or "mode" replace its own member of that name.
        attributes = super()._read_att_array()
        used = ATTRIBUTES + KEPT_ATTRIBUTES
        return {name: value for name, value in attributes.items() if name in used}


@contextmanager
def netcdf_arrays(path: str) -> Iterator[list[StoredArray]]:
    """Yield the numeric variables of a file."""
    with open(path, "rb") as raw, _File(raw, mmap=False) as file:
        arrays = []
        for key, variable in file.variables.items():
            if variable.data.dtype.kind in NUMERIC_KINDS:
                read = partial(_decoded, variable)
                axes = partial(_axes, file.variables, variable)
                arrays.append(StoredArray(_name(key), variable.shape, read, axes=axes))
        yield arrays


def _name(key: str) -> str:
    """A name in its true encoding. SciPy reads every name as Latin-1, although most are UTF-8."""
    return as_text(key.encode("latin-1"))


def _decoded(variable: Any) -> Array:
    """A variable's values, with NaN for missing ones, and with its scale and offset applied."""
    dtype = variable.data.dtype
    encoding = Encoding(vars(variable), dtype, DEFAULT_FILLS.get(dtype.str[1:]))
    return encoding.decode(variable.data, keep_integers=True)


def _axes(variables: Any, variable: Any) -> list[Axis]:
    return [_axis(key, variables.get(key)) for key in variable.dimensions]


def _axis(key: str, scale: Any) -> Axis:
    """The axis of a dimension. `scale` is the variable of the same name, or None."""
    if scale is None or scale.dimensions[:1] != (key,):
        return Axis(_name(key))
    if scale.data.dtype.kind in NUMERIC_KINDS:
        return Axis(_name(key), _decoded(scale), kept_attributes(vars(scale)))
    # Text labels are the rows of a character matrix, padded with zeros.
    labels = [as_text(row.tobytes().rstrip(b"\0")) for row in scale.data]
    return Axis(_name(key), np.array(labels))
