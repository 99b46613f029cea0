"""One start of a fit, with its history and the reason why it stopped."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from .._steps.least_squares import Start
from .._steps.problem import Iterate


class Stop(Enum):
    """Why a start has stopped. `warnings.py` puts each into words."""

    RUNNING = auto()
    # Reasons that count as convergence.
    TOLERANCE = auto()
    SETTLED = auto()
    EXACT = auto()
    NEARLY_EXACT = auto()
    PRECISION = auto()
    # Reasons that do not count as convergence.
    STALLED = auto()
    DIVERGING = auto()
    BOUNDED = auto()
    MOVING = auto()
    MAX_ITER = auto()
    CALLBACK = auto()
    INTERRUPTED = auto()
    DROPPED = auto()


CONVERGED = (Stop.TOLERANCE, Stop.SETTLED, Stop.EXACT, Stop.NEARLY_EXACT, Stop.PRECISION)


@dataclass(eq=False)
class Candidate:
    """A start that is being iterated: its last iterate, and its history by step."""

    iterate: Iterate
    # The number of independent starts that have reached this model. Variations of the best model,
    # which the search makes, are not counted.
    n_agreeing: int = 1
    stop: Stop = Stop.RUNNING
    errors: list[float] = field(default_factory=list)
    objectives: list[float] = field(default_factory=list)
    # Whether a callback has asked to stop, even in an iteration that converged.
    was_told_to_stop: bool = False

    @classmethod
    def at(cls, start: Start) -> Candidate:
        """A candidate that has taken no step. Its error and objective are set to infinity."""
        return cls(Iterate(start.factors, math.inf, math.inf), start.n_agreeing)

    def as_start(self) -> Start:
        return Start(self.iterate.factors, "given", self.n_agreeing)

    def gain(self, steps: int = 1) -> float:
        """The decrease of the objective over the last `steps`, or infinity if there are too few."""
        if len(self.objectives) <= steps:
            return math.inf
        return self.objectives[-1 - steps] - self.objectives[-1]
