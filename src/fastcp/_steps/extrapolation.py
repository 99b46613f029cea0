"""How far each factor is extrapolated beyond its least-squares update.

This is extrapolation with restarts (Ang, Cohen, Gillis and Hien, arXiv:2001.04321). A large amount
speeds up a slow fit, but makes an easy one overshoot. The amount is therefore steered by the angle
between successive steps: it rises while they point the same way, and falls once they oscillate.
"""

from __future__ import annotations

from .._kernels.constants import (
    AGREEING_COSINE,
    CEILING_GROWTH,
    DIVISOR_ON_FAILURE,
    INITIAL_STRENGTH,
    MIN_SHRINK_FACTOR,
    STRENGTH_GROWTH,
)


class Extrapolation:
    """The extrapolation of one start. There is none in the first sweep or after a failed one."""

    def __init__(self) -> None:
        self.active = False
        self._strength = INITIAL_STRENGTH
        # The upper limit of the strength. A failure lowers it, and successes slowly raise it to 1.
        self._ceiling = 1.0
        self._last_squares = 0.0
        self._cosine = 0.0

    @property
    def amount(self) -> float:
        """The β of the next sweep, which moves each factor to new + β · (new − old)."""
        return self._strength if self.active else 0.0

    def note_step(self, squares: float, overlap: float) -> None:
        """Record a step of the last mode: its squared norm, and its inner product with the last."""
        lengths = (squares * self._last_squares) ** 0.5
        self._cosine = overlap / lengths if lengths else 0.0
        self._last_squares = squares

    def succeed(self) -> None:
        """Adapt the strength after a sweep that was accepted."""
        if not self.active:
            self.active = True
            return
        if self._cosine < 0:
            self._strength *= max(MIN_SHRINK_FACTOR, 1 + self._cosine)
        elif self._cosine > AGREEING_COSINE:
            self._strength = min(
                self._ceiling, self._strength + STRENGTH_GROWTH * (1 - self._strength)
            )
        self._ceiling += CEILING_GROWTH * (1 - self._ceiling)

    def fail(self) -> None:
        """Lower the strength after a sweep that raised the objective, and pause for one sweep."""
        self._ceiling = self._strength
        self._strength /= DIVISOR_ON_FAILURE
        self.active = False
