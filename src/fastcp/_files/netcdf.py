"""NetCDF-3 files, read by SciPy. NetCDF-4 is HDF5."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from .._utils.algebra import float_type
from .._utils.types import Array
from .._utils.validate import NUMERIC_KINDS
from .catalogue import Entry

_ENCODING = {
    "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max",
    "scale_factor", "add_offset", "_Unsigned",
}  # fmt: skip
# What the format leaves in entries that were never written. For bytes it may as well be data.
_DEFAULT_FILLS = {"i2": 1 - 2**15, "i4": 1 - 2**31, "f4": 15 * 2.0**119, "f8": 15 * 2.0**119}


class _File(netcdf_file):  # type: ignore[misc]
    def _read_att_array(self) -> dict[str, Any]:
        # SciPy lets an attribute called "data" or "mode" replace its own member of that name.
        attributes = super()._read_att_array()
        return {name: value for name, value in attributes.items() if name in _ENCODING}


@contextmanager
def netcdf_entries(path: str) -> Iterator[list[Entry]]:
    with open(path, "rb") as raw, _File(raw, mmap=False) as file:
        yield [
            Entry(name, variable.shape, partial(_decoded, variable))
            for name, variable in file.variables.items()
            if variable.data.dtype.kind in NUMERIC_KINDS
        ]


def _decoded(variable: Any) -> Array:
    """With NaN for its missing values, and with its scale and offset applied."""
    signed = np.asarray(variable.data.astype(variable.data.dtype.newbyteorder("=")))
    stored = signed.view(f"u{signed.itemsize}") if _is_unsigned(variable) else signed
    scale, offset = _numbers(variable, "scale_factor"), _numbers(variable, "add_offset")
    missing = _filled(variable, signed, stored)
    missing |= _out_of_range(variable, stored, bool(scale.size or offset.size))
    has_fills = hasattr(variable, "_FillValue") or hasattr(variable, "missing_value")
    if not (has_fills or scale.size or offset.size or missing.any()):
        return stored
    kinds = (float_type(part.dtype) for part in (scale, offset) if part.size)
    values = stored.astype(np.result_type(float_type(stored.dtype), *kinds))
    values[missing] = np.nan
    values *= scale.item() if scale.size else 1
    values += offset.item() if offset.size else 0
    return values


def _numbers(variable: Any, name: str) -> Array:
    """An attribute as a vector, which is empty if it is absent or is text without a number."""
    value = getattr(variable, name, ())
    if not isinstance(value, bytes):
        return np.ravel(value)
    with suppress(ValueError):
        return np.array([float(value)])
    return np.empty(0)


def _limits(variable: Any) -> tuple[Array, Array]:
    """The least and the greatest valid value, each as a vector of one number or none."""
    if (both := _numbers(variable, "valid_range")).size == 2:
        return both[:1], both[1:]
    return _numbers(variable, "valid_min")[:1], _numbers(variable, "valid_max")[:1]


def _is_unsigned(variable: Any) -> bool:
    """The format has only signed types. Older files mark bytes by a range such as 0 to 255."""
    if (dtype := variable.data.dtype).kind != "i":
        return False
    if isinstance(flag := getattr(variable, "_Unsigned", None), bytes):
        return flag.lower() == b"true"
    low, high = _limits(variable)
    is_above = high.dtype.kind == "i" and ((high > 127) & (high < 256)).any()
    return bool(dtype.itemsize == 1 and is_above and (low >= 0).all())


def _filled(variable: Any, signed: Array, stored: Array) -> Array:
    fills = [*_numbers(variable, "_FillValue")]
    if not fills and (default := _DEFAULT_FILLS.get(stored.dtype.str[1:])):
        fills = [default]
    missing = np.zeros(stored.shape, bool)
    for fill in (*fills, *_numbers(variable, "missing_value")):
        # A fill of unsigned data may be written with either sign.
        missing |= (signed if fill < 0 else stored) == _comparable(fill, stored)
    return missing


def _out_of_range(variable: Any, stored: Array, is_packed: bool) -> Array:
    outside = np.zeros(stored.shape, bool)
    for limit, beyond in zip(_limits(variable), (np.less, np.greater), strict=True):
        # Many packed files state their range in the unpacked unit, which its type gives away.
        in_other_unit = is_packed and limit.dtype.kind == "f" and stored.dtype.kind != "f"
        if limit.size and not in_other_unit:
            if stored.dtype.kind == "u" and limit.dtype.str[1:] == f"i{stored.itemsize}":
                limit = limit.astype(stored.dtype)
            outside |= beyond(stored, _comparable(limit[0], stored))
    return outside


def _comparable(number: Any, stored: Array) -> Any:
    """Rounded as the data were, but never cast to an integer, which could make it a real value."""
    with np.errstate(over="ignore"):
        return float_type(stored.dtype).type(number)
