"""The part of an iterate that the pipeline does not see."""

from __future__ import annotations

from .._utils.types import Array, Rows


class State(list[Array]):
    """The transposed factors A, H and C, together with what they alone do not determine.

    The pipeline treats a state as a plain list of factors. `imputed` and `profiles` therefore stay
    with a model when that is kept as the best one, or is handed back as the start of another fit.
    """

    def __init__(self, factors: Rows, imputed: Array, profiles: Array | None = None) -> None:
        super().__init__(factors)
        # The values in the holes, in the order of `Holes.values`.
        self.imputed = imputed
        # The B_kᵀ side by side, R × the total number of rows, scaled as if H had unit columns.
        # They are kept only if the profiles are constrained to be non-negative.
        self.profiles = profiles
