"""Estimation of a parameter of the loss from the residuals, such as Huber's threshold δ.

A loss `is_open` if the user has left that parameter to be estimated.
"""

from __future__ import annotations

import copy
from dataclasses import replace

from .._gradients.data import Data
from .._steps.least_squares import Start
from .._utils.algebra import balanced_rows
from ..constraints._set import ConstraintSet
from ..losses import Loss
from .finish import finish
from .first_starts import NamedStarts
from .fit import Fit
from .race import short_fit
from .request import Request
from .ridge_strength import with_noise_ridge
from .scaling import Scaling
from .tuning import tuning

_MAX_ESTIMATES = 6


def first_estimate(request: Request, data: Data) -> Loss:
    """The loss with a first estimate of its parameter.

    The estimate comes from the residuals of a pilot fit. With a given start it comes from that
    start's residuals or from the data themselves, whichever gives less. Under a δ as large as the
    data, a component would gain more by fitting outliers than by fitting a weak signal.
    """
    settings = request.settings
    loss = settings.loss.estimated(data, None)
    if not (settings.loss.is_open and data.norm):
        return loss
    if isinstance(settings.init, str):
        return _from_pilot(request, data, loss)
    given = settings.loss.estimated(data, balanced_rows(*settings.init, data.dtype))
    return min(loss, given, key=lambda other: other.parameter)


def _from_pilot(request: Request, data: Data, loss: Loss) -> Loss:
    """Alternate short fits and estimates, until the parameter falls by less than a fifth."""
    method, _, rank, settings, _ = request
    quick = replace(
        settings,
        loss=loss,
        rng=copy.deepcopy(settings.rng),
        n_starts=1,
        tol=tuning().rough_tol,
        constraints=settings.constraints.relaxed(),
    )
    scaling = Scaling(data, rank, quick)
    (start,) = NamedStarts().search(scaling, quick).starts
    in_data_units = scaling.problem.deviance.model
    loss = settings.loss.estimated(data, in_data_units(start.factors))
    for _ in range(_MAX_ESTIMATES):
        problem = Scaling(data, rank, replace(quick, loss=loss)).problem
        (end,) = short_fit(problem, method.stepper, [start], iterations=10)
        start = Start(end.iterate.factors, "given")
        previous = loss
        loss = settings.loss.estimated(data, in_data_units(start.factors))
        if loss.parameter > 0.8 * previous.parameter:
            break
    return loss


def with_loss_estimated(fit: Fit) -> Fit:
    """Re-estimate the loss's parameter and refit in turn, until it changes by less than 5%."""
    settings = fit.task.settings
    if not settings.loss.is_open:
        return fit
    for _ in range(_MAX_ESTIMATES):
        problem = fit.task.problem
        factors = fit.winner.iterate.factors
        loss = settings.loss.estimated(problem.entry_data, problem.deviance.model(factors))
        change = loss.parameter / problem.loss.loss.parameter - 1
        if not fit.may_be_refitted or abs(change) < 0.05:
            break
        # The problem's constraints are reused, since they record to which components
        # `place_known_columns` has assigned the known columns.
        renewed = replace(settings, loss=loss, constraints=ConstraintSet(problem.constraints.modes))
        scaling = Scaling(problem.entry_data, problem.rank, renewed)
        if settings.ridge == "auto":
            value = scaling.problem.loss.value(factors)
            scaling = with_noise_ridge(scaling, renewed, value, factors)
        fit = finish(fit.task._replace(scaling=scaling), fit.as_finalists())
    return fit
