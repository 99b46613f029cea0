"""How a search that Ctrl-C has ended passes its best model up to the pipeline.

A search knows only factors, and the pipeline knows how to make a result of them. The factors
travel between the two on the `KeyboardInterrupt`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .space import Finalists

_ATTRIBUTE = "_finalists"


@contextmanager
def finalists_kept_if_interrupted(so_far: Callable[[], Finalists | None]) -> Iterator[None]:
    """On Ctrl-C, attach the best start so far, which is None if no start has been iterated."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        setattr(interrupt, _ATTRIBUTE, so_far())
        raise


def pop_kept_finalists(interrupt: KeyboardInterrupt) -> Finalists | None:
    """Remove the finalists that a search has attached, and return them."""
    return vars(interrupt).pop(_ATTRIBUTE, None)
