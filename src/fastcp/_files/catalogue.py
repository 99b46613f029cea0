"""The arrays that a file holds, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import NamedTuple, NoReturn

from .._utils.types import Array, Shape
from .._utils.validate import format_first, format_shape
from .entry_list import Listed


class Axis(NamedTuple):
    name: str | None = None
    scale: Array | None = None
    # Such as the units of time in NetCDF.
    attributes: Mapping[str, str] = MappingProxyType({})


class Entry(NamedTuple):
    name: str
    shape: Shape
    read: Callable[[], Array | Listed | list[Array]]
    # A stack of cells or a sparse matrix, which is chosen unasked only if no plain array fits.
    is_secondary: bool = False
    # Why it cannot be read. That matters only if it is the one that is wanted.
    problem: str = ""
    # The names and the scales of its axes, if the file has any.
    axes: Callable[[], Sequence[Axis]] = tuple
    # Then it is read as a list of matrices, and the shape has their greatest lengths.
    is_ragged: bool = False


def unreadable(name: str, problem: str, shape: Shape = ()) -> Entry:
    return Entry(name, shape, partial(_refuse, name, problem), problem=problem)


def _refuse(name: str, problem: str) -> NoReturn:
    raise ValueError(f"{name} {problem}")


def choose(entries: Sequence[Entry], name: str | None) -> Entry:
    """The entry of this name or, without one, the only one of order 3 or more."""
    usable = [entry for entry in entries if not entry.problem]
    if name is not None:
        # A struct's name alone will do when it holds just one tensor.
        inside = [e for e in entries if _is_inside(e.name, name)]
        found = [entry for entry in usable if entry.name == name] or _tensors(inside)
        found = found or [
            e for e in entries if e.problem and (e.name == name or _is_inside(name, e.name))
        ]
        if len(found) != 1:
            raise ValueError(f"it has no one array named {name!r}. {_listing(entries)}")
        return found[0]
    plain = [entry for entry in usable if not entry.is_secondary] or usable
    found = _tensors(entries) or (plain if len(plain) == 1 else [])
    if len(found) != 1:
        count = "several arrays" if found else "no array"
        listing = _listing(found or entries)
        raise ValueError(f"it has {count} of order 3 or more, so pass name=. {listing}")
    return found[0]


def _is_inside(name: str, outer: str) -> bool:
    return name.startswith((f"{outer}.", f"{outer}/", f"{outer}{{", f"{outer}("))


def _tensors(entries: Sequence[Entry]) -> list[Entry]:
    found = [entry for entry in entries if len(entry.shape) >= 3 and 0 not in entry.shape]
    plain = [entry for entry in found if not entry.is_secondary]
    stacked = [entry for entry in found if not entry.is_ragged]
    return plain or stacked or found


def _listing(entries: Sequence[Entry]) -> str:
    names = [f"{e.name!r} ({format_shape(e.shape) or 'scalar'})" for e in entries if not e.problem]
    text = (
        f"Candidates: {format_first(names, 30)}"
        if names
        else "It holds no numeric array that can be read"
    )
    problems = [f"{entry.name} {entry.problem}" for entry in entries if entry.problem]
    return ". ".join([text, *problems[:3]])
