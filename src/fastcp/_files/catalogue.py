"""The arrays that a file holds, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import NamedTuple, NoReturn

from .._utils.types import Array, Shape
from .._utils.validate import format_first, format_shape
from .entry_list import CooTensor


class Axis(NamedTuple):
    """The name of an axis and its scale, which is the file formats' word for its coordinates."""

    name: str | None = None
    scale: Array | None = None
    # The attributes of the scale, such as the units of time in NetCDF.
    attributes: Mapping[str, str] = MappingProxyType({})


class StoredArray(NamedTuple):
    """One array in a file, which is not read until `read` is called."""

    name: str
    shape: Shape
    read: Callable[[], Array | CooTensor | list[Array]]
    # True for a whole cell array or a sparse matrix, which `choose` ranks below plain arrays.
    is_secondary: bool = False
    # Why the array cannot be read, as the end of a sentence. It is empty if the array can be.
    problem: str = ""
    # Reads the names and the scales of its axes. The default gives none.
    axes: Callable[[], Sequence[Axis]] = tuple
    # True for matrices of different sizes. `read` gives a list, and `shape` their largest sizes.
    is_ragged: bool = False


def unreadable(name: str, problem: str, shape: Shape = ()) -> StoredArray:
    """An array that raises an error only if it is read, so that the file's other arrays can be."""
    return StoredArray(name, shape, partial(_refuse, name, problem), problem=problem)


def _refuse(name: str, problem: str) -> NoReturn:
    raise ValueError(f"{name} {problem}")


def choose(arrays: Sequence[StoredArray], name: str | None) -> StoredArray:
    """The array that the user means. If that is unclear, the error lists the candidates."""
    if name is None:
        return _only_tensor(arrays)
    return _named(arrays, name)


def _named(arrays: Sequence[StoredArray], name: str) -> StoredArray:
    """The array of this name, or else the only tensor in the struct, cell or group of this name."""
    found = [array for array in arrays if array.name == name and not array.problem]
    if not found:
        members = [array for array in arrays if _is_inside(array.name, name)]
        found = _preferred_tensors(members)
    if not found:
        # An unreadable variable is returned too, since reading it tells the user what is wrong.
        failed = [array for array in arrays if array.problem]
        found = [array for array in failed if array.name == name or _is_inside(name, array.name)]
    if len(found) != 1:
        raise ValueError(f"it has no one array named {name!r}. {_listing(arrays)}")
    return found[0]


def _only_tensor(arrays: Sequence[StoredArray]) -> StoredArray:
    """The only array of order 3 or more or, if there is none, the only plain readable array.

    A damaged tensor counts as a candidate. It may be the one that the user means, so another must
    not be returned silently in its place.
    """
    readable = [array for array in arrays if not array.problem]
    plain = [array for array in readable if not array.is_secondary] or readable
    found = _preferred_tensors(arrays)
    if not found and len(plain) == 1:
        found = plain
    if len(found) != 1:
        count = "several arrays" if found else "no array"
        listing = _listing(found or arrays)
        raise ValueError(f"it has {count} of order 3 or more, so pass name=. {listing}")
    return found[0]


def _is_inside(name: str, outer: str) -> bool:
    """Whether `name` is that of a field, member, cell or element of `outer`."""
    return name.startswith((f"{outer}.", f"{outer}/", f"{outer}{{", f"{outer}("))


def _preferred_tensors(arrays: Sequence[StoredArray]) -> list[StoredArray]:
    """The arrays of order 3 or more: plain ones, or else stacked cells, or else ragged cells."""
    found = [array for array in arrays if len(array.shape) >= 3 and 0 not in array.shape]
    plain = [array for array in found if not array.is_secondary]
    stacked = [array for array in found if not array.is_ragged]
    return plain or stacked or found


def _listing(arrays: Sequence[StoredArray]) -> str:
    """The end of an error message: the arrays that can be read, and why some others cannot."""
    names = []
    for array in arrays:
        if not array.problem:
            shape = format_shape(array.shape) or "scalar"
            names.append(f"{array.name!r} ({shape})")
    if names:
        text = f"Candidates: {format_first(names, 30)}"
    else:
        text = "It holds no numeric array that can be read"
    problems = [f"{array.name} {array.problem}" for array in arrays if array.problem]
    return ". ".join([text, *problems[:3]])
