"""Settings that a user changes by a plain statement, or for the length of a ``with`` block."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

T = TypeVar("T")


@dataclass(eq=False)
class _Entry(Generic[T]):
    """One value that a setting has been given."""

    value: T
    # The one thread that sees this entry, or None if all do.
    thread: int | None = None


class Setting(Generic[T]):
    """A value for the whole process, which a ``with`` block overrides in its own thread."""

    def __init__(self, name: str, default: T) -> None:
        # The process has one list of entries, and each block has its own. The last entry counts.
        process_entries = [_Entry(default)]
        self.entries = ContextVar(name, default=process_entries)

    def get(self) -> T:
        """The newest value that the calling thread can see."""
        # The slice is a copy, so other threads may change the list meanwhile.
        for entry in self.entries.get()[::-1]:
            if entry.thread is None or entry.thread == threading.get_ident():
                break
        return entry.value


class Change(Generic[T]):
    """A new value for a setting, as a statement, a context manager or a decorator.

    A function cannot tell whether it was called in a ``with`` statement, and other threads must not
    see the value of a block even for a moment. So the value holds at once in the calling thread,
    and in the others from when this object is dropped without having been entered.
    """

    def __init__(self, setting: Setting[T], value: T, value_in_block: T) -> None:
        self._setting = setting
        self._value_in_block = value_in_block
        self._entry = _Entry(value, threading.get_ident())
        self._entries = setting.entries.get()
        self._entries.append(self._entry)

    def __del__(self) -> None:
        """Publish the value of a plain statement to all threads, and drop the older values."""
        entries = self._entries[:]
        if self._entry in entries:
            self._entry.thread = None
            for outdated in entries[: entries.index(self._entry)]:
                self._withdraw(outdated)

    def __enter__(self) -> None:
        self._withdraw(self._entry)
        self._token = self._setting.entries.set([_Entry(self._value_in_block)])

    def __exit__(self, *exception: object) -> None:
        self._setting.entries.reset(self._token)

    def __call__(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Decorate a function, so that each call of it runs inside a ``with`` block."""
        self._withdraw(self._entry)

        @functools.wraps(function)
        def within_block(*arguments: Any, **options: Any) -> Any:
            with Change(self._setting, self._entry.value, self._value_in_block):
                return function(*arguments, **options)

        return within_block

    def _withdraw(self, entry: _Entry[T]) -> None:
        # A later statement may have removed the entry already.
        with suppress(ValueError):
            self._entries.remove(entry)
