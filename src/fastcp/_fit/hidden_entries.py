"""The ridge under which a fit to most of the data predicts the rest best."""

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


def best_for_hidden(scaling: Scaling, settings: Settings, guess: float) -> float | None:
    """The best ridge for the scaled problem near a `guess`, or None if no entries can be hidden.

    Each fit goes on from the last. The ridge rises, since a component that a large one has removed
    would not come back, and is doubled until two steps have predicted worse.
    """
    problem = scaling.problem
    if not isinstance(problem.data, DenseData | SparseData):
        return None
    parts = problem.entry_data.holdout_split(copy.deepcopy(settings.rng))
    if parts is None:
        return None
    settings = replace(settings, loss=problem.loss.loss, ridge=0.0, tol=tuning().rough_tol)
    kept, hidden = (Scaling(data, problem.rank, settings) for data in parts)
    # This converts a ridge of the whole data to the units of the part that is kept.
    conversion = scaling.with_ridge(1.0).ridge / kept.with_ridge(1.0).ridge

    ridges = guess * 2.0 ** np.arange(-5, 9)
    losses = []
    end = pilot_fit(kept.with_ridge(ridges[0] * conversion), settings, iterations=30)
    for step, ridge in enumerate(ridges):
        if step > 0:
            part = kept.with_ridge(ridge * conversion).problem
            starts = [Start(end.factors, "given")]
            end = short_fit(part, alternating_stepper(part), starts, iterations=10)[0].iterate
        rows = hidden.from_user(*kept.to_user(end.factors), rescale=False)
        losses.append(hidden.problem.loss.value(rows))
        if step - np.argmin(losses) >= 2:
            break
    return float(ridges[np.argmin(losses)])
