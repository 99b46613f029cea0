"""A cache of results that is keyed by the identity of the arrays they came from."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .types import Array, Rows


class Memo:
    """Keeps the last result under each key for as long as it came from the very same arrays."""

    def __init__(self) -> None:
        # For each key: the identities of the arrays, the arrays, and the result.
        self._last: dict[object, tuple[list[int], Rows, Array]] = {}

    def get(
        self, key: object, arrays: Rows, compute: Callable[..., Array], *arguments: Any
    ) -> Array:
        """`compute(*arguments)`, or the last result under `key` if `arrays` are the same objects.

        `arrays` are all that the result depends on. They must not be changed in place.
        """
        identities = list(map(id, arrays))
        last = self._last.get(key)
        if last is None or last[0] != identities:
            # Holding the arrays keeps their identities from being used again.
            last = identities, arrays, compute(*arguments)
            self._last[key] = last
        return last[2]
