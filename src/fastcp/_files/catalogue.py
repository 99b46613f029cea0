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
    """The name of an axis and its scale, which is the file formats' word for its coordinates."""

    name: str | None = None
    scale: Array | None = None
    # The attributes of the scale, such as the units of time in NetCDF.
    attributes: Mapping[str, str] = MappingProxyType({})


class Entry(NamedTuple):
    """One array in a file, which is not read until `read` is called."""

    name: str
    shape: Shape
    read: Callable[[], Array | Listed | list[Array]]
    # True for a stack of cells or a sparse matrix. Without a name, plain arrays are preferred.
    is_secondary: bool = False
    # Why the array cannot be read, as the end of a sentence. It is empty if the array can be.
    problem: str = ""
    # The names and the scales of its axes, if the file has any.
    axes: Callable[[], Sequence[Axis]] = tuple
    # True for matrices of different sizes. `read` gives a list, and `shape` their largest sizes.
    is_ragged: bool = False


def unreadable(name: str, problem: str, shape: Shape = ()) -> Entry:
    """An entry that raises an error only if it is read, so that the file's others can be."""
    return Entry(name, shape, partial(_refuse, name, problem), problem=problem)


def _refuse(name: str, problem: str) -> NoReturn:
    raise ValueError(f"{name} {problem}")


def choose(entries: Sequence[Entry], name: str | None) -> Entry:
    """The entry of this name or, without a name, the only one of order 3 or more.

    If no entry has such an order, the file's only array is chosen.
    """
    usable = [entry for entry in entries if not entry.problem]
    if name is not None:
        found = [entry for entry in usable if entry.name == name]
        if not found:
            # The name of a struct is enough if it holds just one tensor.
            found = _preferred_tensors([entry for entry in entries if _is_inside(entry.name, name)])
        if not found:
            # Reading an unreadable entry tells the user what is wrong with it.
            found = [
                entry
                for entry in entries
                if entry.problem and (entry.name == name or _is_inside(name, entry.name))
            ]
        if len(found) != 1:
            raise ValueError(f"it has no one array named {name!r}. {_listing(entries)}")
        return found[0]
    plain = [entry for entry in usable if not entry.is_secondary] or usable
    found = _preferred_tensors(entries)
    if not found and len(plain) == 1:
        found = plain
    if len(found) != 1:
        count = "several arrays" if found else "no array"
        listing = _listing(found or entries)
        raise ValueError(f"it has {count} of order 3 or more, so pass name=. {listing}")
    return found[0]


def _is_inside(name: str, outer: str) -> bool:
    """Whether `name` is that of a field, member, cell or element of `outer`."""
    return name.startswith((f"{outer}.", f"{outer}/", f"{outer}{{", f"{outer}("))


def _preferred_tensors(entries: Sequence[Entry]) -> list[Entry]:
    """The entries of order 3 or more: the plain ones, or else the stacks, or else the ragged."""
    found = [entry for entry in entries if len(entry.shape) >= 3 and 0 not in entry.shape]
    plain = [entry for entry in found if not entry.is_secondary]
    stacked = [entry for entry in found if not entry.is_ragged]
    return plain or stacked or found


def _listing(entries: Sequence[Entry]) -> str:
    """The end of an error message: the arrays that can be read, and why some others cannot."""
    names = [f"{e.name!r} ({format_shape(e.shape) or 'scalar'})" for e in entries if not e.problem]
    if names:
        text = f"Candidates: {format_first(names, 30)}"
    else:
        text = "It holds no numeric array that can be read"
    problems = [f"{entry.name} {entry.problem}" for entry in entries if entry.problem]
    return ". ".join([text, *problems[:3]])
