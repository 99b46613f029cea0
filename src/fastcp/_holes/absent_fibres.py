"""Finds wholly missing fibres, which must stay missing when data are compressed for the search.

The search among starts runs on a Tucker core of the data. To make that core, holes are imputed from
a rough low-rank fit. Where whole fibres are absent, as in a band of Rayleigh scatter, no data
correct the imputed values, and they would bias the search towards that rough fit. But the mask of
such holes is constant along the fibres, so their mode can be compressed while the mask is kept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._gradients.dense_data import DenseData
from .._utils.types import Array

# Up to this fraction of the entries may be imputed without biasing the search among starts.
FEW_HOLES = 0.05


class AbsentFibres(NamedTuple):
    """The whole fibres that are missing along one mode, and what other holes there are."""

    # False in the absent fibres. It has length 1 in the modes along which they run.
    mask: Array
    # The fraction of all entries that are holes outside these fibres, and outside empty slices.
    scattered: float
    # Whether those other holes can be imputed, which needs that few of them form whole fibres.
    is_rest_fillable: bool


def absent_fibres(data: DenseData) -> AbsentFibres | None:
    """Return the absent fibres of the mode in which the largest fraction of fibres is absent.

    The result is None if that fraction is at most `FEW_HOLES`, or if the data are not held in a
    form that allows imputation. The fibres that lie in an empty slice count as absent too.
    """
    if 1 - data.observed_share <= FEW_HOLES or not data.can_fill:
        return None
    modes = range(len(data.shape))
    present_by_mode = [data.observed_fibres(mode) for mode in modes]
    fibre_mode = min(modes, key=lambda mode: present_by_mode[mode].mean())
    mask = present_by_mode[fibre_mode]
    if mask.mean() >= 1 - FEW_HOLES or not _has_two_long_modes(mask):
        return None

    slice_has_data = data.counts[fibre_mode] > 0
    n_in_present_fibres = int(mask.sum()) * int(slice_has_data.sum())
    n_observed = int(data.counts[fibre_mode].sum())
    scattered_fraction = (n_in_present_fibres - n_observed) / data.size

    slice_has_data = slice_has_data.reshape([-1 if mode == fibre_mode else 1 for mode in modes])
    is_rest_fillable = True
    for mode in modes:
        if mode == fibre_mode:
            continue
        # The absent fibres of this mode that neither the mask nor an empty slice accounts for.
        is_unexplained = mask.any(mode, keepdims=True) & slice_has_data & ~present_by_mode[mode]
        if is_unexplained.mean() > FEW_HOLES:
            is_rest_fillable = False
            break
    return AbsentFibres(collapse_constant_modes(mask), scattered_fraction, is_rest_fillable)


def collapse_constant_modes(mask: Array) -> Array:
    """Return the mask with length 1 in the modes along which it is constant.

    A mode is not collapsed if that would leave fewer than two modes that are longer than 1.
    """
    for mode in range(mask.ndim):
        collapsed = np.asarray(mask.any(mode, keepdims=True))
        if _has_two_long_modes(collapsed) and (collapsed == mask).all():
            mask = collapsed
    return mask


def _has_two_long_modes(mask: Array) -> bool:
    """Whether at least two modes of the mask are longer than 1, whatever its values are."""
    return sum(size > 1 for size in mask.shape) > 1
