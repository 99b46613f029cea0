"""Results that are kept for as long as their arrays are the same objects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .types import Array, Rows


class Memo:
    """Keeps the last result under each key for as long as it came from the very same arrays."""

    def __init__(self) -> None:
        self._last: dict[object, tuple[list[int], Rows, Array]] = {}

    def get(
        self, key: object, arrays: Rows, compute: Callable[..., Array], *arguments: Any
    ) -> Array:
        identities = list(map(id, arrays))
        if (last := self._last.get(key)) is None or last[0] != identities:
            # Holding the arrays keeps their identities from being used again.
            last = self._last[key] = identities, arrays, compute(*arguments)
        return last[2]
