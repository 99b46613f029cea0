"""A loss with a parameter that is estimated from the residuals, as Huber's δ is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..._gradients.data import Data
from ..._utils.algebra import balanced_rows
from ...constraints._set import ConstraintSet
from ...losses import Loss
from .fitting import Fit
from .ridge import with_automatic_ridge
from .scaling import Scaling
from .settings import Settings

# The fit goes on with a new estimate, up to this many times, while that changes by this share.
_ESTIMATES, _CLOSE_ENOUGH = 6, 0.05


def first_estimate(data: Data, settings: Settings) -> Loss:
    """From the data alone, or from the residuals of a given start if they are smaller."""
    if not settings.loss.is_open or isinstance(settings.init, str):
        return settings.loss.estimated(data, None)
    models = None, balanced_rows(*settings.init, data.dtype)
    return min((settings.loss.estimated(data, m) for m in models), key=lambda loss: loss.parameter)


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
            done = with_automatic_ridge(run, scaling, value, reasons, done.resumption())
        else:
            done = run(scaling, reasons, done.resumption())
    return done
