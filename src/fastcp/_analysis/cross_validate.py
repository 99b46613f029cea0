"""Choosing the rank by how well each one predicts entries that it has not seen."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from .._gradients.data import Data
from .._inputs.operands import gather
from .._methods.many_fits import FitsByRank, Options, Progress, check_for_many_fits
from .._model.result import CPResult
from .._storage.selection import Folds
from .._threads.blas_hold import serial_blas
from .._utils.algebra import balanced_rows
from .._utils.types import Mode, Modes, TensorLike
from .._utils.validate import check_integer, check_mode, check_modes, check_ranks, describe
from .._utils.warnings import one_warning_each
from ..losses import Loss
from ..losses._criteria import Deviance, checked_sums
from .cp_samples import read_for_ranks
from .interrupts import keeping_finished
from .validation_report import CrossValidation

# A fold's test error is far less sure than its sixth digit.
_DEFAULTS: Options = {"tol": 1e-6}
# Shares of a prediction that may come from the mean of the data.
_BACKGROUNDS = (1e-3, 1e-2, 1e-1)


@one_warning_each()
def cross_validate(
    Y: TensorLike,
    ranks: Iterable[int],
    *,
    n_folds: int = 5,
    hold_out: Literal["entries"] | Mode | Sequence[Mode] = "entries",
    **options: Unpack[Options],
) -> CrossValidation:
    """Fit each rank with part of the data hidden, and score it on that part.

    The observed entries are divided into folds, and each fold is hidden in turn. Nothing that is
    hidden has any effect on a fit. A slice whose entries all fall into one fold is never hidden.

    Parameters
    ----------
    Y : array_like
    ranks : iterable of int
        Such as ``range(1, 7)``.
    n_folds : int
    hold_out : "entries", a mode or a list of modes
        Single entries, or a mode to hide whole fibres along it. Name the mode along which the
        noise is correlated, such as that of time or of a spectrum. Several modes hide whole slabs,
        such as all that is measured at one visit.
    **options
        Passed on to `cp`, by default with `tol` 1e-6 and 8 starts, or 4 with weights or another
        loss. `rng` also chooses the folds; by default they are always the same. `progress` counts
        all the fits.

    Returns
    -------
    CrossValidation
        Printable. ``.best`` is the lowest rank that, compared fold by fold, is within one standard
        error of the rank that predicts best. After Ctrl-C the exception's ``.result`` has the
        finished folds, if there are two or more.

    See Also
    --------
    select_rank : Faster, from one fit for each rank.
    plot.ranks : Draws the report.

    References
    ----------
    Bro, Kjeldahl, Smilde and Kiers (2008), Cross-validation of component models: a critical look
    at current methods.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.normal(size=(12, 2)) for _ in range(3)]).to_tensor()
    >>> fastcp.cross_validate(Y + 0.5 * rng.normal(size=Y.shape), range(1, 5)).best
    2
    """
    check_for_many_fits("cross_validate", options)
    ranks = check_ranks(ranks)
    n_folds = check_integer("n_folds", n_folds, 2)
    inputs = gather(Y, options.pop("mask", None), options.pop("entry_weights", None))
    fits = FitsByRank("cross_validate", inputs, ranks, _DEFAULTS | options)
    shape = fits.source.shape
    folds = Folds.drawn(shape, n_folds, _whole_modes(hold_out, shape, fits.dims), fits.settings.rng)
    seeds = fits.settings.rng.integers(2**63, size=n_folds).tolist()
    progress = Progress(fits.settings.progress, "cross_validate", n_folds * len(ranks))
    done: list[_Fold] = []

    def so_far() -> CrossValidation | None:
        return _report(done, folds) if len(done) > 1 else None

    with keeping_finished("folds", so_far), serial_blas, progress:
        data = read_for_ranks(fits, inputs.labels)
        if not fits.is_least_squares:
            checked_sums(data, fits.settings.loss)
        for (part, train, test), seed in zip(data.in_folds(folds), seeds, strict=True):
            # The data mark the slices that can never be hidden.
            folds = part.folds
            train.held_out = 1 / n_folds
            results = []
            for fit, is_degenerate in fits.quietly(train, seed):
                results.append((fit, is_degenerate))
                progress.advance(f"fold {part.fold}, rank {fit.rank}")
            done.append(_scored(results, train, test))
    return _report(done, folds)


def _whole_modes(hold_out: Any, shape: Sequence[int], dims: Sequence[str] | None) -> Modes:
    if isinstance(hold_out, str) and hold_out == "entries":
        return ()
    if isinstance(hold_out, str) and not dims:
        raise ValueError(f"hold_out must be 'entries' or a mode, got {describe(hold_out)}")
    if isinstance(hold_out, str) or not np.iterable(hold_out):
        hold_out = [check_mode("hold_out", hold_out, len(shape), dims)]
    modes = check_modes("hold_out", hold_out, len(shape), dims)
    if sum(size > 1 for other, size in enumerate(shape) if other not in modes) < 2:
        what = f"fibres along mode {modes[0]}" if len(modes) == 1 else f"slabs over modes {modes}"
        raise ValueError(
            f"the {what} are whole slices of these data, and a slice that is hidden cannot be "
            "predicted: use hold_out='entries', or fewer modes"
        )
    return modes


class _Fold(NamedTuple):
    """One fold's fits by rank, and their relative errors, or mean losses under another loss."""

    fits: list[tuple[CPResult, bool]]
    train: list[float]
    test: list[float]
    # The test errors once a prediction may be mixed with the mean of the data.
    guarded: list[float]
    # The test errors of a perfect fit, and of no model.
    perfect: float
    baseline: float


def _scored(fits: list[tuple[CPResult, bool]], train: Data, test: Data) -> _Fold:
    models = [fit for fit, _ in fits]
    # An estimated δ would flatter the ranks that make it small, so all share one.
    loss = models[-1].loss
    on_train, _, constant = _measure(train, loss)
    on_test, perfect, _ = _measure(test, loss)
    ones = [np.ones((size, 1)) for size in test.shape]

    def with_background(model: CPResult, share: float) -> float:
        factors = [np.hstack(pair) for pair in zip(model.factors, ones, strict=True)]
        return on_test((np.append((1 - share) * model.weights, share * constant), factors))

    guarded = errors = list(map(on_test, models))
    if loss.nonneg:
        # One hidden event at a rate of zero would cost more than a whole component gains.
        guarded = [
            min(error, *(with_background(model, share) for share in _BACKGROUNDS))
            for model, error in zip(models, errors, strict=True)
        ]
    baseline = on_test((np.array([constant]), ones))
    return _Fold(fits, list(map(on_train, models)), errors, guarded, perfect, baseline)


def _measure(data: Data, loss: Loss) -> tuple[Callable[[Any], float], float, float]:
    """The function of a model's error on these data, a perfect fit's error, the best constant."""
    if loss == "squared" and not data.norm:
        raise ValueError("a fold has only zeros, and so no relative error: use fewer folds")
    if loss == "squared" and not data.weighted:

        def relative_error(model: Any) -> float:
            rows = balanced_rows(model[0] / data.norm, model[1], data.dtype, -data.exponent)
            return data.squared_error(rows, double=True) ** 0.5

        return relative_error, 0.0, 0.0
    deviance = Deviance(data, loss)

    def in_units(value: float) -> float:
        if loss == "squared":
            return float(np.sqrt(value / deviance.null_value))
        return float(deviance.in_units(np.array(value)) / deviance.total_weight)

    def error(model: Any) -> float:
        return in_units(
            deviance.value(balanced_rows(model[0] / deviance.unit, model[1], data.dtype))
        )

    return error, in_units(0.0), deviance.constant


def _report(done: Sequence[_Fold], folds: Folds) -> CrossValidation:
    results, *errors = zip(*done, strict=True)
    train, test, guarded, perfect, baseline = (np.array(part).T for part in errors)
    by_rank = list(zip(*results, strict=True))
    fits = {row[0][0].rank: tuple(fit for fit, _ in row) for row in by_rank}
    degenerate = tuple(sum(flag for _, flag in row) for row in by_rank)
    # Terms in the data alone differ from fold to fold, but say nothing about any model.
    spread = (test - perfect).std(axis=1, ddof=1) / len(done) ** 0.5
    return CrossValidation(fits, test, train, spread, degenerate, folds, guarded, baseline)
