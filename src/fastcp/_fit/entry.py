"""The driver of every solver: the checks, the fits that a call takes, and the warnings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._gradients.data import Data
from .._holes.support import Support
from .._model.result import CPResult
from .._threads.blas_hold import serial_blas
from .._utils.warnings import one_warning_each
from .closed_form import closed_form, has_closed_form
from .estimates import first_estimate, with_estimated_loss
from .fitting import Fit
from .guesses import InitialGuesses, place_known_columns
from .method import Method
from .request import Request, check_request
from .ridge import guarded, pilot_value, reason_for_ridge, with_automatic_ridge
from .scaling import Scaling
from .settings import check_names
from .stopping import Stop
from .warnings import describe_degeneracy, doubtful, warn_of_holes, warn_of_trouble


@one_warning_each()
def run_solver(method: Method, Y: Any, rank: Any, options: Mapping[str, Any]) -> CPResult:
    check_names(method.name, options)
    request = check_request(method, Y, rank, options)
    with serial_blas:
        data = request.read()
        result, stop, runaways, trouble, open_loadings = fit(request, data)
        if stop is not None:
            warn_of_trouble(result, stop, request.settings, trouble, bool(runaways))
        warn_of_holes(data, result, runaways, open_loadings, request.settings)
        return result


class Outcome(NamedTuple):
    """A result, and what the caller may want to warn of."""

    result: CPResult
    # None if there was nothing to iterate.
    stop: Stop | None
    runaways: list[Support]
    # Any other sign that the components have no meaning.
    trouble: str | None
    # What the holes leave open.
    open_loadings: str | None = None


def fit(request: Request, data: Data) -> Outcome:
    """Fit data that are already open. The caller holds `serial_blas`."""
    method, _, rank, settings, labels = request
    scaling = Scaling(data, rank, replace(settings, loss=first_estimate(request, data)))
    if has_closed_form(scaling.problem):
        return Outcome(closed_form(scaling, settings, solver=method.name, **labels), None, [], None)
    place_known_columns(scaling, settings)
    is_guarded = method.is_automatic and settings.ridge is None

    def run(
        scaling: Scaling, reasons: Sequence[str] = (), guesses: InitialGuesses | None = None
    ) -> Fit:
        guesses = guesses or method.guesses(scaling, settings)
        done = Fit(method, settings, labels, scaling, guesses, reasons)
        del guesses
        done.run()
        will_be_replaced = is_guarded and not scaling.ridge and reason_for_ridge(done)
        return done if will_be_replaced else done.finish()

    if settings.ridge == "auto":
        done = with_automatic_ridge(run, scaling, settings, pilot_value(scaling, settings), [])
    else:
        done = guarded(run, run(scaling)) if is_guarded else run(scaling)
    if settings.loss.is_open:
        done = with_estimated_loss(run, done)
    result, stop, trouble = done.result(), done.winner.stop, None
    if result.n_iter:
        rows = done.returned_rows()
        trouble = describe_degeneracy(done.problem, result, rows, done.value, stop, done.flat)
    runaways = doubtful(done.supports)
    return Outcome(result, stop, runaways, trouble, None if runaways else done.open_loadings())
