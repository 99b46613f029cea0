"""`parafac2`: its checks, its stages, and its warnings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .._fit.findings import Diagnosis
from .._fit.method import Method
from .._fit.pipeline import run_pipeline
from .._fit.scaling import Scaling
from .._fit.settings import Settings, check_nonneg, check_options
from .._fit.space import Space
from .._fit.stopping import by_tolerance
from .._fit.task import Task
from .._fit.warnings import warn_of_trouble
from .._gradients.data import Source
from .._inputs.labels import Labels
from .._inputs.slices import Slices, adapt_slices
from .._model.result import CPResult
from .._steps.gradient_stepper import EachStart
from .._steps.lbfgs import lbfgs_stepper
from .._steps.least_squares import Start
from .._steps.problem import Problem, Stepper
from .._threads.blas_hold import serial_blas
from .._utils.sizes import check_memory
from .._utils.types import Array, Mode, SlicesLike
from .._utils.validate import check_choice, check_integer
from .._utils.warnings import ConvergenceWarning, DegeneracyWarning, one_warning_each, warn
from .assembly import assembled, start_from
from .finish import BoundedProfiles, with_holes
from .projected import Projected, comparable
from .result import Parafac2Result
from .search import GivenStart, SliceSpace, until_still
from .survey import Survey

# The cross-products of bounded profiles agree at least this well, or there is a warning.
_MAX_DISAGREEMENT = 1e-3


@one_warning_each()
def parafac2(
    slices: SlicesLike,
    rank: int,
    *,
    nonneg: bool | Sequence[Mode] = False,
    init: Literal["auto", "svd", "random"] | Parafac2Result | Sequence[Any] = "auto",
    rng: int | np.random.Generator | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    n_starts: int | None = None,
    callback: Callable[[Parafac2Result], object] | None = None,
    progress: bool | None = None,
) -> Parafac2Result:
    """Fit PARAFAC2, the model for slices whose profiles shift, or that differ in length.

    Slice k is approximately ``(profiles[k] * A[k] * weights) @ C.T``. Each slice has profiles of
    its own, but ``profiles[k].T @ profiles[k]`` is the same for all. Several starts are tried on
    compressed slices, and the best is finished on the whole.

    Parameters
    ----------
    slices : list or dict of matrices, or array_like
        K real matrices with the same columns: arrays, tables or sparse matrices. One array is
        slices × rows × columns. NaN is missing, and rows of NaN at either end only pad a slice.
    rank : int
        The number of components. No slice may have fewer rows.
    nonneg : bool or list of modes
        A, mode 0, is never negative. Mode 1 is the profiles, and mode 2 is C. True bounds both.
    init : {"auto", "svd", "random"} or model
        A model is an earlier result, ``(weights, (A, profiles, C))``, or one of TensorLy's.
    rng, max_iter, n_starts, callback, progress
        As for `cp`.
    tol : float, optional
        Stop when the relative error changes by less. By default the components must be still too.

    Returns
    -------
    Parafac2Result
        It unpacks as ``weights, (A, profiles, C)``, with columns of length 1.

    Warns
    -----
    ConvergenceWarning, DegeneracyWarning
        As for `cp`, and if there are too few slices or columns for the model to be unique.
    DataWarning
        If some rows or columns have too few entries.

    See Also
    --------
    cp : For slices that share their profiles.

    References
    ----------
    Kiers, ten Berge and Bro (1999), PARAFAC2, part I: a direct fitting algorithm.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> peaks = [np.exp(-((np.arange(n) - n / 2) ** 2) / 8) for n in (20, 25, 31)]
    >>> fit = fastcp.parafac2([np.outer(peak, [3, 4]) for peak in peaks], 1)
    >>> weights, (A, profiles, C) = fit
    >>> profiles[1].shape, C.ravel().round(6)
    ((25, 1), array([0.6, 0.8]))
    """
    options = {"rng": rng, "tol": tol, "max_iter": max_iter, "n_starts": n_starts}
    more: dict[str, Any] = {"callback": callback, "progress": progress}
    return fit_slices(adapt_slices("slices", slices), rank, nonneg, init, **options | more)[0]


def fit_slices(
    slices: Slices, rank: int, nonneg: Any = False, init: Any = "auto", **options: Any
) -> tuple[Parafac2Result, bool]:
    """The fit, and whether it is degenerate."""
    rank = check_integer("rank", rank, 1)
    bounded = check_nonneg(nonneg, 3, False, slices.labels.dims)
    options = {"tol": None, **options, "nonneg": sorted({0, *bounded} - {1})}
    if isinstance(init, str):
        options["init"] = check_choice("init", init, ("auto", "svd", "random"))
    elif (count := options.get("n_starts")) not in (None, 1):
        raise ValueError(f"a model as init is the one start, so n_starts cannot be {count}")
    shape = len(slices.parts), rank, slices.width
    unread: Any = None
    settings = check_options(options, Source(shape, False, False, unread), rank, Labels.blank(3))
    entries = 6 * sum(slices.lengths) + 50 * sum(shape) + 6 * rank * shape[0]
    check_memory(f"rank {rank}", 8 * rank * entries)
    start = None if isinstance(init, str) else start_from(init, slices, rank)
    bounds_profiles = 1 in bounded
    with serial_blas:
        result, diagnosis = _Run(slices, rank, settings, bounds_profiles, start).fit()

    warn_of_trouble(result._small, diagnosis, settings, takes_ridge=False)
    is_unique = bounds_profiles or _can_be_unique(*result._small.shape)
    if not (is_unique or diagnosis.is_degenerate):
        warn(
            f"too few slices or columns to pin down {rank} components: other mixtures of them fit "
            "as well. Add slices, lower the rank, or try nonneg=True",
            DegeneracyWarning,
        )
    if (gap := result._disagreement()) > _MAX_DISAGREEMENT:
        remedy = "lower the rank" if result.converged else "raise max_iter"
        warn(
            f"the cross-products of the profiles differ by {gap:.2g}: {remedy}", ConvergenceWarning
        )
    return result, diagnosis.is_degenerate or not is_unique


def _can_be_unique(count: int, rank: int, width: int) -> bool:
    """Only the slices' cross-products in the span of C bear on A, HᵀH and C within that span."""
    span = min(rank, width)
    return count * span * (span + 1) >= rank * (2 * count + rank - 1 + 2 * (span - 1))


class _Run:
    """One fit. The pipeline sees only the small CP model, to which `_whole` adds the profiles."""

    def __init__(
        self,
        slices: Slices,
        rank: int,
        settings: Settings,
        bounds_profiles: bool,
        start: tuple[Array, list[Array]] | None,
    ) -> None:
        self._survey = Survey(slices, rank)
        if not self._survey.norm:
            raise ValueError("the slices have no model: every observed entry is zero")
        self._survey.warn_of_gaps(of_columns=True)
        self._start = start
        columns = None if start is None else start[1][2]
        self._stack, self._holes = self._survey.stack(not bounds_profiles, columns)
        self._settings = settings
        self._bounds_profiles = bounds_profiles
        self._bounded: BoundedProfiles | None = None
        self._scaling = Scaling(Projected(self._stack, rank, self._survey.norm), rank, settings)
        self._scaling.problem = self._scaling.problem._replace(comparable=comparable)

    def fit(self) -> tuple[Parafac2Result, Diagnosis]:
        settings = self._settings
        rule = until_still if settings.settles and not self._bounds_profiles else by_tolerance
        method = Method("parafac2", self._describe, self._stepper, self._compress, rule=rule)
        if (callback := settings.callback) is not None:
            settings = replace(settings, callback=lambda small: callback(self._whole(small)))  # type: ignore[arg-type]
        try:
            fit, diagnosis = run_pipeline(Task(method, settings, self._scaling, {}))
        except KeyboardInterrupt as interrupt:
            if "result" in vars(interrupt):
                vars(interrupt)["result"] = self._whole(vars(interrupt)["result"])
            raise
        return self._whole(fit.result()), diagnosis

    def _compress(self, scaling: Scaling, settings: Settings) -> Space:
        if self._start is not None:
            return GivenStart(self._start)
        if self._survey.has_holes:
            self._holes.refine(min(scaling.problem.rank, self._stack.width), settings.rng)
        has_slow_finish = self._survey.has_holes or self._bounds_profiles
        return SliceSpace(scaling.problem, settings.rng, has_slow_finish, self._survey.n_stored)

    def _describe(self, problem: Problem) -> str:
        if self._bounds_profiles:
            return "ALS with a growing penalty"
        return "ALS that fills the holes" if self._survey.has_holes else "L-BFGS"

    def _stepper(self, problem: Problem, starts: list[Start]) -> Stepper:
        if self._bounds_profiles:
            most = self._settings.max_iter
            self._bounded = BoundedProfiles(problem, self._holes, starts[0].factors, most)
            return EachStart([self._bounded.iterates()])
        if self._survey.has_holes:
            return EachStart([with_holes(problem, self._holes, starts[0].factors)])
        return lbfgs_stepper(problem, starts)

    def _whole(self, small: CPResult) -> Parafac2Result:
        return assembled(self._survey, self._stack, small, self._bounded)
