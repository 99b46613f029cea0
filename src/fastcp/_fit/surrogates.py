"""Surrogate least-squares problems, whose minima are starts under entry weights or another loss.

A sweep of least squares costs a fraction of one gradient of such a loss. A `Scaling` holds a
problem in the solvers' units, and converts models to and from the user's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._steps.least_squares import Start
from .._utils.types import Array
from ..losses._option import check_loss
from .scaling import Scaling
from .settings import Settings

Transform = Callable[[Array], Array]


class Surrogate(NamedTuple):
    """Least squares on transform(y)**power, taken entry by entry.

    A square root, for example, keeps the largest counts from dominating. See `Loss.start_powers`.
    """

    scaling: Scaling
    settings: Settings
    power: float

    def start_for(self, scaling: Scaling, start: Start) -> Start:
        """A model of this problem as a start for the original problem, whose `scaling` is given.

        The power is undone in each weight and factor, which is exact where components do not
        overlap.
        """
        weights, factors = self.scaling.to_user(start.factors)
        exponent = 1 / self.power
        weights = np.asarray(weights, float) ** exponent
        factors = [np.asarray(factor, float) ** exponent for factor in factors]
        return Start(scaling.from_user(weights, factors), "fitted", start.n_agreeing)


def surrogates(
    scaling: Scaling, settings: Settings, rough_error: Callable[[Scaling, Settings], float]
) -> list[Surrogate]:
    """A surrogate for each power that the loss suggests, unless its data would be zero.

    If the loss suggests several transforms, such as clipping at several levels for Huber's, the one
    is taken whose surrogate has the lowest `rough_error`, the error of a quick fit.
    """
    loss = scaling.problem.loss.loss

    def error(transform: Transform | None) -> float:
        surrogate = new_surrogate(scaling, settings, transform)
        return math.inf if surrogate is None else rough_error(surrogate.scaling, surrogate.settings)

    transforms = loss.rival_values(scaling.problem.entry_data)
    best = min(transforms, key=error) if len(transforms) > 1 else transforms[0]
    found = (new_surrogate(scaling, settings, best, power) for power in loss.start_powers)
    return [other for other in found if other is not None]


def new_surrogate(
    scaling: Scaling, settings: Settings, transform: Transform | None, power: float = 1
) -> Surrogate | None:
    """The surrogate for transform(y)**power, or None if those data are all zero.

    It has no weights, no penalties, and no constraints other than bounds at zero.
    """
    data = scaling.problem.entry_data
    if power != 1:
        transform = partial(_power_of, transform, power)
    if transform is not None:
        data = data.transformed(transform)
    if not data.norm:
        return None
    plain = replace(
        settings,
        loss=check_loss("squared"),
        weighted=False,
        ridge=0.0,
        constraints=settings.constraints.relaxed(),
    )
    return Surrogate(Scaling(data, scaling.problem.rank, plain), plain, power)


def _power_of(transform: Transform | None, power: float, y: Array) -> Array:
    return (y if transform is None else transform(y)) ** power
