"""One fit of a coupled model, as a task for the pipeline."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from .._fit.findings import Diagnosis
from .._fit.fit import Fit
from .._fit.method import Method
from .._fit.pipeline import run_pipeline
from .._fit.race import short_fit
from .._fit.scaling import Scaling
from .._fit.settings import Settings
from .._fit.space import Space
from .._fit.task import Task
from .._fit.tuning import tuning
from .._model.result import CPResult
from .._steps.least_squares import Start
from .._steps.problem import Iterate
from .._utils.types import RowList
from .assembly import assembled, start_from
from .blocks import Blocks
from .data import CoupledData
from .problem import CoupledScaling
from .search import BlockSpace, GivenStart
from .steps import coupled_stepper, describe_stepper


class Run:
    """The pipeline sees one list of factors, and `assembled` makes the blocks' models of them.

    `given` has the rows of the model `init`, if the user has passed one.
    """

    def __init__(
        self,
        blocks: Blocks,
        data: CoupledData,
        rank: int,
        settings: Settings,
        init: Any,
        given: RowList | None,
    ) -> None:
        self._blocks = blocks
        self._data = data
        self._settings = settings
        self._scaling = CoupledScaling(data, rank, settings)
        problem = self._scaling.problem
        self._space: BlockSpace | GivenStart
        if given is None:
            self._space = BlockSpace(problem, settings.rng)
        else:
            self._space = GivenStart(Start(start_from(problem, blocks, init, given), "given"))

    def fit(self) -> tuple[Fit, Diagnosis]:
        method = Method(
            "cp_coupled",
            describe_stepper,
            coupled_stepper,
            self._compress,
            is_automatic=True,
            pilot=self._pilot,
        )
        settings = self._settings
        if settings.callback is not None:
            settings = replace(settings, callback=self._call_back)
        try:
            return run_pipeline(Task(method, settings, self._scaling, {}))
        except KeyboardInterrupt as interrupt:
            attributes = vars(interrupt)
            if "result" in attributes:
                attributes["result"] = assembled(self._blocks, self._data, attributes["result"])
            raise

    def _compress(self, scaling: Scaling, settings: Settings) -> Space:
        return self._space

    def _pilot(self, scaling: Scaling, settings: Settings) -> Iterate:
        """A short fit from the first start. The random generator is left as it is."""
        problem = scaling.problem._replace(tol=tuning().rough_tol)
        start = next(self._space.starts(problem, "auto", copy.deepcopy(settings.rng)))
        (end,) = short_fit(problem, coupled_stepper, [start], tuning().min_sweeps)
        return end.iterate

    def _call_back(self, scaled: CPResult) -> object:
        # The user's callback takes coupled models, though the settings are typed for CP.
        callback: Any = self._settings.callback
        return callback(assembled(self._blocks, self._data, scaled))
