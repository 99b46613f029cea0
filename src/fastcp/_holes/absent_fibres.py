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

# If at most this share of the entries are holes, the values imputed there do not sway a search.
FEW_HOLES = 0.05


class AbsentFibres(NamedTuple):
    """The whole fibres that are missing along one mode, and what other holes there are."""

    # False in the absent fibres. It has length 1 in the modes along which they run.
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

    # The scattered holes are the entries of the present fibres, less those that are observed.
    has_data = data.counts[along] > 0
    n_scattered = int(mask.sum()) * int(has_data.sum()) - int(data.counts[along].sum())
    has_data = has_data.reshape([-1 if mode == along else 1 for mode in modes])
    # For each other mode, its absent fibres that neither the mask nor an empty slice explains.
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
    """Whether two or more modes are longer than 1. Otherwise the holes are just empty slices."""
    return sum(size > 1 for size in mask.shape) > 1
