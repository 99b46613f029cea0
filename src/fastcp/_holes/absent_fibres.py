"""Holes that a core must keep, since no fill can be trusted there.

A hole is filled from its neighbours in every mode. Where whole fibres are absent, as in a band of
scatter, the fill stays that of a rough fit, and would favour that fit's minimum. But such holes
repeat along the fibres, so that mode can be compressed with the holes left in place.
"""

from __future__ import annotations

from typing import Any, NamedTuple, cast

import numpy as np

from .._gradients.data import Compressible, Data
from .._utils.types import Array

# So few holes sway no search, whatever they are filled with.
FEW_HOLES = 0.05


class AbsentFibres(NamedTuple):
    # False in the fibres, with the length 1 in the modes along which they run.
    mask: Array
    # The share of the entries that are holes outside them, and outside empty slices.
    scattered: float
    # Whether those other holes could be filled, since they do not form many fibres themselves.
    is_rest_fillable: bool


def absent_fibres(data: Data) -> AbsentFibres | None:
    """Those of the mode that has the most, if they are more than a few."""
    if not (data.masked and data.can_compress and 1 - data.observed_share > FEW_HOLES):
        return None
    if not cast(Compressible, data).can_fill:
        return None
    mask, modes = cast(Compressible, data).mask(), range(len(data.shape))
    present: list[Any] = [mask.any(mode, keepdims=True) for mode in modes]
    first = min(modes, key=lambda mode: np.count_nonzero(present[mode]) / present[mode].size)
    if (small := present[first]).mean() >= 1 - FEW_HOLES or not _varies(small):
        return None
    slices = (data.counts[first] > 0).reshape([-1 if mode == first else 1 for mode in modes])
    scattered = int(small.sum()) * int(slices.sum()) - int(data.counts[first].sum())
    others = (small.any(m, keepdims=True) & slices & ~present[m] for m in modes if m != first)
    is_rest_fillable = all(flags.mean() <= FEW_HOLES for flags in others)
    for mode in modes:
        merged = small.any(mode, keepdims=True)
        if _varies(merged) and (merged == small).all():
            small = merged
    return AbsentFibres(small, scattered / data.size, is_rest_fillable)


def _varies(mask: Array) -> bool:
    """Holes that differ along one mode alone are empty slices, which need no fill."""
    return sum(size > 1 for size in mask.shape) > 1
