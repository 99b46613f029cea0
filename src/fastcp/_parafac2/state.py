"""The part of an iterate that the pipeline does not see."""

from __future__ import annotations

from .._utils.types import Array, Rows


class State(list[Array]):
    """The factors A, H and C, together with what they alone do not determine.

    The pipeline treats it as a plain list of factors, so `fill` and `profiles` stay with a model
    when that is kept as the best one, or is handed back as the start of another fit.
    """

    def __init__(self, factors: Rows, fill: Array, profiles: Array | None = None) -> None:
        super().__init__(factors)
        # The values in the holes.
        self.fill = fill
        # Bounded profiles as R × the stack's rows, on the scale of an H with unit columns.
        self.profiles = profiles
