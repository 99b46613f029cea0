"""Runs one fit of PARAFAC2, X_k ≈ P_k H diag(a_k) Cᵀ, through the pipeline of `cp`."""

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
from .assembly import assemble_result
from .given import GivenModel
from .imputation import em_sweeps
from .nonneg_profiles import NonNegativeProfiles
from .projected import ProjectedData, comparable_factors
from .result import Parafac2Result
from .search import GivenStart, SliceSpace, pilot_fit
from .state import State
from .stopping import default_rule
from .survey import Survey


class Run:
    """One fit: the stacked slices, and the hooks by which the pipeline works on them.

    The pipeline sees only the small CP model of A, H and C, with the P_k eliminated. Its last
    stage, the "finish", iterates on the whole slices: by ADMM for non-negative profiles, else by EM
    if there are holes, and else by L-BFGS. `_to_parafac2_result` then adds the profiles P_k H.
    """

    def __init__(
        self,
        survey: Survey,
        rank: int,
        settings: Settings,
        nonneg_profiles: bool,
        given: GivenModel | None,
    ) -> None:
        """Stack the slices of the `survey`, and scale them to norm 1.

        `settings` are those of the small model, in which H is never constrained, so
        `nonneg_profiles` is passed apart. `given` is the user's start, if there is one.
        """
        self._survey = survey
        self._settings = settings
        self._nonneg_profiles = nonneg_profiles
        self._given = given
        self._stack_slices(rank)
        # The stack is the user's slices divided by this.
        self._scale = survey.norm
        if survey.has_holes:
            # The search takes the filled slices for complete data, whose norm must be 1.
            filled_norm = float(np.linalg.norm(self._stack.values))
            self._stack.values /= filled_norm
            self._scale *= filled_norm
        self._space: SliceSpace | None = None
        # The latest iteration for non-negative profiles, if one has begun.
        self._admm: NonNegativeProfiles | None = None
        data = ProjectedData(self._stack, rank, self._scale)
        data.set_degrees_of_freedom(survey.n_observed, sum(survey.lengths))
        self._scaling = Scaling(data, rank, settings)
        self._scaling.problem = self._scaling.problem._replace(comparable=comparable_factors)

    def _stack_slices(self, rank: int) -> None:
        """Stack the slices, and impute their holes.

        The values come from the user's start if it has profiles, else from a regression on its C,
        and without a start from low-rank matrix completion.
        """
        survey = self._survey
        given = self._given
        # Compression rotates the rows of a slice, which would not keep its profiles non-negative.
        compress = not self._nonneg_profiles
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
        """Run the pipeline, and return the model and its diagnosis.

        A refit is one of resampling, and stops by a stricter rule: see `by_change`.
        """
        settings = self._settings
        method = Method(
            "parafac2",
            self._describe,
            self._stepper,
            self._search_space,
            is_automatic=True,
            rule=partial(self._stopping_check, is_refit=is_refit),
            pilot=self._pilot,
        )
        if settings.callback is not None:
            settings = replace(settings, callback=self._call_back)
        try:
            fit, diagnosis = run_pipeline(Task(method, settings, self._scaling, {}))
        except KeyboardInterrupt as interrupt:
            # The pipeline attaches its best small model to the exception.
            attributes = vars(interrupt)
            if "result" in attributes:
                attributes["result"] = self._to_parafac2_result(attributes["result"])
            raise
        # The pipeline may have gone back to an earlier fit than its last.
        factors = fit.winner.iterate.factors
        self._restore_holes(factors)
        return self._to_parafac2_result(fit.result(), factors), diagnosis

    def _pilot(self, scaling: Scaling, settings: Settings) -> Iterate:
        """Return a short fit, whose error gives the level of the noise for ridge="auto"."""
        return pilot_fit(scaling.problem, settings.rng)

    def _search_space(self, scaling: Scaling, settings: Settings) -> Space:
        """Return where the pipeline gets its start: the user's model, or the compressed slices."""
        if self._given is not None:
            return GivenStart(Start(self._given_state(self._given), "given"))
        has_slow_finish = self._survey.has_holes or self._nonneg_profiles
        n_stored = self._survey.n_stored
        self._space = SliceSpace(scaling.problem, settings.rng, has_slow_finish, n_stored)
        return self._space

    def _stopping_check(self, problem: Problem, candidate: Candidate, is_refit: bool) -> Check:
        """Return the test that ends the finish of one candidate."""
        has_given_tol = not self._settings.is_tol_automatic
        if self._nonneg_profiles or has_given_tol:
            return by_tolerance(problem, candidate)
        gauss_newton_stop = None
        if self._space is not None:
            # How the search's Gauss-Newton steps ended says something only of the start that the
            # search has just produced. It is cleared, so that no later fit is judged by it.
            gauss_newton_stop = self._space.gauss_newton_stop
            self._space.gauss_newton_stop = None
        rule = default_rule(self._settings, problem, candidate, gauss_newton_stop, is_refit)
        return rule(problem, candidate)

    def _given_state(self, given: GivenModel) -> State:
        """Return the user's start in the units of the stack, with its profiles if they are needed.

        In a non-negative mode, negative entries are replaced by their absolute values.
        """
        factors = self._scaling.from_user(given.weights, given.factors)
        for mode in self._scaling.problem.constraints.nonneg:
            factors[mode] = np.abs(factors[mode])
        state = State(factors, self._holes.values())
        if self._nonneg_profiles and given.profiles is not None:
            norms = np.linalg.norm(given.factors[1], axis=0)
            state.profiles = np.zeros((len(norms), self._stack.height))
            for k, profiles in enumerate(given.profiles):
                state.profiles[:, self._stack.rows_of(k)] = (profiles / np.where(norms, norms, 1)).T
        return state

    def _describe(self, problem: Problem) -> str:
        """Return the name of the method of the finish, for the fit's `route`."""
        if self._nonneg_profiles:
            return "ADMM for non-negative profiles"
        return "ALS with imputation (EM)" if self._survey.has_holes else "L-BFGS"

    def _stepper(self, problem: Problem, starts: list[Start]) -> Stepper:
        """Return the stepper of the finish, for the single start that the search has left."""
        (start,) = starts
        self._restore_holes(start.factors)
        if self._nonneg_profiles:
            max_iter = self._settings.max_iter
            self._admm = NonNegativeProfiles(problem, self._holes, start.factors, max_iter)
            return SeparateRuns([self._admm.iterates()])
        if self._survey.has_holes:
            return SeparateRuns([em_sweeps(problem, self._holes, start.factors)])
        return lbfgs_stepper(problem, starts)

    def _restore_holes(self, factors: RowList) -> None:
        """Put back the imputed values of an iterate, if its factors are a `State` that has them."""
        if isinstance(factors, State):
            self._holes.fill(factors.imputed)

    def _call_back(self, small: CPResult) -> object:
        # The user's callback takes PARAFAC2 models, though the settings are typed for CP.
        return self._settings.callback(self._to_parafac2_result(small))  # type: ignore[arg-type, misc]

    def _to_parafac2_result(
        self, small: CPResult, factors: RowList | None = None
    ) -> Parafac2Result:
        """Add the profiles to the small model. `factors` are those of its iterate, if known.

        A callback and an interrupt do not know them. They get the imputed values, and any
        non-negative profiles, of the latest iteration, which may not be the one of `small`.
        """
        if self._admm is None:
            state = None
        elif small.n_iter and isinstance(factors, State):
            state = factors
        else:
            # Before the first iteration too, only the ADMM iteration has non-negative profiles.
            state = self._admm.state()
        return assemble_result(self._survey, self._stack, self._scale, small, state)
