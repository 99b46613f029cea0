"""A loss with a parameter that is estimated from the residuals, as Huber's δ is."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

from .._gradients.data import Data
from .._steps.least_squares import Start
from .._utils.algebra import balanced_rows
from ..constraints._set import ConstraintSet
from ..losses import Loss
from .fitting import Fit
from .guesses import ROUGH_TOL, loss_guesses
from .iteration import short_fit
from .request import Request
from .ridge import with_automatic_ridge
from .scaling import Scaling

# The fit goes on with a new estimate, up to this many times, while that changes by this share.
_ESTIMATES, _CLOSE_ENOUGH = 6, 0.05
# A pilot fit makes a new estimate after these steps, for as long as that falls below this share.
_PILOT_STEPS, _FALLING = 10, 0.8


def first_estimate(request: Request, data: Data) -> Loss:
    """From a pilot fit, or from the residuals of a given start if they are smaller than the data.

    Under a δ as large as the data, a component gains more from outliers than from a weak signal.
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
    """Short fits and estimates take turns. They leave the generator as it is."""
    method, _, rank, settings, _ = request
    quick = replace(
        settings,
        loss=loss,
        rng=copy.deepcopy(settings.rng),
        n_starts=1,
        tol=ROUGH_TOL,
        constraints=settings.constraints.relaxed(),
    )
    scaling = Scaling(data, rank, quick)
    (start,), model = loss_guesses(scaling, quick).starts, scaling.problem.deviance.model
    loss = settings.loss.estimated(data, model(start.factors))
    for _ in range(_ESTIMATES):
        problem = Scaling(data, rank, replace(quick, loss=loss)).problem
        (end,) = short_fit(problem, method.stepper, [start], _PILOT_STEPS)
        start = Start(end.iterate.factors, "given")
        before, loss = loss, settings.loss.estimated(data, model(start.factors))
        if loss.parameter > _FALLING * before.parameter:
            break
    return loss


def with_estimated_loss(run: Callable[..., Fit], done: Fit) -> Fit:
    """A fit whose loss suits its own residuals."""
    for _ in range(_ESTIMATES):
        problem, factors = done.problem, done.winner.iterate.factors
        loss = done.settings.loss.estimated(problem.data, problem.deviance.model(factors))
        change = loss.parameter / problem.loss.loss.parameter - 1
        if not done.ran_its_course or abs(change) < _CLOSE_ENOUGH:
            break
        # The constraints know which components have the known columns.
        constraints = ConstraintSet(problem.constraints.modes)
        settings = replace(done.settings, loss=loss, constraints=constraints)
        scaling, reasons = Scaling(problem.data, problem.rank, settings), done.reasons
        if problem.ridge and not scaling.ridge:
            value = scaling.problem.deviance.evaluate(factors).value
            done = with_automatic_ridge(run, scaling, settings, value, reasons, done.resumption())
        else:
            done = run(scaling, reasons, done.resumption())
    return done
