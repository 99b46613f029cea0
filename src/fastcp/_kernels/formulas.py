"""The losses for one entry y of the data and m of the model, with a parameter p.

The same text runs on NumPy's arrays and, compiled, on vectors. So it uses only +, −, ·, /, <, >,
floats, and the four functions at the top.

A function in `LOSSES` gives the excess, the derivative by m, and the expected value. The excess is
the loss less the least that any m could give it, so it is free of terms in y alone, and does not
cancel for large counts. A function in `LEASTS` gives that least, or NaN for a y that the loss does
not allow. One in `WEIGHTS` gives a curvature, which stands in for the second derivative and is
never negative, or one side of a multiplicative update.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# In logarithms and quotients m is at least this share of y, plus a number that is nearly zero.
FLOOR_SHARE, LEAST_FLOOR = 1e-15, 1e-100
_TINY = 1e-300
_QUARTER_PI = math.pi / 4
_LOG_QUARTER_PI = math.log(_QUARTER_PI)

Terms = tuple[Any, Any, Any]


class Formula(NamedTuple):
    """A function of (y, m, p). Those of this module have a compiled twin."""

    function: Callable[[Any, Any, float], Any]
    parameter: float = 0.0
    # Whether it gives three terms, like those in `LOSSES`.
    is_loss: bool = False
    # A function of (y, p) that is added to the first.
    added: Callable[[Any, float], Any] | None = None


def log(x: Any) -> Any:
    return np.log(x)


def exp(x: Any) -> Any:
    return np.exp(x)


def at_least(x: Any, floor: Any) -> Any:
    return np.maximum(x, floor)


def where(condition: Any, first: Any, second: Any) -> Any:
    return np.where(condition, first, second)


def floored(y: Any, m: Any) -> Any:
    return at_least(m, FLOOR_SHARE * y + LEAST_FLOOR)


def squared(y: Any, m: Any, p: float) -> Terms:
    d = m - y
    return 0.5 * d * d, d, m


def huber(y: Any, m: Any, p: float) -> Terms:
    d = m - y
    slope = 0.0 - at_least(0.0 - at_least(d, -p), -p)
    return slope * (d - 0.5 * slope), slope, m


def poisson(y: Any, m: Any, p: float) -> Terms:
    ratio = y / floored(y, m)
    return (m - y) + y * log(at_least(ratio, _TINY)), 1.0 - ratio, m


def poisson_whole(y: Any, m: Any, p: float) -> Terms:
    """With the least loss included, which saves a logarithm."""
    mean = floored(y, m)
    return where(y < 0.0, math.nan, m - y * log(mean)), 1.0 - y / mean, m


def poisson_log(y: Any, m: Any, p: float) -> Terms:
    mean = exp(m)
    return (mean - y) - y * (m - log(at_least(y, _TINY))), mean - y, mean


def bernoulli_odds(y: Any, m: Any, p: float) -> Terms:
    is_one, total = y > 0.5, 1.0 + m
    own = where(is_one, floored(y, m), 1.0)
    inverse = 1.0 / (total * own)
    return log(total * total * inverse), (1.0 - 2.0 * y) * inverse, m * own * inverse


def bernoulli_logit(y: Any, m: Any, p: float) -> Terms:
    sign = 1.0 - 2.0 * y
    against = sign * m
    small = exp(0.0 - at_least(m, 0.0 - m))
    slope = sign * where(against > 0.0, 1.0, small) / (1.0 + small)
    return at_least(against, 0.0) + log(1.0 + small), slope, y + slope


def gamma(y: Any, m: Any, p: float) -> Terms:
    inverse = 1.0 / floored(y, m)
    ratio = y * inverse
    return (ratio - 1.0) - log(ratio), (1.0 - ratio) * inverse, m


def rayleigh(y: Any, m: Any, p: float) -> Terms:
    inverse = 1.0 / floored(y, m)
    ratio = _QUARTER_PI * (y * inverse) * (y * inverse)
    return (ratio - 1.0) - log(ratio), 2.0 * (1.0 - ratio) * inverse, m


def negative_binomial(y: Any, m: Any, p: float) -> Terms:
    ratio, share = y / floored(y, m), (p + y) / (1.0 + m)
    excess = y * log(at_least(ratio * (1.0 / p), _TINY)) - (p + y) * log(share * (1.0 / p))
    return excess, share - ratio, p * m


def beta(y: Any, m: Any, p: float) -> Terms:
    mean = floored(y, m)
    power, ratio = exp((p - 1.0) * log(mean)), y / mean
    own = where(y > 0.0, exp(p * log(at_least(y, _TINY))), 0.0)
    excess = (own + power * ((p - 1.0) * m - p * y)) * (1.0 / (p * (p - 1.0)))
    return excess, power * (1.0 - ratio), m


def zero_least(y: Any, p: float) -> Any:
    return 0.0 * y


def binary_least(y: Any, p: float) -> Any:
    return where(y * (y - 1.0), math.nan, 0.0 * y)


def poisson_least(y: Any, p: float) -> Any:
    return where(y < 0.0, math.nan, y - y * log(at_least(y, _TINY)))


def gamma_least(y: Any, p: float) -> Any:
    return where(y > 0.0, 1.0 + log(y), math.nan)


def rayleigh_least(y: Any, p: float) -> Any:
    return where(y > 0.0, 1.0 + _LOG_QUARTER_PI + 2.0 * log(y), math.nan)


def negative_binomial_least(y: Any, p: float) -> Any:
    odds = y * (1.0 / p)
    return where(y < 0.0, math.nan, (p + y) * log(1.0 + odds) - y * log(at_least(odds, _TINY)))


def beta_least(y: Any, p: float) -> Any:
    at_zero = where(y < 0.0, math.nan, 0.0 * y + (0.0 if p > 0.0 else math.nan))
    return where(y > 0.0, exp(p * log(y)) * (-1.0 / (p * (p - 1.0))), at_zero)


def unit_weight(y: Any, m: Any, p: float) -> Any:
    return 0.0 * m + 1.0


def huber_curvature(y: Any, m: Any, p: float) -> Any:
    """That of the parabola which touches the loss from above."""
    return p / at_least(at_least(m - y, y - m), p)


def poisson_curvature(y: Any, m: Any, p: float) -> Any:
    mean = floored(y, m)
    return y / (mean * mean)


def poisson_log_curvature(y: Any, m: Any, p: float) -> Any:
    return exp(m)


def odds_curvature(y: Any, m: Any, p: float) -> Any:
    """The convex part of the negative binomial loss, and of the Bernoulli loss in the odds."""
    product = floored(y, m) * (1.0 + m)
    return y * (1.0 + 2.0 * m) / (product * product)


def logit_curvature(y: Any, m: Any, p: float) -> Any:
    small = exp(0.0 - at_least(m, 0.0 - m))
    return small / ((1.0 + small) * (1.0 + small))


def scale_curvature(y: Any, m: Any, p: float) -> Any:
    """Fisher's information about a scale, which is p / m²."""
    mean = floored(y, m)
    return p / (mean * mean)


def beta_curvature(y: Any, m: Any, p: float) -> Any:
    mean = floored(y, m)
    power = exp((p - 2.0) * log(mean))
    return power * (y / mean) if p < 2.0 else power


def beta_model_side(y: Any, m: Any, p: float) -> Any:
    return exp((p - 1.0) * log(floored(y, m)))


def beta_data_side(y: Any, m: Any, p: float) -> Any:
    return y * exp((p - 2.0) * log(floored(y, m)))


def term_at_zero(formula: Formula) -> float | None:
    """What a formula projects where y is 0, if that is the same for all m ≥ 0.

    A loss then has the excess m times that there, and the expected value m.
    """
    if formula.function in (poisson_curvature, beta_data_side):
        return 0.0
    return 1.0 if formula.function in (poisson, poisson_whole) or is_constant(formula) else None


def is_constant(formula: Formula) -> bool:
    """Whether it projects its `term_at_zero` for every y."""
    return (formula.function, formula.parameter) == (beta_model_side, 1)


LOSSES = (
    poisson, squared, huber, poisson_log, bernoulli_odds, bernoulli_logit, gamma, rayleigh,
    negative_binomial, beta, poisson_whole,
)  # fmt: skip
LEASTS = (
    poisson_least, zero_least, binary_least, gamma_least, rayleigh_least, negative_binomial_least,
    beta_least,
)  # fmt: skip
WEIGHTS = (
    unit_weight, huber_curvature, poisson_curvature, poisson_log_curvature, odds_curvature,
    logit_curvature, scale_curvature, beta_curvature, beta_model_side, beta_data_side,
)  # fmt: skip
