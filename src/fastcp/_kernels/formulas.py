"""The losses, as functions of one entry y of the data, its model m, and a parameter p.

There are three kinds of function, each listed at the end of the file:

- A function in `LOSSES` returns the excess loss, the derivative by m, and the expected value of y.
  The excess is the loss minus its minimum over m, which is half the deviance. Unlike the loss
  itself, it is not dominated by terms in y alone when counts are large.
- A function in `MINIMA`, named `*_least`, returns that minimum, or NaN for a y that is invalid.
- A function in `ENTRY_WEIGHTS` returns one number for each entry. That is either a curvature, a
  stand-in for the second derivative that is never negative, or a term of a multiplicative update.

The same text runs on NumPy arrays and, compiled, on SIMD vectors. It may therefore use only floats,
the binary operators + − * / < >, and `log`, `exp`, `maximum` and `where` of this module. That is
why −x is written as 0.0 - x, and a constant result as 0.0 * y plus the constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# In logarithms and quotients, m is raised to at least _RELATIVE_FLOOR · y + _ABSOLUTE_FLOOR.
_RELATIVE_FLOOR = 1e-15
_ABSOLUTE_FLOOR = 1e-100
# The floor of a logarithm's argument, which makes 0 · log 0 come out as 0.
_TINY = 1e-300
_QUARTER_PI = math.pi / 4
_LOG_QUARTER_PI = math.log(_QUARTER_PI)

# The excess loss, its derivative by m, and the expected value of y.
Terms = tuple[Any, Any, Any]


class Formula(NamedTuple):
    """A function of (y, m, p), with its p. The functions of this module have compiled twins."""

    function: Callable[[Any, Any, float], Any]
    parameter: float = 0.0
    # Whether the function returns `Terms`, like those in `LOSSES`, or else a single value.
    is_loss: bool = False
    # A function of (y, p) that is added to the excess. One from `MINIMA` gives the full loss.
    added: Callable[[Any, float], Any] | None = None


def log(x: Any) -> Any:
    return np.log(x)


def exp(x: Any) -> Any:
    return np.exp(x)


def maximum(x: Any, floor: Any) -> Any:
    return np.maximum(x, floor)


def where(condition: Any, first: Any, second: Any) -> Any:
    return np.where(condition, first, second)


def floored(y: Any, m: Any) -> Any:
    """The model's value, kept far enough above zero to divide y by it."""
    return maximum(m, _RELATIVE_FLOOR * y + _ABSOLUTE_FLOOR)


def squared(y: Any, m: Any, p: float) -> Terms:
    """The loss ½ (m − y)²."""
    residual = m - y
    return 0.5 * residual * residual, residual, m


def huber(y: Any, m: Any, p: float) -> Terms:
    """Huber's loss, which is quadratic for |m − y| ≤ p and linear beyond."""
    residual = m - y
    # The derivative is the residual clipped to [−p, p], by min(a, b) = −max(−a, −b).
    clipped_below = maximum(residual, -p)
    derivative = 0.0 - maximum(0.0 - clipped_below, -p)
    return derivative * (residual - 0.5 * derivative), derivative, m


def poisson(y: Any, m: Any, p: float) -> Terms:
    """The loss m − y log m, for counts with the mean m."""
    ratio = y / floored(y, m)
    return (m - y) + y * log(maximum(ratio, _TINY)), 1.0 - ratio, m


def poisson_whole(y: Any, m: Any, p: float) -> Terms:
    """`poisson` with the full loss in place of the excess.

    This takes one logarithm, where adding `poisson_least` would take two.
    """
    mean = floored(y, m)
    return where(y < 0.0, math.nan, m - y * log(mean)), 1.0 - y / mean, m


def poisson_log(y: Any, m: Any, p: float) -> Terms:
    """The loss exp(m) − y m, for counts with the mean exp(m)."""
    mean = exp(m)
    return (mean - y) - y * (m - log(maximum(y, _TINY))), mean - y, mean


def bernoulli_odds(y: Any, m: Any, p: float) -> Terms:
    """The loss log(1 + m) − y log m, for y in {0, 1} with the odds m."""
    is_one = y > 0.5
    total = 1.0 + m
    # The probability of y is numerator / total. One division serves all three results.
    numerator = where(is_one, floored(y, m), 1.0)
    inverse = 1.0 / (total * numerator)
    return log(total * total * inverse), (1.0 - 2.0 * y) * inverse, m * numerator * inverse


def bernoulli_logit(y: Any, m: Any, p: float) -> Terms:
    """The loss log(1 + exp(m)) − y m, for y in {0, 1} with the log-odds m."""
    sign = 1.0 - 2.0 * y
    log_odds_against = sign * m
    # exp(−|m|) cannot overflow.
    decay = exp(0.0 - maximum(m, 0.0 - m))
    derivative = sign * where(log_odds_against > 0.0, 1.0, decay) / (1.0 + decay)
    return maximum(log_odds_against, 0.0) + log(1.0 + decay), derivative, y + derivative


def gamma(y: Any, m: Any, p: float) -> Terms:
    """The loss y / m + log m, for positive data with the mean m."""
    inverse = 1.0 / floored(y, m)
    ratio = y * inverse
    return (ratio - 1.0) - log(ratio), (1.0 - ratio) * inverse, m


def rayleigh(y: Any, m: Any, p: float) -> Terms:
    """The loss (π/4) (y / m)² + 2 log m, for positive data with the mean m."""
    inverse = 1.0 / floored(y, m)
    ratio = _QUARTER_PI * (y * inverse) * (y * inverse)
    return (ratio - 1.0) - log(ratio), 2.0 * (1.0 - ratio) * inverse, m


def negative_binomial(y: Any, m: Any, p: float) -> Terms:
    """The loss (p + y) log(1 + m) − y log m, for counts with the odds m and the mean p m."""
    ratio = y / floored(y, m)
    trials_ratio = (p + y) / (1.0 + m)
    excess = y * log(maximum(ratio * (1.0 / p), _TINY)) - (p + y) * log(trials_ratio * (1.0 / p))
    return excess, trials_ratio - ratio, p * m


def beta(y: Any, m: Any, p: float) -> Terms:
    """The β-divergence with β = p, which is neither 0 nor 1."""
    mean = floored(y, m)
    mean_power = exp((p - 1.0) * log(mean))
    ratio = y / mean
    y_power = where(y > 0.0, exp(p * log(maximum(y, _TINY))), 0.0)
    excess = (y_power + mean_power * ((p - 1.0) * m - p * y)) * (1.0 / (p * (p - 1.0)))
    return excess, mean_power * (1.0 - ratio), m


def zero_least(y: Any, p: float) -> Any:
    return 0.0 * y


def binary_least(y: Any, p: float) -> Any:
    # y (y − 1) is zero only for the allowed values, 0 and 1.
    return where(y * (y - 1.0), math.nan, 0.0 * y)


def poisson_least(y: Any, p: float) -> Any:
    return where(y < 0.0, math.nan, y - y * log(maximum(y, _TINY)))


def gamma_least(y: Any, p: float) -> Any:
    return where(y > 0.0, 1.0 + log(y), math.nan)


def rayleigh_least(y: Any, p: float) -> Any:
    return where(y > 0.0, 1.0 + _LOG_QUARTER_PI + 2.0 * log(y), math.nan)


def negative_binomial_least(y: Any, p: float) -> Any:
    odds = y * (1.0 / p)
    return where(y < 0.0, math.nan, (p + y) * log(1.0 + odds) - y * log(maximum(odds, _TINY)))


def beta_least(y: Any, p: float) -> Any:
    # The divergence is finite at y = 0 only for a positive β.
    at_zero = 0.0 if p > 0.0 else math.nan
    if_not_positive = where(y < 0.0, math.nan, 0.0 * y + at_zero)
    return where(y > 0.0, exp(p * log(y)) * (-1.0 / (p * (p - 1.0))), if_not_positive)


def unit_weight(y: Any, m: Any, p: float) -> Any:
    return 0.0 * m + 1.0


def huber_curvature(y: Any, m: Any, p: float) -> Any:
    """The curvature of the parabola that touches Huber's loss from above: p / max(|m − y|, p)."""
    return p / maximum(maximum(m - y, y - m), p)


def poisson_curvature(y: Any, m: Any, p: float) -> Any:
    mean = floored(y, m)
    return y / (mean * mean)


def poisson_log_curvature(y: Any, m: Any, p: float) -> Any:
    return exp(m)


def odds_curvature(y: Any, m: Any, p: float) -> Any:
    """The second derivative of y log((1 + m) / m).

    That is the convex part of the negative binomial loss, and of the Bernoulli loss in the odds.
    """
    product = floored(y, m) * (1.0 + m)
    return y * (1.0 + 2.0 * m) / (product * product)


def logit_curvature(y: Any, m: Any, p: float) -> Any:
    decay = exp(0.0 - maximum(m, 0.0 - m))
    return decay / ((1.0 + decay) * (1.0 + decay))


def scale_curvature(y: Any, m: Any, p: float) -> Any:
    """The Fisher information p / m² of a scale parameter m, for the gamma and Rayleigh losses."""
    mean = floored(y, m)
    return p / (mean * mean)


def beta_curvature(y: Any, m: Any, p: float) -> Any:
    """The curvature m^(β − 2) of the β-divergence at y = m, times y / m if β < 2."""
    mean = floored(y, m)
    power = exp((p - 2.0) * log(mean))
    return power * (y / mean) if p < 2.0 else power


def beta_model_side(y: Any, m: Any, p: float) -> Any:
    """m^(β − 1), which goes into the denominator of a multiplicative update."""
    return exp((p - 1.0) * log(floored(y, m)))


def beta_data_side(y: Any, m: Any, p: float) -> Any:
    """y m^(β − 2), which goes into the numerator of a multiplicative update."""
    return y * exp((p - 2.0) * log(floored(y, m)))


def term_at_zero(formula: Formula) -> float | None:
    """The formula's value at y = 0 if that is the same for all m ≥ 0, and otherwise None.

    For a loss the value is the derivative. Its excess at y = 0 is then m times this number, and
    its expected value is m. The zeros of a sparse tensor need no visit under such a formula.
    """
    if formula.function in (poisson_curvature, beta_data_side):
        return 0.0
    if formula.function in (poisson, poisson_whole) or is_constant(formula):
        return 1.0
    return None


def is_constant(formula: Formula) -> bool:
    """Whether the formula's value is its `term_at_zero` for every y."""
    return (formula.function, formula.parameter) == (beta_model_side, 1)


LOSSES = (
    poisson, squared, huber, poisson_log, bernoulli_odds, bernoulli_logit, gamma, rayleigh,
    negative_binomial, beta, poisson_whole,
)  # fmt: skip
MINIMA = (
    poisson_least, zero_least, binary_least, gamma_least, rayleigh_least, negative_binomial_least,
    beta_least,
)  # fmt: skip
ENTRY_WEIGHTS = (
    unit_weight, huber_curvature, poisson_curvature, poisson_log_curvature, odds_curvature,
    logit_curvature, scale_curvature, beta_curvature, beta_model_side, beta_data_side,
)  # fmt: skip
