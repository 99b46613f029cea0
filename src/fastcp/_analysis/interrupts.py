"""What Ctrl-C leaves of a job that makes many fits."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def keeping_finished(what: str, so_far: Callable[[], Any]) -> Iterator[None]:
    """After Ctrl-C, the exception's `result` is `so_far()`, unless that gives None.

    `what` names the parts of the job, such as "ranks".
    """
    try:
        yield
    except KeyboardInterrupt as interrupt:
        # The fit that was interrupted has left its own last iterate and note there.
        vars(interrupt).clear()
        result = so_far()
        if result is not None:
            interrupt.result = result  # type: ignore[attr-defined]
            interrupt.add_note(
                f"The finished {what} are this exception's .result (sys.last_value.result)."
            )
        raise
