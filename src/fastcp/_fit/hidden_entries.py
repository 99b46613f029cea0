"""The ridge under which a fit to most of the data predicts the rest best."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from .._steps.least_squares import Start, als_stepper
from .._steps.newton_sweeps import newton_stepper
from .guesses import ROUGH_TOL, pilot_fit
from .iteration import short_fit
from .scaling import Scaling
from .settings import Settings

# The ridge is doubled from this share of the first guess on, until two steps have done worse.
_FIRST_SHARE, _MOST_DOUBLINGS, _MOST_WORSE = 1 / 32, 14, 2
_FIRST_SWEEPS, _LATER_SWEEPS = 30, 10


def best_for_hidden(scaling: Scaling, settings: Settings, guess: float) -> float | None:
    """For the scaled problem, as is the `guess`. None if no entries can be hidden.

    Each fit goes on from the last. The ridge rises, since a component that a large one has removed
    would not come back.
    """
    problem = scaling.problem
    if (parts := problem.data.with_some_hidden(copy.deepcopy(settings.rng))) is None:
        return None
    settings = replace(settings, loss=problem.loss.loss, ridge=0.0, tol=ROUGH_TOL)
    kept, hidden = (Scaling(data, problem.rank, settings) for data in parts)
    # The same ridge in the units of the part.
    conversion = scaling.with_ridge(1.0).ridge / kept.with_ridge(1.0).ridge
    stepper = als_stepper if problem.loss.is_least_squares else newton_stepper
    ridges, losses, end = guess * _FIRST_SHARE * 2.0 ** np.arange(_MOST_DOUBLINGS), [], None
    for step, ridge in enumerate(ridges):
        part = kept.with_ridge(ridge * conversion)
        if end is None:
            end = pilot_fit(part, settings, part.problem, 1, _FIRST_SWEEPS)
        else:
            starts = [Start(end.factors, "given")]
            end = short_fit(part.problem, stepper, starts, _LATER_SWEEPS)[0].iterate
        rows = hidden.from_user(*kept.to_user(end.factors), rescale=False)
        losses.append(hidden.problem.loss.value(rows))
        if step - np.argmin(losses) >= _MOST_WORSE:
            break
    return float(ridges[np.argmin(losses)])
