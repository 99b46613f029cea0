"""Coordinates in the header of a saved model, which is JSON. See docs/files.md."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from .._utils.types import Array
from .coordinates import CATEGORICAL, as_categories, is_categorical, objects
from .packages import packages_of

_PARSERS: dict[str, Any] = {
    "datetime": datetime.fromisoformat,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "decimal": Decimal,
}


def encode_coordinates(values: Array) -> dict[str, Any]:
    """The JSON record of a mode's coordinates.

    For numbers it has only the dtype, and the caller saves them as an array. Objects that JSON has
    no type for are listed twice: as text under "values", and as records under "objects".
    """
    kind = values.dtype.kind
    if kind in "iufc":
        if is_categorical(values):
            return {"dtype": values.dtype.str, CATEGORICAL: True}
        return {"dtype": values.dtype.str}
    if kind in "Mm":
        return {"dtype": values.dtype.str, "values": values.astype(np.int64).tolist()}
    if kind == "S":
        return {"dtype": values.dtype.str, "values": [x.decode("latin-1") for x in values.tolist()]}
    labels = values.tolist()
    encoded = list(map(_encoded, labels))
    plain = [
        str(label) if isinstance(item, dict) else item
        for label, item in zip(labels, encoded, strict=True)
    ]
    dtype = values.dtype.str if kind in "Ub" else "O"
    record = {"dtype": dtype, "values": plain}
    if any(isinstance(item, dict) for item in encoded):
        record["objects"] = encoded
    return record


def decode_coordinates(record: Mapping[str, Any], stored: Any) -> Array:
    """The inverse of `encode_coordinates`. Numeric labels are in the array `stored`."""
    dtype = np.dtype(record["dtype"])
    if "values" not in record:
        numbers = np.ravel(stored).astype(dtype)
        return as_categories(numbers) if record.get(CATEGORICAL) else numbers
    if "objects" in record:
        # If pandas is absent, or a kind or a time zone is unknown here, fall back on the text.
        with suppress(ImportError, KeyError, ValueError):
            return objects(list(map(_decoded, record["objects"])))
    if dtype.kind == "S":
        return np.array([value.encode("latin-1") for value in record["values"]], dtype)
    json_type = np.int64 if dtype.kind in "Mm" else dtype
    return np.array(record["values"], json_type).astype(dtype)


def _encoded(label: Any) -> Any:
    """One label as a JSON scalar, or as a record with its "kind"."""
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    if isinstance(label, str | int | float | None):
        return label
    kind = type(label).__name__.lower()
    if isinstance(label, tuple):
        return {"kind": "tuple", "items": list(map(_encoded, label))}
    if isinstance(label, bytes):
        return {"kind": "bytes", "text": label.decode("latin-1")}
    # pandas' NaT is a datetime that is not equal to itself.
    if isinstance(label, datetime) and label == label:
        zone = getattr(label.tzinfo, "key", None) or getattr(label.tzinfo, "zone", None)
        kind = "timestamp" if "pandas" in packages_of(label) else "datetime"
        return {"kind": kind, "text": label.isoformat(), "zone": zone}
    if isinstance(label, timedelta):
        return {"kind": "duration", "microseconds": label // timedelta(microseconds=1)}
    if kind == "period" and "pandas" in packages_of(label):
        return {"kind": kind, "ordinal": int(label.ordinal), "frequency": label.freqstr}
    if kind == "interval" and "pandas" in packages_of(label):
        ends = [_encoded(label.left), _encoded(label.right)]
        return {"kind": kind, "ends": ends, "closed": label.closed}
    if kind in _PARSERS:
        return {"kind": kind, "text": str(label)}
    return str(label)


def _decoded(record: Any) -> Any:
    """The inverse of `_encoded`. Raises KeyError for an unknown kind."""
    if not isinstance(record, dict):
        return record
    kind = record["kind"]
    if kind == "tuple":
        return tuple(map(_decoded, record["items"]))
    if kind == "bytes":
        return record["text"].encode("latin-1")
    if kind == "duration":
        return timedelta(microseconds=record["microseconds"])
    if kind in _PARSERS:
        return _in_zone(_PARSERS[kind](record["text"]), record.get("zone"))
    import pandas

    if kind == "period":
        return pandas.Period(ordinal=record["ordinal"], freq=record["frequency"])
    if kind == "interval":
        left, right = map(_decoded, record["ends"])
        if isinstance(left, timedelta):
            left = pandas.Timedelta(left)
            right = pandas.Timedelta(right)
        return pandas.Interval(left, right, record["closed"])
    if kind == "timestamp":
        return _in_zone(pandas.Timestamp(record["text"]), record["zone"])
    raise KeyError(kind)


def _in_zone(moment: Any, zone: str | None) -> Any:
    from zoneinfo import ZoneInfo

    return moment.astimezone(ZoneInfo(zone)) if zone else moment
