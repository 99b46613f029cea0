"""The arrays that a file holds, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._utils.types import Array, Shape
from .._utils.validate import format_first, format_shape
from .sparse import Listed


class Entry(NamedTuple):
    name: str
    shape: Shape
    read: Callable[[], Array | Listed]


def choose(entries: Sequence[Entry], name: str | None) -> Entry:
    """The entry of this name or, without one, the only one of order 3 or more."""
    if name is not None:
        # A struct's name alone will do when it holds just one tensor.
        inside = [e for e in entries if e.name.startswith((f"{name}.", f"{name}/", f"{name}{{"))]
        found = [entry for entry in entries if entry.name == name] or _tensors(inside)
        if len(found) != 1:
            raise ValueError(f"it has no one array named {name!r}. {_listing(entries)}")
        return found[0]
    found = _tensors(entries) or list(entries if len(entries) == 1 else ())
    if len(found) != 1:
        count = "several arrays" if found else "no array"
        listing = _listing(found or entries)
        raise ValueError(f"it has {count} of order 3 or more, so pass name=. {listing}")
    return found[0]


def _tensors(entries: Sequence[Entry]) -> list[Entry]:
    return [entry for entry in entries if len(entry.shape) >= 3 and 0 not in entry.shape]


def _listing(entries: Sequence[Entry]) -> str:
    if not entries:
        return "It holds no numeric array that can be read"
    names = [f"{entry.name!r} ({format_shape(entry.shape) or 'scalar'})" for entry in entries]
    return f"Candidates: {format_first(names, 30)}"
