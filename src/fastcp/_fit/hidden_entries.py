"""Hold-out validation of the ridge: a fit to most of the entries must predict the others."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from .._gradients.dense_data import DenseData
from .._gradients.list_data import SparseData
from .._steps.least_squares import Start
from .first_starts import alternating_stepper, pilot_fit
from .race import short_fit
from .scaling import Scaling
from .settings import Settings
from .tuning import tuning


def ridge_by_holdout(scaling: Scaling, settings: Settings, guess: float) -> float | None:
    """The ridge near `guess` that best predicts held-out entries, or None if none can be held out.

    Both ridges are in the solvers' units. The ridge starts at `guess` / 32 and is doubled until two
    steps in a row have not improved on the best. Each fit continues from the last, so the ridge
    must rise: a component that a large ridge has removed would not come back.
    """
    problem = scaling.problem
    if not isinstance(problem.data, DenseData | SparseData):
        return None
    parts = problem.entry_data.holdout_split(copy.deepcopy(settings.rng))
    if parts is None:
        return None
    settings = replace(settings, loss=problem.loss.loss, ridge=0.0, tol=tuning().rough_tol)
    training_data, held_out_data = parts
    training = Scaling(training_data, problem.rank, settings)
    held_out = Scaling(held_out_data, problem.rank, settings)
    # This factor converts a scaled ridge of the whole data to one of the training data.
    conversion = scaling.with_ridge(1.0).ridge / training.with_ridge(1.0).ridge

    ridges = guess * 2.0 ** np.arange(-5, 9)
    losses = []
    end = pilot_fit(training.with_ridge(ridges[0] * conversion), settings, iterations=30)
    for step, ridge in enumerate(ridges):
        if step > 0:
            part = training.with_ridge(ridge * conversion).problem
            starts = [Start(end.factors, "given")]
            end = short_fit(part, alternating_stepper(part), starts, iterations=10)[0].iterate
        weights, factors = training.to_user(end.factors)
        rows = held_out.from_user(weights, factors, rescale=False)
        losses.append(held_out.problem.loss.value(rows))
        if step - np.argmin(losses) >= 2:
            break
    return float(ridges[np.argmin(losses)])
