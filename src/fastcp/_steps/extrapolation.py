"""How far each factor is extrapolated beyond its least-squares update.

This is extrapolation with restarts (Ang, Cohen, Gillis and Hien, arXiv:2001.04321). It suits slow
convergence but would slow an easy fit down to its own rate, so it is steered by the angle between
successive steps: up while they agree, down once they oscillate.
"""

from __future__ import annotations

from .._kernels.constants import (
    AGREEING_COSINE,
    CEILING_GROWTH,
    CUT_ON_FAILURE,
    FIRST_PUSH,
    GROWTH,
    LEAST_CUT,
)


class Extrapolation:
    """The extrapolation of one start. There is none in the first sweep or after a failed one."""

    def __init__(self) -> None:
        self.active = False
        self._strength = FIRST_PUSH
        self._ceiling = 1.0
        self._last_squares = 0.0
        self._cosine = 0.0

    @property
    def amount(self) -> float:
        """How far to go on beyond an update, as a share of its step."""
        return self._strength if self.active else 0.0

    push = amount

    def note_step(self, squares: float, overlap: float) -> None:
        """Record the last factor's step: its product with itself, and with the step before."""
        lengths = (squares * self._last_squares) ** 0.5
        self._cosine = overlap / lengths if lengths else 0.0
        self._last_squares = squares

    def succeed(self) -> None:
        if not self.active:
            self.active = True
            return
        if self._cosine < 0:
            self._strength *= max(LEAST_CUT, 1 + self._cosine)
        elif self._cosine > AGREEING_COSINE:
            self._strength = min(self._ceiling, self._strength + GROWTH * (1 - self._strength))
        self._ceiling += CEILING_GROWTH * (1 - self._ceiling)

    def fail(self) -> None:
        self._ceiling = self._strength
        self._strength /= CUT_ON_FAILURE
        self.active = False
