"""Stored numbers under the conventions of NetCDF: fill values, valid ranges, scale and offset."""

from __future__ import annotations

import base64
import struct
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._utils.algebra import float_type
from .._utils.types import Array
from .._utils.warnings import DataWarning, warn

FILLS = ("_FillValue", "missing_value")
ATTRIBUTES = (
    *FILLS, "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "_Unsigned",
)  # fmt: skip
# What NetCDF leaves in entries that were never written. For bytes it may as well be data.
DEFAULT_FILLS = {
    "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63,
    "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
    "f4": 15 * 2.0**119, "f8": 15 * 2.0**119,
}  # fmt: skip
# The default fill of floats is no measurement, so it is known even in a plain array: exactly, as
# text files print it, and with the minus sign that some archives give it.
_FLOAT_FILLS = np.outer([DEFAULT_FILLS["f8"], 9.96921e36], [1, -1]).ravel()
MIN_FLOAT_FILL = 9.9e36
# The keys of xarray's encoding that rule out a default fill: a fill value of the variable's own,
# unsigned integers in NetCDF-3, and the marks of Zarr and of GeoTIFF.
_NO_DEFAULT_FILL = {"_FillValue", "_Unsigned", "chunks", "rasterio_dtype"}


def is_default_fill(values: Array) -> Array:
    """Where an array holds NetCDF's default fill for floats."""
    if values.dtype.kind != "f" or values.itemsize < 4:
        return np.zeros(values.shape, bool)
    is_fill = np.asarray((values > MIN_FLOAT_FILL) | (values < -MIN_FLOAT_FILL))
    if is_fill.any():
        is_fill[is_fill] = np.isin(values[is_fill], _FLOAT_FILLS.astype(values.dtype))
    return is_fill


def encoding_of_plain_floats(dtype: np.dtype[Any]) -> Encoding | None:
    """The encoding under which the entries that `is_default_fill` finds are missing."""
    return encoding_of({"missing_value": _FLOAT_FILLS}, dtype) if dtype.kind == "f" else None


class Encoding:
    """Of a variable of real numbers. The `default_fill` counts unless the attributes state one."""

    # What a missing entry becomes.
    hole = np.nan

    def __init__(
        self, attributes: Mapping[str, Any], stored: np.dtype[Any], default_fill: Any = None
    ) -> None:
        numbers = {name: _numbers(attributes.get(name, ())) for name in ATTRIBUTES[:-1]}
        self._scale, self._offset = numbers["scale_factor"], numbers["add_offset"]
        if max(self._scale.size, self._offset.size) > 1:
            warn("a scale_factor or add_offset with several numbers is not applied", DataWarning)
            self._scale = self._offset = np.empty(0)
        self._limits = numbers["valid_min"][:1], numbers["valid_max"][:1]
        if (both := numbers["valid_range"]).size == 2:
            self._limits = both[:1], both[1:]
        self._signed = self._stored = stored.newbyteorder("=")
        if self._is_unsigned(attributes.get("_Unsigned")):
            self._stored, default_fill = np.dtype(f"u{stored.itemsize}"), None
        fills = [*numbers["_FillValue"]] or [default_fill] * (default_fill is not None)
        self._fills = [fill for fill in (*fills, *numbers["missing_value"]) if fill == fill]
        packing = [part for part in (self._scale, self._offset) if part.size]
        self._is_packed = bool(packing)
        self._is_stated = self._is_packed or any(name in attributes for name in FILLS)
        self.dtype = np.result_type(*(float_type(x) for x in (stored, *(p.dtype for p in packing))))

    @property
    def changes_values(self) -> bool:
        has_limits = any(limit.size for limit in self._limits)
        return bool(self._fills) or has_limits or self._is_packed or self._stored != self._signed

    def decode(self, raw: Any, keep_integers: bool = False) -> Array:
        """Floats, with NaN for what is missing. Plain integers can be kept if nothing is."""
        signed = np.asarray(raw, self._signed)
        stored = signed.view(self._stored)
        missing = self._out_of_range(stored) | np.ma.getmask(raw)
        for fill in self._fills:
            # A fill of unsigned data may be written with either sign.
            missing |= (signed if fill < 0 else stored) == _comparable(fill, stored)
        if keep_integers and not (self._is_stated or missing.any()):
            return stored
        values = stored.astype(self.dtype)
        if self._is_packed:
            values *= self._scale.item() if self._scale.size else 1
            values += self._offset.item() if self._offset.size else 0
        values[missing] = self.hole
        return values

    def finds_missing(self, values: Array) -> bool:
        """Whether an array holds one of the fill values."""
        return any((values == _comparable(fill, values)).any() for fill in self._fills)

    def _is_unsigned(self, flag: Any) -> bool:
        """NetCDF-3 has only signed types. Older files mark bytes by a range such as 0 to 255."""
        if self._signed.kind != "i":
            return False
        if isinstance(flag, bytes | str):
            return flag.lower() in (b"true", "true")
        low, high = self._limits
        is_above = high.dtype.kind == "i" and ((high > 127) & (high < 256)).any()
        return bool(self._signed.itemsize == 1 and is_above and (low >= 0).all())

    def _out_of_range(self, stored: Array) -> Array:
        outside = np.zeros(stored.shape, bool)
        for limit, beyond in zip(self._limits, (np.less, np.greater), strict=True):
            # Many packed files state their range in the unpacked unit, which its type gives away.
            in_other_unit = self._is_packed and limit.dtype.kind == "f" and stored.dtype.kind != "f"
            if limit.size and not in_other_unit:
                if stored.dtype.kind == "u" and limit.dtype.str[1:] == f"i{stored.itemsize}":
                    limit = limit.astype(stored.dtype)
                outside |= beyond(stored, _comparable(limit[0], stored))
        return outside


def encoding_of_hdf5(dataset: Any) -> Encoding | None:
    """NetCDF-4 writes no attribute for its default fill, but sets that of the dataset."""
    if dataset.dtype.kind not in "iuf":
        return None
    default = DEFAULT_FILLS.get(dataset.dtype.str[1:])
    is_set = default is not None and np.asarray(dataset.fillvalue).item() == default
    return encoding_of(dataset.attrs, dataset.dtype, default if is_set else None)


def encoding_of_zarr(array: Any) -> Encoding | None:
    """xarray keeps the fill value in that of the array in format 2, and as base 64 in format 3."""
    attributes = dict(array.attrs)
    if isinstance(text := attributes.get("_FillValue"), str):
        with suppress(ValueError, struct.error):
            (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(text, validate=True))
    own = array.fill_value if "_ARRAY_DIMENSIONS" in attributes else None
    return encoding_of(attributes, array.dtype, own)


def encoding_of_xarray(variable: Any) -> Encoding | None:
    """Only a fill value: a scale or a range stays among the attributes after it has been used."""
    fills = {name: variable.attrs[name] for name in FILLS if name in variable.attrs}
    return encoding_of(fills, variable.dtype, _default_fill_of_xarray(variable))


def _default_fill_of_xarray(variable: Any) -> Any:
    """What the unwritten entries of a NetCDF variable have become, since xarray does not mask them.

    It is None unless the variable is from a NetCDF file and states no fill value of its own.
    """
    encoding = variable.encoding
    if "dtype" not in encoding or _NO_DEFAULT_FILL & encoding.keys():
        return None
    fill = DEFAULT_FILLS.get(np.dtype(encoding["dtype"]).str[1:])
    if fill is None or variable.dtype.kind != "f":
        return fill
    # The same steps in the same type as xarray's, so that the result is equal to the last bit.
    unpacked = np.array(fill, variable.dtype)
    with np.errstate(over="ignore"):
        unpacked *= np.ravel(encoding.get("scale_factor", 1))[0]
        unpacked += np.ravel(encoding.get("add_offset", 0))[0]
    return unpacked[()]


def encoding_of(attributes: Any, dtype: np.dtype[Any], default_fill: Any = None) -> Encoding | None:
    if dtype.kind not in "iuf":
        return None
    own = {name: attributes[name] for name in ATTRIBUTES if name in attributes}
    encoding = Encoding(own, dtype, default_fill)
    return encoding if encoding.changes_values else None


def _numbers(value: Any) -> Array:
    """An attribute as a vector, which is empty if it is absent or is text without a number."""
    if (vector := np.ravel(value)).dtype.kind in "iuf":
        return vector
    with suppress(TypeError, ValueError):
        return np.array([float(item) for item in vector.tolist()])
    return np.empty(0)


def _comparable(number: Any, stored: Array) -> Any:
    """Rounded as the data were, but never cast to an integer, which could make it a real value."""
    with np.errstate(over="ignore"):
        return float_type(stored.dtype).type(number)
