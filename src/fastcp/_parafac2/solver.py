"""`parafac2`: its checks, its stages, and its warnings."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .._fit.findings import ZeroModel
from .._fit.settings import Settings, check_nonneg, check_options
from .._fit.warnings import warn_of_trouble
from .._gradients.data import Source
from .._inputs.labels import Labels
from .._inputs.naming import Names
from .._inputs.slices import Slices, adapt_slices
from .._model.remedies import Remedies
from .._threads.blas_hold import serial_blas
from .._utils.sizes import check_memory
from .._utils.types import Mode, Modes, SlicesLike
from .._utils.validate import check_choice, check_integer
from .._utils.warnings import ConvergenceWarning, DegeneracyWarning, one_warning_each, warn
from .given import check_init
from .result import Parafac2Result
from .run import Run
from .survey import Survey
from .uniqueness import describe_ambiguity

# The cross-products of bounded profiles agree at least this well, or there is a warning.
_MAX_DISAGREEMENT = 1e-3


@one_warning_each()
def parafac2(
    slices: SlicesLike,
    rank: int,
    *,
    nonneg: bool | Sequence[Mode] = False,
    ridge: float | Literal["auto"] | None = None,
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
    compressed slices, and the best is finished on the whole. If its components cancel each other,
    the fit is made again with a small ridge, unless `ridge` is given.

    Parameters
    ----------
    slices : list or dict of matrices, or array_like
        K real matrices with the same columns: arrays, tables or sparse matrices. One array is
        slices × rows × columns. NaN is missing, and whole rows or columns of NaN are left out.
        Sparse slices stay sparse, unless one has NaN. An array on disk is read three times, by
        whole chunks. The slices are held compressed, unless they have holes or bounded profiles.
    rank : int
        The number of components. No slice may have fewer rows.
    nonneg : bool or list of modes
        A, mode 0, is never negative. Mode 1 is the profiles, and mode 2 is C. True bounds both.
    ridge : float or "auto", optional
        Adds ½·ridge·(‖A‖² + ‖B‖² + ‖C‖²) to the loss, where B is the profiles of any one slice.
        "auto" scales it to the noise, and 0 gives the plain fit.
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
        As for `cp`, and if the slices are too few or too simple for the model to be unique.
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
    result, _ = fit_slices(
        adapt_slices("slices", slices),
        rank,
        nonneg=nonneg,
        ridge=ridge,
        init=init,
        rng=rng,
        tol=tol,
        max_iter=max_iter,
        n_starts=n_starts,
        callback=callback,
        progress=progress,
    )
    return result


def fit_slices(
    slices: Slices,
    rank: int,
    nonneg: Any = False,
    init: Any = "auto",
    is_refit: bool = False,
    names: Names | None = None,
    **options: Any,
) -> tuple[Parafac2Result, bool]:
    """The fit, and whether it is degenerate. The options are those of `parafac2`.

    A refit is there to tell how far `init` moves, so it stops by a stricter rule. The `names`
    are for a fit of some of the user's slices.
    """
    rank = check_integer("rank", rank, 1)
    bounded_modes = check_nonneg(nonneg, 3, False, slices.labels.dims)
    bounds_profiles = 1 in bounded_modes
    settings = check_settings(slices, rank, bounded_modes, init, options)
    with serial_blas:
        survey = Survey(slices, rank)
        if not survey.norm:
            raise ValueError("the slices have no model: every observed entry is zero")
        given = None
        if not isinstance(init, str):
            given = check_init(init, survey, rank)
            settings = replace(settings, init=(given.weights, given.factors))
        survey.warn_of_gaps(of_columns=True, names=names)
        result, diagnosis = Run(survey, rank, settings, bounds_profiles, given).fit(is_refit)

    if not result.weights.any():
        # Non-negative profiles can all be zero, which the model of A, H and C does not show.
        diagnosis = diagnosis._replace(degeneracy=ZeroModel())
    warn_of_trouble(result._small, diagnosis, settings, remedies_for(result))
    ambiguity = describe_ambiguity(result._small, survey.width, bounds_profiles)
    if ambiguity is not None:
        warn(ambiguity, DegeneracyWarning)
    gap = result._disagreement()
    if gap > _MAX_DISAGREEMENT:
        remedy = "lower the rank" if result.converged else "raise max_iter"
        message = f"the cross-products of the profiles differ by {gap:.2g}: {remedy}"
        warn(message, ConvergenceWarning, topic="cross-products")
    return result, diagnosis.is_degenerate or ambiguity is not None


def remedies_for(result: Parafac2Result) -> Remedies:
    """What a warning may advise. `nonneg` is on offer if only A, which always is, is bounded."""
    return Remedies(result.rank, bool(result.ridge), may_bound=set(result.constraints) == {0})


def check_settings(
    slices: Slices, rank: int, bounded_modes: Modes, init: Any, options: Mapping[str, Any]
) -> Settings:
    """The settings for the small model of A, H and C, in which A is bounded and H never is."""
    options = {"tol": None, "n_starts": None, "ridge": None, **options}
    options["nonneg"] = sorted({0, *bounded_modes} - {1})
    if isinstance(init, str):
        options["init"] = check_choice("init", init, ("auto", "svd", "random"))
    elif options["n_starts"] not in (None, 1):
        count = options["n_starts"]
        raise ValueError(f"a model as init is the one start, so n_starts cannot be {count}")
    shape = (len(slices.parts), rank, slices.width)
    # The checks look only at the shape and the kind of the data, and never read them.
    never_read: Any = None
    source = Source(shape, False, False, never_read)
    settings = check_options(options, source, rank, Labels.blank(3))
    entries = 6 * sum(slices.lengths) + 50 * sum(shape) + 6 * rank * shape[0]
    check_memory(f"rank {rank}", 8 * rank * entries)
    return settings
