"""Error bars for the loadings, from refits on resampled slices."""

from __future__ import annotations

from typing import Any, Literal, Unpack

import numpy as np

from .._holes.findings import likewise
from .._methods.many_fits import Options, Progress
from .._model.remedies import Remedies
from .._model.result import CPResult
from .._parafac2.result import Parafac2Result
from .._threads.blas_hold import serial_blas
from .._utils.algebra import unit_factors
from .._utils.sizes import check_memory
from .._utils.types import Array, Mode, ModelLike, SlicesLike, TensorLike
from .._utils.validate import check_choice, check_integer
from .._utils.warnings import (
    ConvergenceWarning,
    DataWarning,
    DegeneracyWarning,
    one_warning_each,
    warn,
)
from .interfaces import ModelView
from .interrupts import keeping_finished
from .kinds import view_of
from .resamples import Resamples

_DEFAULT_COUNT = 200
# A refit has lost a component if the product of its cosines with the original is below this.
_MIN_MATCH = 0.9
# This share of a bootstrap's refits may go wrong without harm to an interval.
_MAX_LOST_SHARE = 0.025
# The memory of a `CPResult` besides its factors.
_RESULT_BYTES = 2000


@one_warning_each()
def resample(
    Y: TensorLike | SlicesLike,
    fit: ModelLike | Parafac2Result,
    mode: Mode = 0,
    *,
    method: Literal["bootstrap", "jackknife"] = "bootstrap",
    n_resamples: int = _DEFAULT_COUNT,
    **options: Unpack[Options],
) -> Resamples:
    """Refit a model on resampled samples, to see how sure the loadings of the other modes are.

    Each refit starts from `fit`, and its components are put in the order and given the signs of
    those of `fit`. For CP, `Y` is not copied: a resample is a weight on each slice. Of PARAFAC2 the
    slices are resampled, and the error bars are those of C.

    The resampled mode may be `NonNegative` or `Orthogonal`, and in the jack-knife also `L1`, but it
    can have no constraint that depends on the order of its slices. With weights or another loss, a
    penalty counts a sample once however often it was drawn, and an orthogonal resampled mode needs
    the jack-knife.

    Parameters
    ----------
    Y : array_like
        The data that were fitted.
    fit : CPResult, Parafac2Result, or any CP model
        Its loss, constraints and ridge are used again, unless `options` give others.
    mode : int or str
        The mode of the samples, which must be independent of one another.
    method : {"bootstrap", "jackknife"}
        Draw as many samples as there are, with replacement; or leave out each in turn.
    n_resamples : int
        For the bootstrap.
    **options
        As for `cp` or `parafac2`, but for `init`, `n_starts` and `callback`. Give `mask`,
        `entry_weights` and `fixed_modes` again if the fit had them. `rng` chooses the resamples; by
        default they are always the same.

    Returns
    -------
    Resamples
        With ``.standard_errors``, ``.interval()`` and ``.models``. After Ctrl-C the exception's
        ``.result`` has the finished refits, if there are two or more. Those of an unfinished
        jack-knife are taken to stand for all.

    Warns
    -----
    DegeneracyWarning
        If a component is not recovered in the refits.
    ConvergenceWarning
        If refits stop before they have converged.
    DataWarning
        If there are too few samples for a bootstrap.

    See Also
    --------
    plot.components : Draws the intervals, with ``bands=``.

    References
    ----------
    Riu and Bro (2003), Jack-knife technique for outlier detection and estimation of standard
    errors in PARAFAC models. Psarras and others, arXiv:2010.04678.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.normal(size=(20, 2)) for _ in range(3)]).to_tensor()
    >>> Y += rng.normal(size=Y.shape)
    >>> low, high = fastcp.resample(Y, fastcp.cp(Y, 2)).interval()
    >>> low[0], low[1].shape
    (None, (20, 2))
    """
    check_choice("method", method, ("bootstrap", "jackknife"))
    n_resamples = check_integer("n_resamples", n_resamples, 2)
    view = view_of(fit)
    model = view.loadings
    resampler = view.resampler(Y, mode, options, has_repeats=method == "bootstrap")
    mode = resampler.mode
    if method == "jackknife" and n_resamples not in (_DEFAULT_COUNT, model.shape[mode]):
        raise ValueError(
            "n_resamples is for the bootstrap: the jack-knife leaves out each slice once"
        )
    n_refits = n_resamples if method == "bootstrap" else model.shape[mode]
    # Each refit is kept, with three copies of its counts.
    bytes_per_refit = 20 * model.shape[mode] + 8 * model.rank * sum(model.shape) + _RESULT_BYTES
    check_memory(f"keeping {n_refits:,} refits", n_refits * bytes_per_refit)
    # Each finished refit, and the match of each of its components.
    aligned: list[tuple[CPResult, Array]] = []
    with serial_blas:
        counts = _counts(method, resampler.read(), model.shape[mode], n_resamples, resampler.rng)

        def collected() -> Resamples:
            """The result of the refits that are finished."""
            models, matches = zip(*aligned, strict=True)
            done = counts[: len(models)]
            return Resamples(view.model, mode, method, models, done, np.array(matches))

        def so_far() -> Resamples | None:
            return collected() if len(aligned) > 1 else None

        progress = Progress(resampler.progress, "resample", len(counts))
        with keeping_finished("refits", so_far), progress:
            for refit in resampler.refits(counts):
                aligned.append(_aligned(refit, view, mode, resampler.fixed_modes))
                progress.advance("")
    result = collected()
    _warn_of_trouble(result, resampler.tol)
    return result


def _counts(
    method: str, present: Array, n_slices: int, n_resamples: int, rng: np.random.Generator
) -> Array:
    """Resamples × slices: how often each slice is drawn. Only the `present` ones have data."""
    if len(present) < 2:
        raise ValueError("mode must have at least 2 slices with data to be resampled, but has 1")
    n_present = len(present)
    if method == "bootstrap":
        counts = np.zeros((n_resamples, n_slices), np.int32)
        probabilities = np.full(n_present, 1 / n_present)
        counts[:, present] = rng.multinomial(n_present, probabilities, n_resamples)
    else:
        counts = np.zeros((n_present, n_slices), np.int32)
        counts[:, present] = 1
        counts[np.arange(n_present), present] = 0
    return counts


def _aligned(
    refit: CPResult, view: ModelView, mode: int, fixed_modes: Any
) -> tuple[CPResult, Array]:
    """The refit with the order and signs of the model's components, and how well each matches."""
    model = view.loadings
    others = view.modes_besides(mode)
    # A change of sign is made up for in the resampled mode, or in PARAFAC2 in the profiles, since
    # its scores are never negative.
    sign_mode = view.varying_modes[0] if view.varying_modes else mode
    dtype = np.result_type(*refit.factors, float)
    model_rows, _ = unit_factors([model.factors[other] for other in others], dtype)
    refit_rows, _ = unit_factors([refit.factors[other] for other in others], dtype)
    # Modes × the model's components × the refit's components.
    cosines = np.array([a @ b.conj().T for a, b in zip(model_rows, refit_rows, strict=True)])
    congruences = np.abs(cosines).prod(axis=0) * (refit.weights != 0)

    # Fixed factors keep the components in their order.
    components = np.arange(model.rank)
    order = components if fixed_modes else congruences.argmax(axis=1)
    if len(set(order.tolist())) < model.rank:
        # Two components have the same best partner.
        from scipy.optimize import linear_sum_assignment

        _, order = linear_sum_assignment(congruences, maximize=True)

    factors = [factor[:, order] for factor in refit.factors]
    for other, cosine in zip(others, cosines[:, components, order], strict=True):
        phases = np.where(cosine == 0, 1, cosine / np.maximum(np.abs(cosine), 1e-300))
        factors[other] *= phases
        factors[sign_mode] *= phases.conj()
    aligned = CPResult(refit.weights[order], factors, **refit._keywords())
    return aligned, congruences[components, order]


def _warn_of_trouble(result: Resamples, tol: float) -> None:
    """Warn of lost components, of too few samples, and of refits that did not converge."""
    lost = result.matches < _MIN_MATCH
    total = len(result.models)
    allowed = _MAX_LOST_SHARE * total if result.method == "bootstrap" else 0
    failures = {}
    for component in np.flatnonzero(lost.sum(axis=0) > allowed).tolist():
        where = f"in {lost[:, component].sum()} of {total} resamples"
        if result.method == "jackknife":
            where = f"without {result._named(result.left_out[lost[:, component]])}"
        failures[component] = f"component {component} was not recovered {where}"
    if failures:
        worst = max(failures, key=lambda component: lost[:, component].sum())
        warn(
            f"{failures[worst]}{likewise(sorted(failures.keys() - {worst}))}, so its error bars "
            "mean little: try a lower rank, or find_outliers",
            DegeneracyWarning,
        )
    # A resample with hardly more samples than components determines them far worse than the data.
    has_few_samples = np.count_nonzero(result.counts, axis=1) <= result.fit.rank + 1
    if result.method == "bootstrap" and has_few_samples.sum() > max(allowed, 1):
        warn(
            f"{result.counts[0].sum()} samples are too few for a bootstrap at rank "
            f"{result.fit.rank}, whose error bars are then too wide: use method='jackknife'",
            DataWarning,
        )
    n_unconverged = sum(not model.converged for model in result.models)
    if tol and n_unconverged > allowed:
        remedies = Remedies(result.fit.rank, has_ridge=bool(result.models[0].ridge))
        warn(
            f"{n_unconverged} of {total} refits did not converge, which makes the error bars too "
            f"narrow: raise max_iter, or try {remedies.in_words()}",
            ConvergenceWarning,
        )
