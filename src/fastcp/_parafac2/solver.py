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
from .._model.model import CPModel
from .._model.remedies import Remedies, suits_nonneg
from .._threads.blas_hold import serial_blas
from .._utils.sizes import check_memory
from .._utils.types import Mode, Modes, SlicesLike
from .._utils.validate import check_choice, check_integer
from .._utils.warnings import ConvergenceWarning, DegeneracyWarning, one_warning_each, warn
from .assembly import zero_model
from .given import check_init
from .result import Parafac2Result
from .run import Run
from .survey import Survey
from .uniqueness import describe_ambiguity

# There is a warning if B_kᵀB_k differs by more than this between slices. Only non-negative profiles
# can differ, since they meet the constraint of PARAFAC2 only in the limit.
_MAX_CROSS_PRODUCT_SPREAD = 1e-3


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
        whole chunks. The slices are kept compressed, unless they have missing entries or the
        profiles are non-negative.
    rank : int
        The number of components. No slice may have fewer rows.
    nonneg : bool or list of modes
        The modes that must be non-negative: 1 for the profiles, 2 for C, or True for both. A, which
        is mode 0, is always non-negative.
    ridge : float or "auto", optional
        Adds ½·ridge·(‖A‖² + ‖B‖² + ‖C‖²) to the loss, where B is the profiles of any one slice.
        "auto" scales it to the noise, and 0 gives the plain fit.
    init : {"auto", "svd", "random"} or model
        A model is an earlier result, ``(weights, (A, profiles, C))``, or one of TensorLy's.
    rng, max_iter, n_starts, callback, progress
        As for `cp`.
    tol : float, optional
        Stop when the relative error changes by less. By default the components must also have
        stopped changing, unless the profiles are non-negative.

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
    """Return the fit, and whether it is degenerate. The options are those of `parafac2`.

    A refit of resampling measures how far `init` moves, so it stops by a stricter rule. If the
    slices are only some of the user's, `names` gives their labels for the warnings.
    """
    rank = check_integer("rank", rank, 1)
    nonneg_modes = check_nonneg(nonneg, 3, False, slices.labels.dims)
    nonneg_profiles = 1 in nonneg_modes
    settings = check_settings(slices, rank, nonneg_modes, init, options)
    with serial_blas:
        survey = Survey(slices, rank)
        given = None
        if not isinstance(init, str):
            given = check_init(init, survey, rank)
            settings = replace(settings, init=(given.weights, given.factors))
        survey.warn_of_gaps(of_columns=True, names=names)
        if not survey.norm:
            return zero_model(survey, rank, nonneg_modes), False
        result, diagnosis = Run(survey, rank, settings, nonneg_profiles, given).fit(is_refit)

    if not result.weights.any():
        # Non-negative profiles can all be zero, which the model of A, H and C does not show.
        diagnosis = diagnosis._replace(degeneracy=ZeroModel())
    remedies = None if diagnosis.degeneracy is None else remedies_for(result)
    warn_of_trouble(result._small, diagnosis, settings, remedies)
    ambiguity = describe_ambiguity(result._small, survey.width, nonneg_profiles)
    if ambiguity is not None:
        warn(ambiguity, DegeneracyWarning)
    spread = result._cross_product_spread()
    if spread > _MAX_CROSS_PRODUCT_SPREAD:
        remedy = "lower the rank" if result.converged else "raise max_iter"
        message = f"the cross-products of the profiles differ by {spread:.2g}: {remedy}"
        warn(message, ConvergenceWarning, topic="cross-products")
    return result, diagnosis.is_degenerate or ambiguity is not None


def remedies_for(result: Parafac2Result) -> Remedies:
    """Return what a warning may advise. `nonneg` needs positive data, and must be unused."""
    # The slice with the largest scores stands for all.
    largest = int((result.factors[0] @ result.weights).argmax())
    is_positive = suits_nonneg(CPModel(list(result._slice_factors(largest))))
    is_unused = set(result.constraints) == {0}
    return Remedies(result.rank, bool(result.ridge), may_use_nonneg=is_positive and is_unused)


def check_settings(
    slices: Slices, rank: int, nonneg_modes: Modes, init: Any, options: Mapping[str, Any]
) -> Settings:
    """Return the settings for the small model, in which A is non-negative and H never is."""
    options = {"tol": None, "n_starts": None, "ridge": None, **options}
    options["nonneg"] = sorted({0, *nonneg_modes} - {1})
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
    # A rough count of the numbers that a fit stores for each component.
    n_per_component = 6 * sum(slices.lengths) + 50 * sum(shape) + 6 * rank * shape[0]
    check_memory(f"rank {rank}", 8 * rank * n_per_component)
    return settings
