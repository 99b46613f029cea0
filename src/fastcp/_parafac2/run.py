"""One fit of PARAFAC2, as a task for the pipeline."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._fit.candidate import Candidate
from .._fit.findings import Diagnosis
from .._fit.method import Method
from .._fit.pipeline import run_pipeline
from .._fit.scaling import Scaling
from .._fit.settings import Settings
from .._fit.space import Space
from .._fit.stopping import Check, by_tolerance
from .._fit.task import Task
from .._model.result import CPResult
from .._steps.gradient_stepper import SeparateRuns
from .._steps.lbfgs import lbfgs_stepper
from .._steps.least_squares import Start
from .._steps.problem import Iterate, Problem, Stepper
from .._utils.types import RowList
from .assembly import assembled
from .bounded import BoundedProfiles
from .filling import filling_sweeps
from .given import GivenModel
from .projected import Projected, comparable
from .result import Parafac2Result
from .search import GivenStart, SliceSpace, pilot_fit
from .state import State
from .stopping import default_rule
from .survey import Survey


class Run:
    """One fit: the stacked slices, and the hooks by which the pipeline of `cp` works on them.

    The pipeline sees only the small CP model of A, H and C, and `_whole` adds the profiles.
    """

    def __init__(
        self,
        survey: Survey,
        rank: int,
        settings: Settings,
        bounds_profiles: bool,
        given: GivenModel | None,
    ) -> None:
        self._survey = survey
        self._settings = settings
        self._bounds_profiles = bounds_profiles
        self._given = given
        self._stack_slices(rank)
        self._unit = survey.norm
        if survey.has_holes:
            # The search takes the filled slices for complete data, whose norm must be 1.
            filled_norm = float(np.linalg.norm(self._stack.values))
            self._stack.values /= filled_norm
            self._unit *= filled_norm
        self._space: SliceSpace | None = None
        # The stepper for bounded profiles that is at work, or was last.
        self._bounded: BoundedProfiles | None = None
        data = Projected(self._stack, rank, self._unit)
        data.count_entries(survey.n_observed, sum(survey.lengths))
        self._scaling = Scaling(data, rank, settings)
        self._scaling.problem = self._scaling.problem._replace(comparable=comparable)

    def _stack_slices(self, rank: int) -> None:
        """Stack the slices, with the best guess at their holes that the start allows."""
        survey = self._survey
        given = self._given
        compress = not self._bounds_profiles
        if given is not None and given.profiles is not None:
            self._stack, self._holes = survey.stack(
                compress, lambda k: given.slice(k) / survey.norm
            )
            return
        self._stack, self._holes = survey.stack(compress)
        if not survey.has_holes:
            return
        if given is None:
            self._holes.complete(min(rank, survey.width), self._settings.rng)
        else:
            self._holes.regress_on(given.factors[2].T)

    def fit(self, is_refit: bool) -> tuple[Parafac2Result, Diagnosis]:
        settings = self._settings
        method = Method(
            "parafac2",
            self._describe,
            self._stepper,
            self._compress,
            is_automatic=True,
            rule=partial(self._stopping_check, is_refit=is_refit),
            pilot=self._pilot,
        )
        if settings.callback is not None:
            settings = replace(settings, callback=self._call_back)
        try:
            fit, diagnosis = run_pipeline(Task(method, settings, self._scaling, {}))
        except KeyboardInterrupt as interrupt:
            if "result" in vars(interrupt):
                vars(interrupt)["result"] = self._whole(vars(interrupt)["result"])
            raise
        # The pipeline may have gone back to an earlier fit than its last.
        factors = fit.winner.iterate.factors
        self._restore_holes(factors)
        return self._whole(fit.result(), factors), diagnosis

    def _pilot(self, scaling: Scaling, settings: Settings) -> Iterate:
        return pilot_fit(scaling.problem, settings.rng)

    def _compress(self, scaling: Scaling, settings: Settings) -> Space:
        if self._given is not None:
            return GivenStart(Start(self._given_state(self._given), "given"))
        has_slow_finish = self._survey.has_holes or self._bounds_profiles
        n_stored = self._survey.n_stored
        self._space = SliceSpace(scaling.problem, settings.rng, has_slow_finish, n_stored)
        return self._space

    def _stopping_check(self, problem: Problem, candidate: Candidate, is_refit: bool) -> Check:
        if self._bounds_profiles or not self._settings.settles:
            return by_tolerance(problem, candidate)
        verdict = None
        if self._space is not None:
            # The verdict is on the start that the search has just given, and on no later one.
            verdict = self._space.verdict
            self._space.verdict = None
        rule = default_rule(self._settings, problem, candidate, verdict, is_refit)
        return rule(problem, candidate)

    def _given_state(self, given: GivenModel) -> State:
        """The user's start in the units of the stack, with its profiles if those are bounded."""
        factors = self._scaling.from_user(given.weights, given.factors)
        for mode in self._scaling.problem.constraints.nonneg:
            factors[mode] = np.abs(factors[mode])
        state = State(factors, self._holes.values())
        if self._bounds_profiles and given.profiles is not None:
            norms = np.linalg.norm(given.factors[1], axis=0)
            state.profiles = np.zeros((len(norms), self._stack.height))
            for k, own in enumerate(given.profiles):
                state.profiles[:, self._stack.rows_of(k)] = (own / np.where(norms, norms, 1)).T
        return state

    def _describe(self, problem: Problem) -> str:
        """The name of the finishing method, for the fit's `route`."""
        if self._bounds_profiles:
            return "ALS with a growing penalty"
        return "ALS that fills the holes" if self._survey.has_holes else "L-BFGS"

    def _stepper(self, problem: Problem, starts: list[Start]) -> Stepper:
        (start,) = starts
        self._restore_holes(start.factors)
        if self._bounds_profiles:
            max_iter = self._settings.max_iter
            self._bounded = BoundedProfiles(problem, self._holes, start.factors, max_iter)
            return SeparateRuns([self._bounded.iterates()])
        if self._survey.has_holes:
            return SeparateRuns([filling_sweeps(problem, self._holes, start.factors)])
        return lbfgs_stepper(problem, starts)

    def _restore_holes(self, factors: RowList) -> None:
        """Put back the values that the holes had at this iterate, if it has recorded them."""
        if isinstance(factors, State):
            self._holes.fill(factors.fill)

    def _call_back(self, small: CPResult) -> object:
        # The user's callback takes PARAFAC2 models, though the settings are typed for CP.
        return self._settings.callback(self._whole(small))  # type: ignore[arg-type, misc]

    def _whole(self, small: CPResult, factors: RowList | None = None) -> Parafac2Result:
        """The model with profiles, for the iterate with these `factors`, or else for the last."""
        if self._bounded is None:
            return assembled(self._survey, self._stack, self._unit, small, None)
        if not (small.n_iter and isinstance(factors, State)):
            factors = self._bounded.state()
        return assembled(self._survey, self._stack, self._unit, small, factors)
