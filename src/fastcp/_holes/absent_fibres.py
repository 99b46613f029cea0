"""Holes that a core must keep, since no imputed value can be trusted there.

A hole is imputed from its neighbours in every mode. Where whole fibres are absent, as in a band of
scatter, the imputed values stay those of a rough fit, and would favour that fit's minimum. But such
holes repeat along the fibres, so that mode can be compressed with the holes left in place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._gradients.dense_data import DenseData
from .._utils.types import Array

# Up to this share of holes sways no search, whatever is imputed there.
FEW_HOLES = 0.05


class AbsentFibres(NamedTuple):
    # False in the fibres, with the length 1 in the modes along which they run.
    mask: Array
    # The share of the entries that are holes outside the fibres, and outside empty slices.
    scattered: float
    # Whether those other holes can be imputed, since they do not form many fibres themselves.
    is_rest_fillable: bool


def absent_fibres(data: DenseData) -> AbsentFibres | None:
    """The absent fibres of the mode that has the most, if they are more than a few."""
    if 1 - data.observed_share <= FEW_HOLES or not data.can_fill:
        return None
    modes = range(len(data.shape))
    observed = [data.observed_fibres(mode) for mode in modes]
    along = min(modes, key=lambda mode: observed[mode].mean())
    mask = observed[along]
    if mask.mean() >= 1 - FEW_HOLES or not varies_in_two_modes(mask):
        return None

    has_data = data.counts[along] > 0
    n_scattered = int(mask.sum()) * int(has_data.sum()) - int(data.counts[along].sum())
    has_data = has_data.reshape([-1 if mode == along else 1 for mode in modes])
    other_fibres = (
        mask.any(mode, keepdims=True) & has_data & ~observed[mode]
        for mode in modes
        if mode != along
    )
    is_rest_fillable = all(flags.mean() <= FEW_HOLES for flags in other_fibres)
    return AbsentFibres(without_repeats(mask), n_scattered / data.size, is_rest_fillable)


def without_repeats(mask: Array) -> Array:
    """The mask with length 1 in the modes along which it repeats, while two modes are left."""
    for mode in range(mask.ndim):
        merged = np.asarray(mask.any(mode, keepdims=True))
        if varies_in_two_modes(merged) and (merged == mask).all():
            mask = merged
    return mask


def varies_in_two_modes(mask: Array) -> bool:
    """Holes that vary along one mode alone are merely empty slices."""
    return sum(size > 1 for size in mask.shape) > 1
