"""The kinds of warning, and how those of one call are gathered into one of each kind."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

from .context import set_within
from .printing import in_words

# The decorators and pipelines of these packages stand between the user's line and fastcp.
_WRAPPERS = ("contextlib", "functools", "sklearn")

# The note on a `KeyboardInterrupt` that carries a fit.
LAST_ITERATE_NOTE = "The last iterate is this exception's .result (sys.last_value.result)."


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance."""

    __module__ = "fastcp"


class DegeneracyWarning(UserWarning):
    """A component has no meaning: it cancels another, or lies where data are missing."""

    __module__ = "fastcp"


class DataWarning(UserWarning):
    """The data are usable, but not what the method expects."""

    __module__ = "fastcp"


@dataclass
class _Message:
    """A message that waits for the end of the call."""

    text: str
    # The occasions, such as "at rank 4", on which the same trouble arose again.
    repeats: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        if not self.repeats:
            return self.text
        if all(self.repeats) and len(self.repeats) <= _MAX_OCCASIONS:
            return f"{self.text} (likewise {in_words(self.repeats)})"
        fits = "fit" if len(self.repeats) == 1 else "fits"
        return f"{self.text} (likewise in {len(self.repeats)} more {fits})"


# For each kind of warning, its messages by topic.
_Held = dict[type[Warning], dict[object, _Message]]

_KINDS = (DataWarning, ConvergenceWarning, DegeneracyWarning)
# Messages of one kind are joined up to this length, and the others are only counted.
_MAX_WORDS = 65
# Repeats of one message are named up to this number, and beyond it only counted.
_MAX_OCCASIONS = 3
# The messages that the running public call holds back. With None, warnings are given at once.
_held: ContextVar[_Held | None] = ContextVar("held", default=None)


@contextmanager
def one_warning_each() -> Iterator[None]:
    """Hold back the warnings of a public call, and give those of each kind as one when it ends."""
    if _held.get() is not None:
        yield
        return
    held: _Held = {}
    try:
        with set_within(_held, held):
            yield
    except BaseException:
        # The warnings may explain the error, but a filter must not raise them in its place.
        with suppress(*_KINDS):
            _give(held)
        raise
    _give(held)


def no_warnings() -> AbstractContextManager[None]:
    """Discard the warnings of fits that the user never sees."""
    return set_within(_held, {})


def own_warnings() -> AbstractContextManager[None]:
    """Let the user's code within a call, such as a callback, give its warnings at once."""
    return set_within(_held, None)


def _give(held: _Held) -> None:
    """Issue one warning of each kind, which joins the messages that were held back."""
    for category, by_topic in held.items():
        joined, *others = map(str, by_topic.values())
        while others and len(f"{joined} {others[0]}".split()) <= _MAX_WORDS:
            joined += f". Also, {others.pop(0)}"
        if others:
            joined += f" (and {len(others)} more of this kind)"
        warn(joined, category)


def warn(
    message: str, category: type[Warning], *, topic: object = None, occasion: str = ""
) -> None:
    """Warn, and point at the line that called into fastcp.

    A call that makes many fits spells out only the first message on each `topic`. The `occasion`,
    such as "at rank 3", tells which fit a message is about.
    """
    if occasion:
        message = f"{occasion}, {message}"
    held = _held.get()
    if held is None or category not in _KINDS:
        warnings.warn(message, category, stacklevel=_level_of_caller())
        return
    by_topic = held.setdefault(category, {})
    first = by_topic.setdefault(topic or message, _Message(message))
    if first.text != message:
        first.repeats.append(occasion)


def _level_of_caller() -> int:
    """The `stacklevel`, as seen from `warn`, of the first frame outside fastcp."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe(1)
    level = 1
    while frame.f_back is not None:
        is_own = frame.f_code.co_filename.startswith(package)
        is_wrapper = str(frame.f_globals.get("__name__")).partition(".")[0] in _WRAPPERS
        if not (is_own or is_wrapper):
            break
        frame = frame.f_back
        level += 1
    return level
