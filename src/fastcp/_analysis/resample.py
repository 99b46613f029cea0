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
# A component has come back if the product of its cosines is above this.
_MIN_MATCH = 0.9
# The bootstrap's rare draws may lose a component without harm to an interval.
_MAX_LOST_SHARE = 0.025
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
        ``.result`` has the finished refits, if there are two or more.

    Warns
    -----
    DegeneracyWarning
        If a component does not come back.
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
    count = n_resamples if method == "bootstrap" else model.shape[mode]
    # Each refit is kept, with three copies of its counts.
    each = 20 * model.shape[mode] + 8 * model.rank * sum(model.shape) + _RESULT_BYTES
    check_memory(f"keeping {count:,} refits", count * each)
    aligned: list[tuple[CPResult, Array]] = []
    with serial_blas:
        counts = _counts(method, resampler.read(), model.shape[mode], n_resamples, resampler.rng)

        def collected() -> Resamples:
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


def _counts(method: str, present: Array, size: int, number: int, rng: np.random.Generator) -> Array:
    """How often each resample has each slice. Slices with nothing observed take no part."""
    if len(present) < 2:
        raise ValueError("mode must have at least 2 slices with data to be resampled, but has 1")
    counts = np.zeros((number if method == "bootstrap" else len(present), size), np.int32)
    if method == "bootstrap":
        counts[:, present] = rng.multinomial(
            len(present), np.full(len(present), 1 / len(present)), number
        )
    else:
        counts[:, present] = 1
        counts[np.arange(len(present)), present] = 0
    return counts


def _aligned(refit: CPResult, view: ModelView, mode: int, fixed: Any) -> tuple[CPResult, Array]:
    """The refit with the order and signs of the model's components, and how well each matches."""
    model = view.loadings
    others = view.modes_besides(mode)
    # The scores of PARAFAC2 are never negative, so there the profiles take up a change of sign.
    carrier = (*view.varying_modes, mode)[0]
    dtype = np.result_type(*refit.factors, float)
    ours, theirs = (unit_factors([x.factors[n] for n in others], dtype)[0] for x in (model, refit))
    cosines = np.array([a @ b.conj().T for a, b in zip(ours, theirs, strict=True)])
    likeness = np.abs(cosines).prod(axis=0) * (refit.weights != 0)
    places = np.arange(model.rank)
    order = places if fixed else likeness.argmax(axis=1)
    if len(set(order.tolist())) < model.rank:
        from scipy.optimize import linear_sum_assignment

        order = linear_sum_assignment(likeness, maximize=True)[1]
    factors = [factor[:, order] for factor in refit.factors]
    for other, cosine in zip(others, cosines[:, places, order], strict=True):
        phases = np.where(cosine == 0, 1, cosine / np.maximum(np.abs(cosine), 1e-300))
        factors[other] *= phases
        factors[carrier] *= phases.conj()
    return CPResult(refit.weights[order], factors, **refit._keywords()), likeness[places, order]


def _warn_of_trouble(result: Resamples, tol: float) -> None:
    lost = result.matches < _MIN_MATCH
    total = len(result.models)
    allowed = _MAX_LOST_SHARE * total if result.method == "bootstrap" else 0
    failures = {}
    for component in np.flatnonzero(lost.sum(axis=0) > allowed).tolist():
        where = f"in {lost[:, component].sum()} of {total} resamples"
        if result.method == "jackknife":
            where = f"without {result._named(result.left_out[lost[:, component]])}"
        failures[component] = f"component {component} did not come back {where}"
    if failures:
        worst = max(failures, key=lambda component: lost[:, component].sum())
        warn(
            f"{failures[worst]}{likewise(sorted(failures.keys() - {worst}))}, so its error bars "
            "mean little: try a lower rank, or find_outliers",
            DegeneracyWarning,
        )
    # A resample with hardly more samples than components determines them far worse than the data.
    few = np.count_nonzero(result.counts, axis=1) <= result.fit.rank + 1
    if result.method == "bootstrap" and few.sum() > max(allowed, 1):
        warn(
            f"{result.counts[0].sum()} samples are too few for a bootstrap at rank "
            f"{result.fit.rank}, whose error bars are then too wide: use method='jackknife'",
            DataWarning,
        )
    if tol and (count := sum(not model.converged for model in result.models)) > allowed:
        remedies = Remedies(result.fit.rank, has_ridge=bool(result.models[0].ridge))
        warn(
            f"{count} of {total} refits did not converge, which makes the error bars too narrow: "
            f"raise max_iter, or try {remedies.in_words()}",
            ConvergenceWarning,
        )
