"""Saving and loading instances of users' own classes, which are their constraints and losses.

An instance is recorded as the name of its class and its attributes. Loading imports nothing: a
class is found only if the program has defined it already.
"""

from __future__ import annotations

import copy
import pickle
import reprlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

_CONTAINERS: dict[str, Any] = {x.__name__: x for x in (list, tuple, dict, set, frozenset)}


def is_own(item: object) -> bool:
    """Whether the item's class is defined outside fastcp."""
    return not type(item).__module__.startswith("fastcp.")


def copy_if_own(item: Any) -> Any:
    """A shallow copy of a user's object, so that later changes to it do not alter a finished fit.

    An object of fastcp's own classes is returned as it is.
    """
    return copy.copy(item) if is_own(item) else item


def state_of(item: object) -> dict[str, Any] | None:
    """The item's attributes in a form that JSON can hold, or None if there is no such form."""
    try:
        return {name: _to_json(value) for name, value in _attributes(item).items()}
    except (TypeError, RecursionError):
        return None


def _attributes(item: object) -> dict[str, Any]:
    """The item's attributes by name, including those in slots."""
    state: Any = object.__getstate__(item)
    if isinstance(state, tuple):
        in_dict, in_slots = state
        return {**(in_dict or {}), **in_slots}
    return dict(state or {})


def are_alike(first: object, second: object) -> bool:
    """Whether two objects have the same class and equal attributes.

    If JSON cannot hold the attributes, they are compared by identity.
    """
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    state = state_of(first)
    if state is not None:
        return state == state_of(second)
    first_attributes = _attributes(first)
    second_attributes = _attributes(second)
    if first_attributes.keys() != second_attributes.keys():
        return False
    return all(value is second_attributes[name] for name, value in first_attributes.items())


def describe_own(item: object, arguments: Mapping[str, Any]) -> str:
    """A `repr` that shows the constructor's arguments or, without any, the public attributes."""
    shown = arguments
    if not shown:
        attributes = _attributes(item)
        shown = {name: value for name, value in attributes.items() if not name.startswith("_")}
    listed = ", ".join(f"{name}={reprlib.repr(value)}" for name, value in shown.items())
    return f"{type(item).__name__}({listed})"


def own_record(item: object) -> dict[str, Any]:
    """The record under which a user's object is saved: its class and its `state_of`."""
    kind = type(item)
    return {"class": [kind.__module__, kind.__qualname__], "state": state_of(item)}


def restored(base: type, record: Mapping[str, Any]) -> Any:
    """The object that an `own_record` describes, or None if its class or its state is missing.

    The class is looked up among the subclasses of `base`, and its constructor is not called.
    """
    module, name = record["class"]
    namesakes = [kind for kind in own_subclasses(base) if kind.__qualname__ == name]
    candidates = [kind for kind in namesakes if kind.__module__ == module]
    if not candidates:
        # The class may have moved from a script to a module, or the other way.
        candidates = [kind for kind in namesakes if "__main__" in (module, kind.__module__)]
    if not candidates or record["state"] is None:
        return None
    item: object = object.__new__(candidates[-1])
    for key, value in record["state"].items():
        object.__setattr__(item, key, _from_json(value))
    return item


def remade(base: type, is_wanted: Callable[[Any], bool], arguments: Mapping[str, Any]) -> Any:
    """A new instance of the user's subclass of `base` that `is_wanted`, or None if that fails.

    This reads the records of earlier releases, which hold a name and the constructor's arguments.
    """
    kinds = list(filter(is_wanted, own_subclasses(base)))
    try:
        return kinds[-1](**arguments) if kinds else None
    except TypeError:
        return None


def own_subclasses(base: type) -> Iterator[Any]:
    """The user's subclasses of `base`. A class that was redefined follows its older versions."""
    kind: type
    for kind in base.__subclasses__():
        if not kind.__module__.startswith("fastcp."):
            yield kind
        yield from own_subclasses(kind)


def for_pickle(item: Any, record: Callable[[Any], Any], restore: Callable[[Any], Any]) -> Any:
    """The item if it can be pickled, or else a stand-in that unpickles as `restore(record(item))`.

    Pickling fails if the item holds a lambda, or if its class is local to a function.
    """
    try:
        pickle.dumps(item)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _Recorded(restore, record(item))
    return item


class _Recorded:
    """A stand-in that unpickles as `restore(record)`."""

    def __init__(self, restore: Callable[[Any], Any], record: Any) -> None:
        self._call = restore, (record,)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call


def _to_json(value: Any) -> Any:
    """A value in JSON's types, with a tag for its own type. Other types raise TypeError."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return {"array": value.tolist(), "dtype": value.dtype.str, "shape": list(value.shape)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, slice | range):
        return {type(value).__name__: [_to_json(x) for x in (value.start, value.stop, value.step)]}
    if type(value) in _CONTAINERS.values():
        items = value.items() if isinstance(value, dict) else value
        return {type(value).__name__: list(map(_to_json, items))}
    raise TypeError(type(value).__name__)


def _from_json(value: Any) -> Any:
    """The inverse of `_to_json`."""
    if not isinstance(value, dict):
        return value
    if "array" in value:
        # Indexing by () turns an array without axes back into a scalar.
        return np.array(value["array"], value["dtype"]).reshape(value["shape"])[()]
    ((name, parts),) = value.items()
    items = list(map(_from_json, parts))
    if name == "slice":
        return slice(*items)
    if name == "range":
        return range(*items)
    return _CONTAINERS[name](items)
