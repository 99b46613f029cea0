"""The driver of every solver: checks, starts, the iteration, the callback and the result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..._gradients.data import Data
from ..._gradients.gaps import warn_of_gaps
from ..._gradients.opening import open_data
from ..._gradients.support import Support
from ..._model.labels import check_same_modes, labels_of
from ..._model.model import CPModel
from ..._model.result import CPResult
from ..._threads.blas_hold import serial_blas
from ..._utils.sizes import check_memory
from ..._utils.types import Shape
from ..._utils.validate import check_integer, format_shape, warn_of_other_coordinates
from .closed_form import closed_form, has_closed_form
from .estimates import first_estimate, with_estimated_loss
from .fitting import Fit, Method, stated_problem
from .guesses import place_known_columns
from .iteration import Stop
from .ridge import guarded, pilot_value, with_automatic_ridge
from .scaling import Scaling
from .settings import Settings, check_names, check_options
from .warnings import (
    describe_degeneracy,
    doubtful,
    warn_of_holes,
    warn_of_trouble,
)


def run_solver(method: Method, Y: Any, rank: Any, options: Mapping[str, Any]) -> CPResult:
    """Check everything that can be checked without reading Y, then fit."""
    check_names(method.name, options)
    source, labels = open_data(Y, options.get("mask"), options.get("entry_weights")), labels_of(Y)
    rank = check_integer("rank", rank, 1)
    settings = check_options(options, source, rank, labels.get("dims"))
    check_same_modes("Y and init", labels.get("dims"), getattr(options.get("init"), "dims", None))
    if labels and isinstance(init := options.get("init"), CPModel):
        # A free factor is only a start, so its rows may stand for anything.
        kept = {labels["dims"][mode] for mode in settings.fixed}
        own = {name: values for name, values in init.coords.items() if name in kept}
        warn_of_other_coordinates(own, labels["coords"], "those of init")
    method = method.for_settings(settings, len(source.shape))
    check_workspace(method, source.shape, rank, settings, masked=False)
    with serial_blas:
        data = source.read()
        free = [mode for mode in range(len(data.shape)) if mode not in settings.fixed]
        warn_of_gaps(data, free)
        result, stop, runaways, trouble = fit(method, data, rank, settings, labels)
        if stop is not None:
            warn_of_trouble(result, stop, settings, trouble)
        warn_of_holes(data, result, runaways, settings)
        return result


class Outcome(NamedTuple):
    """A result, and what the caller may want to warn of."""

    result: CPResult
    # None if there was nothing to iterate.
    stop: Stop | None
    runaways: list[Support]
    # Any other sign that the components have no meaning.
    trouble: str | None


def fit(
    method: Method, data: Data, rank: int, settings: Settings, labels: dict[str, Any]
) -> Outcome:
    """Fit data that are already open. The caller holds `serial_blas`."""
    check_workspace(method, data.shape, rank, settings, data.masked)
    scaling = Scaling(data, rank, replace(settings, loss=first_estimate(data, settings)))
    if has_closed_form(scaling.problem):
        fields = closed_form(scaling, settings)
        return Outcome(
            CPResult(**fields, solver=method.name, **stated_problem(scaling), **labels),
            None,
            [],
            None,
        )
    place_known_columns(scaling, settings)
    run = partial(Fit, method, settings, labels)
    if settings.ridge == "auto":
        done = with_automatic_ridge(run, scaling, pilot_value(scaling, settings), [])
    else:
        done = run(scaling)
        if method.guards_holes and settings.ridge is None:
            done = guarded(run, done)
    if settings.loss.is_open:
        done = with_estimated_loss(run, done)
    trouble = None
    if done.result.n_iter:
        trouble = describe_degeneracy(done.problem, done.result, done.returned_rows(), done.value)
    return Outcome(done.result, done.stop, doubtful(done.supports), trouble)


def check_workspace(
    method: Method, shape: Shape, rank: int, settings: Settings, masked: bool
) -> None:
    n_starts = settings.n_starts or 1
    squares = rank * (
        3 * sum(shape) if masked or method.needs != "normal_equations" else len(shape) ** 2 // 2 + 6
    )
    entries = n_starts * rank * (method.copies * sum(shape) + squares)
    starts = f" with n_starts={n_starts}" if n_starts > 1 else ""
    check_memory(f"rank {rank}{starts} for shape {format_shape(shape)}", 8 * entries)
