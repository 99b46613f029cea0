"""The diagnostics of one CP model: residuals, explained variance, core consistency, refits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._gradients.source import open_data
from .._inputs.adapt import adapt
from .._inputs.operands import gather_for
from .._methods.many_fits import Refits
from .._model.model import CPModel
from .._model.remedies import Remedies
from .._model.result import CPResult
from .._utils.algebra import balanced_rows, outer_sum, unit_rows
from .._utils.sizes import check_memory
from .._utils.types import Array, Mode, RowList
from ..losses._criteria import Deviance, offers
from ..losses._option import check_real_data
from .interfaces import ModelView, Resampler


class CPView(ModelView):
    """The `ModelView` of a CP model, which is its own `loadings`."""

    name = "CP"

    def __init__(self, model: Any) -> None:
        self.model = model if isinstance(model, CPModel) else CPModel(model)
        self.loadings = self.model

    @property
    def remedies(self) -> Remedies:
        assert isinstance(self.model, CPResult)
        return Remedies.of(self.model)

    def residuals(self, Y: Any, mode: Mode, mask: Any, entry_weights: Any) -> Array:
        given = adapt("Y", Y)
        mode = self.check_mode(mode, given.labels.dims)
        return residuals_of(_open_for(self.model, given, mask, entry_weights), self.model, mode)

    def explained_variance(self, Y: Any, mask: Any, entry_weights: Any) -> float:
        model = self.model
        data = _open_for(model, Y, mask, entry_weights)
        deviance = _deviance_for(data, model)
        if deviance is not None:
            rows = balanced_rows(model.weights / deviance.unit, model.factors, data.dtype)
            return deviance.explained(deviance.evaluate(rows).value)
        return 1 - data.squared_error(_relative_rows(data, model, "explained variance"))

    def core_consistency(self, Y: Any, mask: Any) -> float:
        refuse_other_loss("core_consistency", self.model)
        return consistency_of(_open_for(self.model, Y, mask), self.model)

    def as_aligned(self, aligned: CPModel, order: Array, phases: Array) -> CPModel:
        return aligned

    def resampler(self, Y: Any, mode: Mode, options: Any, has_repeats: bool) -> Resampler:
        given = adapt("Y", Y)
        mode = self.check_mode(mode, given.labels.dims)
        return _CPResampler(Refits("resample", given, self.model, mode, options, has_repeats), mode)


class _CPResampler(Resampler):
    """The `Resampler` of a CP model, which puts a weight on each slice and copies no data."""

    def __init__(self, refits: Refits, mode: int) -> None:
        self._refits = refits
        self.mode = mode
        self.rng = refits.settings.rng
        self.tol = refits.settings.tol
        self.progress = refits.settings.progress
        self.fixed_modes = refits.settings.fixed

    def read(self) -> Array:
        self._data = self._refits.read()
        return np.flatnonzero(observed_counts(self._data, self.mode))

    def refits(self, counts: Array) -> Iterator[CPResult]:
        return self._refits.each(self._data, counts)


def observed_counts(data: Data, mode: int) -> Array:
    """The number of observed entries in each slice."""
    size = data.shape[mode]
    if data.masked:
        return data.counts[mode]
    return np.full(size, float(data.size // size))


def consistency_of(data: Data, model: CPModel) -> float:
    """`core_consistency` for data that are already open."""
    check_core_fits(model.rank, len(data.shape))
    rows = _relative_rows(data, model, "core consistency")
    # The least-squares core is found in orthonormal bases, where single precision does no harm.
    svds = [np.linalg.svd(factor, full_matrices=False) for factor in rows]
    bases = [basis for _, _, basis in svds]
    coordinates = [left * values for left, values, _ in svds]
    # The data in those bases are the model less its residual. The residual is zero at missing
    # entries, so these take the model's values.
    core = outer_sum(coordinates) - data.residual_core(rows, bases)
    for factor in coordinates:
        core = np.tensordot(core, np.linalg.pinv(factor), axes=(0, 0))
    core[np.diag_indices(model.rank, core.ndim)] -= 1
    return float(100 * (1 - np.sum(np.abs(core) ** 2) / model.rank))


def check_core_fits(rank: int, order: int) -> None:
    """Refuse a core of rank**order entries that would not fit in memory with its copies."""
    check_memory(f"the core consistency of rank {rank} at order {order}", 40 * rank**order)


def residuals_of(data: Data, model: CPModel, mode: int) -> Array:
    """`slice_residuals` for data that are already open."""
    deviance = _deviance_for(data, model)
    if deviance is not None:
        rows = balanced_rows(model.weights, model.factors, data.dtype)
        return 2 * data.slice_excess(deviance.loss.excess_formula(), rows, mode)
    # The result is not relative, so data that are all zero can take any unit.
    data.norm = data.norm or 1.0
    squares = data.slice_errors(_relative_rows(data, model, "the residual"), mode)
    return data.in_units(np.sqrt(squares)) ** 2


def refuse_other_loss(function: str, model: Any) -> None:
    """Raise an error in the name of `function` if the model was not fitted by least squares."""
    if isinstance(model, CPResult) and model.loss != "squared":
        raise ValueError(
            f"{function} rests on least squares, but this model was fitted under the loss "
            f"{model.loss!r}. To apply it to the factors all the same, pass CPModel(fit)"
        )


def _deviance_for(data: Data, model: CPModel) -> Deviance | None:
    """The deviance under the model's loss, or None for the squared loss without weights."""
    loss = model._loss()
    check_real_data(loss, data.weighted, data.dtype.kind == "c")
    if "normal_equations" in offers(loss, data.weighted):
        return None
    return Deviance(data, loss)


def _open_for(model: CPModel, Y: Any, mask: Any, weights: Any = None) -> Data:
    """The data, checked against the model's shape and aligned to its labels."""
    inputs = gather_for(model._target(), "Y", Y, mask, weights)
    return open_data(inputs, np.result_type(model.weights, *model.factors)).read()


def _relative_rows(data: Data, model: CPModel, purpose: str) -> RowList:
    """The model's R × I factors for the data scaled to norm 1, with all norms moved to mode 0.

    `purpose` names the quantity that is sought, for the error on data that are all zero.
    """
    if not data.norm:
        raise ValueError(f"{purpose} is not defined when every observed entry of Y is zero")
    first, *others = balanced_rows(model.weights, model.factors, data.dtype, -data.exponent)
    directions, norms = zip(*(unit_rows(factor) for factor in others), strict=True)
    return [first * (np.prod(norms, axis=0) / data.norm)[:, None], *directions]
