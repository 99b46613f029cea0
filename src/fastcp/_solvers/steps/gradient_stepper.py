"""The iteration of an all-at-once solver: its search, repeated from each start."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from ..._utils.types import RowList
from ..problem import Iterate, Problem
from .least_squares import Start, warm_up
from .objective import Objective, Point

# One step of a solver: a lower point, or None if it finds none.
Search = Callable[[Point], Point | None]


class GradientStepper:
    """A `Stepper` that runs a search of its own for each start."""

    def __init__(
        self, new_search: Callable[[], Search], problem: Problem, starts: list[Start]
    ) -> None:
        self._runs = [_descend(problem, start, new_search) for start in warm_up(problem, starts)]

    def step(self) -> list[Iterate]:
        return [next(run) for run in self._runs]

    def keep(self, places: list[int]) -> None:
        self._runs = [self._runs[place] for place in places]


def _descend(
    problem: Problem, start: RowList, new_search: Callable[[], Search]
) -> Iterator[Iterate]:
    objective = Objective(problem, start)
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
