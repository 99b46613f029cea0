"""The members that solvers need of a loss, derived from its `value`, `derivative` and `predict`.

The functions whose first argument is `self` become methods of `Custom` and of users' subclasses of
`Loss`, which documents them. As there, y is the data, m the model, and p a parameter that these
losses ignore.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._kernels.formulas import floored
from .._utils.types import Array

# At m = ±40 a logistic link, and at −40 an exponential one, is within rounding of its limit.
_SATURATED = 40.0
# The values of m at which `predict` is tabulated to invert it: dense near 0, and out to ±10¹².
_GRID = np.sinh(np.linspace(-28, 28, 8001))


def _call(loss: Any, name: str, y: Array, m: Array) -> Array:
    """Call the user's function `name`, and check that it returns one real number for each entry."""
    y = y.view()
    m = floored(np.abs(y), m) if loss.nonneg else m.view()
    # The function must change neither array: y may be the caller's own, and m is used again.
    y.flags.writeable = False
    m.flags.writeable = False
    result = np.asarray(getattr(loss, name)(y, m))
    if result.shape != m.shape or result.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} of {type(loss).__name__} must return a real number for each entry, so shape "
            f"{m.shape}, but returned {result.dtype} of shape {result.shape}"
        )
    return np.asarray(result, float)


def terms(self: Any, y: Array, m: Array, p: float) -> tuple[Array, Array, Array]:
    """The loss, its derivative by m, and the expected value of y."""
    return _call(self, "value", y, m), _call(self, "derivative", y, m), self.predict(m)


def curvature(self: Any, y: Array, m: Array, p: float) -> Array:
    """The magnitude of the second derivative by m, from a central difference of the first.

    The step is wide on purpose, so that a loss with a kink nearby does not look linear.
    """
    if self.nonneg:
        scale = floored(np.abs(y), m)
    elif self.has_data_units:
        scale = np.abs(m) + np.abs(m - y)
    else:
        scale = np.abs(m) + 1.0
    step = 0.1 * scale
    change = _call(self, "derivative", y, m + step) - _call(self, "derivative", y, m - step)
    return np.nan_to_num(np.abs(change) / (2 * step), posinf=0.0)


def least(self: Any, y: Array, p: float) -> Array:
    """An estimate of the minimum of the loss over m, from which the deviance is measured.

    The candidates are the m that are best under the identity, logarithmic and logistic links, and
    under the loss's own `predict`. The result is NaN where none of them gives a finite loss.
    """
    candidates = [y, np.log(np.abs(y) + np.exp(-_SATURATED)), np.full(y.shape, _SATURATED)]
    if not self.has_data_units:
        candidates.append(_invert_prediction(self, y))
    values = np.array([_call(self, "value", y, m) for m in candidates])
    return np.fmin.reduce(np.where(np.isfinite(values), values, np.nan))


def best_constant(self: Any, mean: float, mean_square: float, count: float) -> float:
    """The m that predicts the mean of the data."""
    if self.has_data_units:
        return mean
    return float(_invert_prediction(self, np.array(mean)))


def working_values(self: Any, data: Data) -> Callable[[Array], Array] | None:
    """The function that takes the data to the scale of m, or None if they are on it already."""
    if self.has_data_units:
        return None
    total_weight, weighted_sum = data.summarise(_weighted_sums).tolist()
    return partial(_invert_halfway_to_mean, self, weighted_sum / total_weight)


def _weighted_sums(y: Array, weights: Array, _: Array | None) -> Array:
    return np.array([weights.sum(), weights @ y])


def _invert_halfway_to_mean(loss: Any, mean: float, y: Array) -> Array:
    """The m that predicts (y + mean) / 2. Extreme data, such as 0 counts, may have no finite m."""
    return _invert_prediction(loss, (y + mean) / 2)


def _invert_prediction(loss: Any, expected: Array) -> Array:
    """The m at which `predict` gives these values. If it is not monotone, only m ≥ 0 is used."""
    m = _GRID[_GRID > 0] if loss.nonneg else _GRID
    with np.errstate(all="ignore"):
        predicted = np.asarray(loss.predict(m.copy()), float)
    differences = np.diff(predicted[np.isfinite(predicted)])
    if differences.max(initial=0) > 0 > differences.min(initial=0):
        predicted = predicted[m >= 0]
        m = m[m >= 0]
    # Where several m give the same prediction, the one nearest to 0 is taken.
    finite = np.flatnonzero(np.isfinite(predicted))
    by_magnitude = finite[np.argsort(np.abs(m[finite]), kind="stable")]
    levels, first = np.unique(predicted[by_magnitude], return_index=True)
    return np.interp(expected, levels, m[by_magnitude[first]])


def check_derivative(loss: Any) -> None:
    """Raise ValueError if `derivative` disagrees with a finite difference of `value`."""
    y, m = (grid.ravel() for grid in np.meshgrid([0.0, 0.5, 1.0, 2.0], [0.31, 0.73, 1.63]))
    with np.errstate(all="ignore"):
        slope = (_call(loss, "value", y, m + 1e-5) - _call(loss, "value", y, m - 1e-5)) / 2e-5
        stated = _call(loss, "derivative", y, m)
        magnitude = np.abs(_call(loss, "value", y, m))
        is_wrong = np.abs(stated - slope) > 1e-3 * np.abs(slope) + 1e-8 * magnitude + 1e-12
    # One disagreement is allowed, since a kink may lie on one of the test points.
    if is_wrong.sum() > 1:
        n = is_wrong.argmax()
        raise ValueError(
            f"derivative of {type(loss).__name__} is not that of its value: at y = {y[n]:g} and "
            f"m = {m[n]:g} it is {stated[n]:.6g}, where the slope of value is {slope[n]:.6g}"
        )
