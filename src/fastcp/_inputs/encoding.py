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

# The attributes that mark missing entries, and all the attributes that affect the values.
FILLS = ("_FillValue", "missing_value")
ATTRIBUTES = (
    *FILLS, "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset", "_Unsigned",
)  # fmt: skip
# NetCDF's default fill for each type: the value of entries that were never written. Bytes are left
# out, since their default fill may as well be data.
DEFAULT_FILLS = {
    "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63,
    "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
    "f4": 15 * 2.0**119, "f8": 15 * 2.0**119,
}  # fmt: skip
# No measurement equals the default fill of floats, so it is recognised even in a plain array. Its
# forms are the exact value and the rounded one of text files, each with either sign.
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
    if dtype.kind != "f":
        return None
    return encoding_of({"missing_value": _FLOAT_FILLS}, dtype)


class Encoding:
    """The rule that turns the stored numbers of a variable into its values.

    The `attributes` are those of NetCDF's conventions, and `stored` is the real type in the file.
    The `default_fill` marks missing entries unless the attributes have a `_FillValue`.
    """

    # What a missing entry becomes.
    hole = np.nan

    def __init__(
        self, attributes: Mapping[str, Any], stored: np.dtype[Any], default_fill: Any = None
    ) -> None:
        numbers = {
            name: _numbers(attributes.get(name, ())) for name in ATTRIBUTES if name != "_Unsigned"
        }
        self._scale = numbers["scale_factor"]
        self._offset = numbers["add_offset"]
        if max(self._scale.size, self._offset.size) > 1:
            warn("a scale_factor or add_offset with several numbers is not applied", DataWarning)
            self._scale = self._offset = np.empty(0)

        # Each limit is a vector of one number, or an empty one if there is no such limit.
        self._limits = numbers["valid_min"][:1], numbers["valid_max"][:1]
        valid_range = numbers["valid_range"]
        if valid_range.size == 2:
            self._limits = valid_range[:1], valid_range[1:]

        # The type that the file declares, and the type as which its bits are read.
        self._declared = stored.newbyteorder("=")
        self._stored = self._declared
        if self._is_unsigned(attributes.get("_Unsigned")):
            self._stored = np.dtype(f"u{stored.itemsize}")
            default_fill = None

        fills = list(numbers["_FillValue"])
        if not fills and default_fill is not None:
            fills = [default_fill]
        fills.extend(numbers["missing_value"])
        # A fill of NaN, which is not equal to itself, needs no decoding.
        self._fills = [fill for fill in fills if fill == fill]

        packing = [part for part in (self._scale, self._offset) if part.size]
        self._is_packed = bool(packing)
        self._has_fill_or_packing = self._is_packed or any(name in attributes for name in FILLS)
        dtypes = [stored, *(part.dtype for part in packing)]
        self.dtype = np.result_type(*map(float_type, dtypes))

    @property
    def changes_values(self) -> bool:
        has_limits = any(limit.size for limit in self._limits)
        return bool(self._fills) or has_limits or self._is_packed or self._stored != self._declared

    def decode(self, raw: Any, keep_integers: bool = False) -> Array:
        """The values as floats, with `hole` for the missing ones.

        With `keep_integers` the stored type is kept, if no entry is missing and the attributes
        state neither a fill value nor packing.
        """
        declared = np.asarray(raw, self._declared)
        stored = declared.view(self._stored)
        missing = self._out_of_range(stored) | np.ma.getmask(raw)
        for fill in self._fills:
            # A fill of unsigned data may be written with either sign.
            compared = declared if fill < 0 else stored
            missing |= compared == _comparable(fill, stored)
        if keep_integers and not (self._has_fill_or_packing or missing.any()):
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
        """Whether signed integers stand for unsigned ones, a type that NetCDF-3 lacks.

        The `flag` is the attribute `_Unsigned`. Older files mark bytes by a range such as 0 to 255.
        """
        if self._declared.kind != "i":
            return False
        if isinstance(flag, bytes | str):
            return flag.lower() in (b"true", "true")
        low, high = self._limits
        exceeds_signed_byte = high.dtype.kind == "i" and ((high > 127) & (high < 256)).any()
        return bool(self._declared.itemsize == 1 and exceeds_signed_byte and (low >= 0).all())

    def _out_of_range(self, stored: Array) -> Array:
        """A boolean array that is True where a stored number is outside the valid range."""
        outside = np.zeros(stored.shape, bool)
        for limit, beyond in zip(self._limits, (np.less, np.greater), strict=True):
            # A float limit on packed integers is in the unpacked unit, and is ignored.
            in_other_unit = self._is_packed and limit.dtype.kind == "f" and stored.dtype.kind != "f"
            if limit.size and not in_other_unit:
                # A limit on unsigned data may be written in the signed type of the same width.
                if stored.dtype.kind == "u" and limit.dtype.str[1:] == f"i{stored.itemsize}":
                    limit = limit.astype(stored.dtype)
                outside |= beyond(stored, _comparable(limit[0], stored))
        return outside


def encoding_of_hdf5(dataset: Any) -> Encoding | None:
    """The encoding of an h5py dataset.

    NetCDF-4 writes no attribute for its default fill, but makes it the dataset's own fill value.
    """
    if dataset.dtype.kind not in "iuf":
        return None
    default = DEFAULT_FILLS.get(dataset.dtype.str[1:])
    is_set = default is not None and np.asarray(dataset.fillvalue).item() == default
    return encoding_of(dataset.attrs, dataset.dtype, default if is_set else None)


def encoding_of_zarr(array: Any) -> Encoding | None:
    """The encoding of a Zarr array.

    xarray stores the fill value as the array's own in Zarr format 2, and in base 64 in format 3.
    """
    attributes = dict(array.attrs)
    text = attributes.get("_FillValue")
    if isinstance(text, str):
        with suppress(ValueError, struct.error):
            (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(text, validate=True))
    default_fill = array.fill_value if "_ARRAY_DIMENSIONS" in attributes else None
    return encoding_of(attributes, array.dtype, default_fill)


def encoding_of_xarray(variable: Any) -> Encoding | None:
    """The encoding of an xarray variable, which has only fill values.

    A scale or a range may remain among the attributes after it has been applied, so it is ignored.
    """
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
    """The encoding that some attributes describe, or None if it would change no value."""
    if dtype.kind not in "iuf":
        return None
    relevant = {name: attributes[name] for name in ATTRIBUTES if name in attributes}
    encoding = Encoding(relevant, dtype, default_fill)
    return encoding if encoding.changes_values else None


def _numbers(value: Any) -> Array:
    """An attribute as a vector, which is empty if it is absent or is text without a number."""
    vector = np.ravel(value)
    if vector.dtype.kind in "iuf":
        return vector
    with suppress(TypeError, ValueError):
        return np.array([float(item) for item in vector.tolist()])
    return np.empty(0)


def _comparable(number: Any, stored: Array) -> Any:
    """A fill value or a limit, rounded to the floating-point type of the stored values.

    It is never cast to an integer type, since truncation could make it equal to a valid value.
    """
    with np.errstate(over="ignore"):
        return float_type(stored.dtype).type(number)
