"""The interface between the pipeline and the search for good starts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.types import RowList
from .race import NewStepper, short_fit
from .scaling import Scaling
from .settings import Settings
from .stopping import when_slow
from .tuning import tuning


class Finalists(NamedTuple):
    """The starts that go on to the full problem, and how they were found."""

    starts: list[Start]
    # The number of starts that the search has tried, and its lines of `CPResult.route`.
    n_tried: int
    route: list[str]
    # The patience of the `Race` among these starts. None stands for `Tuning.patience`.
    patience: int | None = None


class Space(ABC):
    """Where starts are tried: on the data themselves, or on a compressed form of them.

    A space depends only on the data and the rank, so it serves again when the ridge changes.
    """

    @abstractmethod
    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        """The best starts for `scaling.problem`, as factors of that full problem.

        The `warm_starts` are models from an earlier fit, which compete with the new starts.
        """

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        """Run a short fit in this space, as one stage of annealing, and return its factors.

        Both the given and the returned factors are those of the full `problem`.
        """
        starts = [Start(factors, "given")]
        rule = when_slow(tuning().stage_gain)
        (end,) = short_fit(problem, new_stepper, starts, tuning().max_stage_iterations, rule)
        return end.iterate.factors


class SingleStart(Space):
    """A space without a search, which offers the given start, or else the warm starts."""

    def __init__(self, start: Start) -> None:
        self._start = start

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        return Finalists(list(warm_starts) or [self._start], 1, ["start: given"])
