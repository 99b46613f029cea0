"""From a public call to the pipeline, and from its outcome to the result and the warnings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._gradients.data import Data
from .._holes.gaps import warn_of_gaps
from .._inputs.labels import Labels
from .._inputs.naming import Names, Part
from .._model.result import CPResult
from .._threads.blas_hold import serial_blas
from .._utils.warnings import DataWarning, one_warning_each, warn
from .closed_form import closed_form, has_closed_form
from .estimates import first_estimate
from .findings import Diagnosis
from .first_starts import place_known_columns
from .method import Method
from .pipeline import run_pipeline
from .request import Request, check_request
from .scaling import Scaling
from .settings import check_names
from .task import Task
from .warnings import warn_of_holes, warn_of_trouble


def run_solver(method: Method, Y: Any, rank: Any, options: Mapping[str, Any]) -> CPResult:
    """Check a call, fit its data, and warn of what is wrong."""
    with one_warning_each():
        check_names(method.name, options)
        request = check_request(method, Y, rank, options)
        names = _names_of(Y, request)
        with serial_blas:
            data = request.read()
            if options.get("mask") is not None:
                _warn_of_inverted_mask(data)
            free = [mode for mode in range(len(data.shape)) if mode not in request.settings.fixed]
            warn_of_gaps(data, free, names)
            result, diagnosis = fit_request(request, data)
            warn_of_trouble(result, diagnosis, request.settings)
            warn_of_holes(data, result, diagnosis, request.settings, names=names)
        return result


def _warn_of_inverted_mask(data: Data) -> None:
    """Warn if a mask leaves only zeros, as it does if it marks holes that are stored as zeros."""
    if data.masked and not data.norm:
        warn(
            "every entry that the mask leaves is zero, so the mask may be inverted: True means "
            "observed, and if yours marks the missing entries, pass mask=np.logical_not(mask)",
            DataWarning,
        )


def _names_of(Y: Any, request: Request) -> Names:
    """The names by which warnings refer to modes and slices, also if `Y` is part of the data."""
    if isinstance(Y, Part):
        return Y.names
    labels = request.labels
    return Names(Labels.of(labels["dims"], labels["coords"], len(request.source.shape)))


def fit_request(request: Request, data: Data) -> tuple[CPResult, Diagnosis]:
    """Fit data that are already open, without warnings. The caller holds `serial_blas`."""
    method, _, rank, settings, labels = request
    loss = first_estimate(request, data)
    scaling = Scaling(data, rank, replace(settings, loss=loss))
    if has_closed_form(scaling.problem):
        return closed_form(scaling, settings, solver=method.name, **labels), Diagnosis(None)
    place_known_columns(scaling, settings)
    fit, diagnosis = run_pipeline(Task(method, settings, scaling, labels))
    return fit.result(), diagnosis
