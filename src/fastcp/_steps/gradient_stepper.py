"""The outer loop of the gradient methods, which repeats a descent step from each start."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .._utils.types import RowList
from .deviance_objective import DevianceObjective
from .least_squares import Start, warm_up
from .loss_starts import ready_for_loss
from .objective import Objective, Point
from .problem import Iterate, Problem

# One step of a gradient method: a point with a lower objective, or None if it finds none. A step
# may keep a history, so each start gets an object of its own.
DescentStep = Callable[[Point], Point | None]


class SeparateRuns:
    """A `Stepper` for starts that share no work. Each is an endless iterator over its iterates."""

    def __init__(self, runs: list[Iterator[Iterate]]) -> None:
        self._runs = runs

    def step(self) -> list[Iterate]:
        return [next(run) for run in self._runs]

    def keep(self, places: list[int]) -> None:
        self._runs = [self._runs[place] for place in places]

    def add(self, runs: list[Iterator[Iterate]]) -> None:
        self._runs += runs


def gradient_stepper(
    new_step: Callable[[], DescentStep], problem: Problem, starts: list[Start]
) -> SeparateRuns:
    """The stepper of a gradient method, for the squared loss without weights."""
    models = warm_up(problem, starts)
    return SeparateRuns([descend(Objective(problem, model), model, new_step) for model in models])


def gradient_stepper_for_loss(
    new_step: Callable[[], DescentStep], problem: Problem, starts: list[Start]
) -> SeparateRuns:
    """The stepper of a gradient method, for weights or for another loss."""
    models = [ready_for_loss(problem, start) for start in starts]
    runs = [descend(DevianceObjective(problem, model), model, new_step) for model in models]
    return SeparateRuns(runs)


def descend(
    objective: Objective, start: RowList, new_step: Callable[[], DescentStep]
) -> Iterator[Iterate]:
    """Yield the iterate after each step from one start, without end."""
    point = objective.at(objective.join(start))
    step = new_step()
    # The generator would otherwise keep the start in memory for the whole fit.
    del start
    while True:
        lower = step(point)
        if lower is None:
            # Try once more, with a more accurate objective and without the step's history.
            point = objective.after_step(point, 0.0)
            step = new_step()
            lower = step(point)
        if lower is None:
            yield point.iterate(0.0, stalled=True)
            continue
        gain = point.total - lower.total
        point = objective.after_step(lower, gain)
        yield point.iterate(gain)
