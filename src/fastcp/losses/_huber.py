"""Huber's loss, for data with outliers, and the estimate of its threshold δ."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._kernels import formulas
from .._utils.types import Array, Rows
from .._utils.validate import check_positive
from ._loss import Loss

# The ratio of δ to the median absolute residual. For Gaussian noise δ is then 1.345 standard
# deviations, at which the fit has 95% of the efficiency of least squares.
_DELTA_PER_MEDIAN = 1.345 / 0.6745
# Quantiles come from a histogram, which can be summed over the blocks of a tensor. Its bins are
# logarithmic, and run from 2**-_MAX_OCTAVES to 2**_MAX_OCTAVES times the norm of the data.
_BINS_PER_OCTAVE = 32
_MAX_OCTAVES = 64
# A residual of this many times the median, or four standard deviations, counts as an outlier.
_OUTLIER_RATIO = 6
# Starts are fitted to data that are clipped at a multiple of a quantile of their magnitudes. The
# first (multiple, quantile) suits many outliers, and the second a signal that lies in few entries.
_CLIPPING_LEVELS = ((1.0, 0.75), (2.0, 0.9))


class Huber(Loss):
    """The loss for data with outliers: squared for small residuals, and linear for large ones.

    For the residual d, it is ½d² up to abs(d) = δ, and δ(abs(d) − δ/2) beyond. An outlier then has
    no more influence on the model than an entry that is off by δ.

    Parameters
    ----------
    delta : float, optional
        The size above which a residual counts as an outlier, in the units of the data. By default
        it is 1.345 standard deviations of the noise. ``fit.loss.delta`` is the value that was used.

    Notes
    -----
    The noise is estimated from the median absolute residual, leaving out outliers and entries that
    are zero. The first δ comes from a short fit. If the final residuals call for another δ, the fit
    continues with that one. A callback sees each of these fits, while `n_iter` and
    ``fit.loss.delta`` belong to the last.

    The starts are fitted to data whose largest values are clipped, so that no component is spent on
    outliers. A real component that lies in only a few entries can be mistaken for outliers.

    References
    ----------
    Huber (1964), Robust estimation of a location parameter.
    """

    name = "huber"
    offers = ("bounding_parabola",)
    is_uncentred = True
    terms = staticmethod(formulas.huber)
    curvature = staticmethod(formulas.huber_curvature)
    delta: float | None

    def __init__(self, delta: float | None = None) -> None:
        if delta is not None:
            delta = check_positive("delta of Huber", delta)
        vars(self).update(delta=delta, parameter=delta or 1.0)

    @property
    def is_open(self) -> bool:
        return self.delta is None

    def estimated(self, data: Data, model: Rows | None) -> Loss:
        if self.delta is not None:
            return self
        # Without a lower bound, data that a model fits exactly would take δ to zero.
        min_delta = 1e-7 * _residual_quantile(data, None, 0.5) if model else 0.0
        median = _residual_quantile(data, model, 0.5, without_outliers=True)
        delta = max(_DELTA_PER_MEDIAN * median, min_delta) or data.unit
        # Copying keeps the class, which may be a subclass of the user's.
        loss = copy.copy(self)
        Huber.__init__(loss, delta)
        return loss

    def rival_values(self, data: Data) -> list[Callable[[Array], Array]]:
        return [
            partial(_clipped, multiple * _residual_quantile(data, None, quantile))
            for multiple, quantile in _CLIPPING_LEVELS
        ]

    def arguments(self) -> dict[str, Any]:
        return {"delta": self.delta}


def _clipped(limit: float, y: Array) -> Array:
    return np.clip(y, -limit, limit)


def _residual_quantile(
    data: Data, model: Rows | None, quantile: float, without_outliers: bool = False
) -> float:
    """A quantile of the non-zero absolute residuals, to about 1%, or 0 if there are none.

    Without a model, the residuals are the data. With `without_outliers`, the quantile is taken a
    second time, over the residuals that are at most `_OUTLIER_RATIO` times the first result.
    """
    cumulative = np.cumsum(data.summarise(partial(_histogram, data.unit), model))
    if not cumulative[-1]:
        return 0.0
    bin_index = int(np.searchsorted(cumulative, quantile * cumulative[-1]))
    if without_outliers:
        last_bin = bin_index + round(_BINS_PER_OCTAVE * math.log2(_OUTLIER_RATIO))
        last_bin = min(last_bin, len(cumulative) - 1)
        bin_index = int(np.searchsorted(cumulative, quantile * cumulative[last_bin]))
    return float(data.unit * 2 ** ((bin_index + 0.5) / _BINS_PER_OCTAVE - _MAX_OCTAVES))


def _histogram(unit: float, y: Array, weights: Array, m: Array | None) -> Array:
    """The weighted histogram of the absolute residuals of one block."""
    residuals = np.abs(y if m is None else y - m)
    last_bin = 2 * _MAX_OCTAVES * _BINS_PER_OCTAVE
    octaves = np.log2(residuals / unit) + _MAX_OCTAVES
    bins = np.clip(octaves * _BINS_PER_OCTAVE, 0, last_bin).astype(np.intp)
    # Zeros in the data are left out, since a blank region says nothing about the noise elsewhere.
    return np.bincount(bins, weights * (y != 0) * (residuals > 0), last_bin + 1)
