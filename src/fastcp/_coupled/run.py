"""Runs one fit of a coupled model through the pipeline of `cp`."""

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
from .assembly import assemble_result, start_from
from .blocks import Blocks
from .data import CoupledData
from .problem import CoupledScaling
from .search import BlockSpace, GivenStart
from .steps import coupled_stepper, describe_stepper


class Run:
    """One fit, with the hooks by which the pipeline works on the joint problem.

    The pipeline sees one list of factors, those of the `Layout`. If the user's `init` is a model,
    `init_factors` are its factors as `check_init` returns them, and otherwise None.
    """

    def __init__(
        self,
        blocks: Blocks,
        data: CoupledData,
        rank: int,
        settings: Settings,
        init: Any,
        init_factors: RowList | None,
    ) -> None:
        self._blocks = blocks
        self._data = data
        self._settings = settings
        self._scaling = CoupledScaling(data, rank, settings)
        problem = self._scaling.problem
        self._space: BlockSpace | GivenStart
        if init_factors is None:
            self._space = BlockSpace(problem, settings.rng)
        else:
            factors = start_from(problem, blocks, init, init_factors)
            self._space = GivenStart(Start(factors, "given"))

    def fit(self) -> tuple[Fit, Diagnosis]:
        """Run the pipeline. `assemble_result` turns the fit's result into a `CoupledResult`."""
        method = Method(
            "cp_coupled",
            describe_stepper,
            coupled_stepper,
            self._search_space,
            is_automatic=True,
            pilot=self._pilot,
        )
        settings = self._settings
        if settings.callback is not None:
            settings = replace(settings, callback=self._call_back)
        try:
            return run_pipeline(Task(method, settings, self._scaling, {}))
        except KeyboardInterrupt as interrupt:
            # The pipeline attaches its best model to the exception.
            attributes = vars(interrupt)
            if "result" in attributes:
                attributes["result"] = assemble_result(
                    self._blocks, self._data, attributes["result"]
                )
            raise

    def _search_space(self, scaling: Scaling, settings: Settings) -> Space:
        return self._space

    def _pilot(self, scaling: Scaling, settings: Settings) -> Iterate:
        """Return a short fit from the first start, which gives the noise for ridge="auto".

        The random generator is left as it is.
        """
        problem = scaling.problem._replace(tol=tuning().rough_tol)
        start = next(self._space.starts(problem, "auto", copy.deepcopy(settings.rng)))
        (end,) = short_fit(problem, coupled_stepper, [start], tuning().min_sweeps)
        return end.iterate

    def _call_back(self, joint_result: CPResult) -> object:
        # The user's callback takes coupled models, though the settings are typed for CP.
        callback: Any = self._settings.callback
        return callback(assemble_result(self._blocks, self._data, joint_result))
