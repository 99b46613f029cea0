"""The iteration of an all-at-once solver: its search, repeated from each start."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from .._utils.types import RowList
from .deviance_objective import DevianceObjective
from .least_squares import Start, warm_up
from .loss_starts import ready_for_loss
from .objective import Objective, Point
from .problem import Iterate, Problem

# One step of a solver: a lower point, or None if it finds none.
Search = Callable[[Point], Point | None]


class EachStart:
    """A `Stepper` for starts that share no work."""

    def __init__(self, runs: list[Iterator[Iterate]]) -> None:
        self._runs = runs

    def step(self) -> list[Iterate]:
        return [next(run) for run in self._runs]

    def keep(self, places: list[int]) -> None:
        self._runs = [self._runs[place] for place in places]

    def add(self, runs: list[Iterator[Iterate]]) -> None:
        self._runs += runs


def gradient_stepper(
    new_search: Callable[[], Search], problem: Problem, starts: list[Start]
) -> EachStart:
    """For the squared loss."""
    return EachStart(
        [_descend(Objective(problem, x), x, new_search) for x in warm_up(problem, starts)]
    )


def gradient_stepper_for_loss(
    new_search: Callable[[], Search], problem: Problem, starts: list[Start]
) -> EachStart:
    ready = [ready_for_loss(problem, start) for start in starts]
    return EachStart([_descend(DevianceObjective(problem, x), x, new_search) for x in ready])


def _descend(
    objective: Objective, start: RowList, new_search: Callable[[], Search]
) -> Iterator[Iterate]:
    point, search = objective.at(objective.join(start)), new_search()
    del start
    while True:
        lower = search(point)
        if lower is None:
            # Try once more, with an accurate loss and without what the search has learnt.
            point, search = objective.more_accurate(point, 0.0), new_search()
            lower = search(point)
        if lower is None:
            yield point.iterate(0.0, stalled=True)
            continue
        gain = point.total - lower.total
        point = objective.more_accurate(lower, gain)
        yield point.iterate(gain)
