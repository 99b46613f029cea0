"""Choosing the rank by how well each one predicts entries that it has not seen."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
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

# A tighter tolerance would gain nothing, since the test error varies far more between folds.
_DEFAULTS: Options = {"tol": 1e-6}
# For the guarded errors, each of these shares of a prediction is replaced by the mean of the data.
_MEAN_SHARES = (1e-3, 1e-2, 1e-1)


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

    Each fold takes an equal share of every fibre, in a pattern of shuffled diagonals. If Huber's δ
    is estimated, all ranks of a fold are scored with the δ of the highest rank.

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
    _refuse_other_models(options)
    check_for_many_fits("cross_validate", options)
    ranks = check_ranks(ranks)
    n_folds = check_integer("n_folds", n_folds, 2)
    inputs = gather(Y, options.pop("mask", None), options.pop("entry_weights", None))
    fits = FitsByRank("cross_validate", inputs, ranks, _DEFAULTS | options)
    shape = fits.source.shape
    whole_modes = _check_hold_out(hold_out, shape, fits.dims)
    folds = Folds.drawn(shape, n_folds, whole_modes, fits.settings.rng)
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
            # `in_folds` has marked the slices that can never be hidden, which the report needs.
            folds = part.folds
            train.held_out = 1 / n_folds
            results = []
            for fit, is_degenerate in fits.quietly(train, seed):
                results.append((fit, is_degenerate))
                progress.advance(f"fold {part.fold}, rank {fit.rank}")
            done.append(_scored(results, train, test))
    return _report(done, folds)


def _refuse_other_models(options: Mapping[str, Any]) -> None:
    """Refuse the options by which `select_rank` is given a PARAFAC2 or coupled model."""
    for name in ("model", "modes", "block_weights"):
        if name in options:
            raise TypeError(
                f"cross_validate has no option {name!r}, since it fits only the CP model of one "
                "tensor (select_rank also takes PARAFAC2 and coupled models)"
            )


def _check_hold_out(hold_out: Any, shape: Sequence[int], dims: Sequence[str] | None) -> Modes:
    """The modes along which entries are hidden together: none for single entries."""
    if isinstance(hold_out, str) and hold_out == "entries":
        return ()
    if isinstance(hold_out, str) and not dims:
        raise ValueError(f"hold_out must be 'entries' or a mode, got {describe(hold_out)}")
    if isinstance(hold_out, str) or not np.iterable(hold_out):
        hold_out = [check_mode("hold_out", hold_out, len(shape), dims)]
    modes = check_modes("hold_out", hold_out, len(shape), dims)
    divided_modes = [mode for mode, size in enumerate(shape) if mode not in modes and size > 1]
    if len(divided_modes) < 2:
        what = f"fibres along mode {modes[0]}" if len(modes) == 1 else f"slabs over modes {modes}"
        raise ValueError(
            f"the {what} are whole slices of these data, and a slice that is hidden cannot be "
            "predicted: use hold_out='entries', or fewer modes"
        )
    return modes


class _Fold(NamedTuple):
    """One fold's fits by rank, and their relative errors, or mean losses under another loss."""

    # For each rank, the fit and whether it is degenerate.
    fits: list[tuple[CPResult, bool]]
    train: list[float]
    test: list[float]
    # The test errors once a prediction may be mixed with the mean of the data.
    guarded: list[float]
    # The test errors of a perfect fit, and of no model.
    perfect: float
    baseline: float


class _Measure(NamedTuple):
    """How models are scored on the training or the test entries of a fold."""

    # The error of a model, which is given as (weights, factors).
    error_of: Callable[[Any], float]
    # The error of a perfect fit.
    perfect: float
    # The constant prediction that stands for no model.
    constant: float


def _scored(fits: list[tuple[CPResult, bool]], train: Data, test: Data) -> _Fold:
    """One fold's fits, with their errors on its training and test entries."""
    models = [fit for fit, _ in fits]
    # An estimated Huber δ would favour the ranks that make it small, so all use the highest rank's.
    loss = models[-1].loss
    on_train = _measure(train, loss)
    on_test = _measure(test, loss)
    ones = [np.ones((size, 1)) for size in test.shape]

    def error_with_mean(model: CPResult, share: float) -> float:
        """The test error once this share of each prediction is replaced by the training mean."""
        weights = np.append((1 - share) * model.weights, share * on_train.constant)
        factors = [np.hstack(pair) for pair in zip(model.factors, ones, strict=True)]
        return on_test.error_of((weights, factors))

    test_errors = [on_test.error_of(model) for model in models]
    guarded_errors = test_errors
    if loss.nonneg:
        # One hidden event at a predicted rate of zero would cost more than a component gains.
        guarded_errors = []
        for model, error in zip(models, test_errors, strict=True):
            mixed_errors = [error_with_mean(model, share) for share in _MEAN_SHARES]
            guarded_errors.append(min(error, *mixed_errors))
    baseline = on_test.error_of((np.array([on_train.constant]), ones))
    train_errors = [on_train.error_of(model) for model in models]
    return _Fold(fits, train_errors, test_errors, guarded_errors, on_test.perfect, baseline)


def _measure(data: Data, loss: Loss) -> _Measure:
    """The relative error on these data under the squared loss, and otherwise the mean loss."""
    if loss == "squared" and not data.norm:
        raise ValueError("a fold has only zeros, and so no relative error: use fewer folds")
    if loss == "squared" and not data.weighted:

        def relative_error(model: Any) -> float:
            weights, factors = model
            rows = balanced_rows(weights / data.norm, factors, data.dtype, -data.exponent)
            return data.squared_error(rows, double=True) ** 0.5

        return _Measure(relative_error, perfect=0.0, constant=0.0)
    deviance = Deviance(data, loss)

    def as_error(value: float) -> float:
        if loss == "squared":
            return float(np.sqrt(value / deviance.null_value))
        return float(deviance.in_units(np.array(value)) / deviance.total_weight)

    def error_of(model: Any) -> float:
        weights, factors = model
        rows = balanced_rows(weights / deviance.unit, factors, data.dtype)
        return as_error(deviance.value(rows))

    return _Measure(error_of, perfect=as_error(0.0), constant=deviance.constant)


def _report(done: Sequence[_Fold], folds: Folds) -> CrossValidation:
    """The report on the finished folds. Its tables of errors are ranks × folds."""
    train = np.array([fold.train for fold in done]).T
    test = np.array([fold.test for fold in done]).T
    guarded = np.array([fold.guarded for fold in done]).T
    perfect = np.array([fold.perfect for fold in done])
    baseline = np.array([fold.baseline for fold in done])

    fits = {}
    n_degenerate = []
    for of_one_rank in zip(*(fold.fits for fold in done), strict=True):
        models, are_degenerate = zip(*of_one_rank, strict=True)
        fits[models[0].rank] = models
        n_degenerate.append(sum(are_degenerate))

    # The loss of a perfect fit differs from fold to fold, but says nothing about any model.
    standard_errors = (test - perfect).std(axis=1, ddof=1) / len(done) ** 0.5
    return CrossValidation(
        fits, test, train, standard_errors, tuple(n_degenerate), folds, guarded, baseline
    )
