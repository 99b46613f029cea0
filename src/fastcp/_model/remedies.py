"""What a user can still try against a fit whose components have no meaning."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._utils.algebra import balanced_rows, outer_sum
from .._utils.printing import in_words
from .model import CPModel
from .result import CPResult

# `nonneg` is not advised if this share of the fitted sum of squares is in negative values. Centred
# data have about half there, and a non-negative model could not fit that part.
_MAX_NEGATIVE_SHARE = 0.1
# The share is estimated on a regular grid of about this many entries.
_N_SAMPLED_ENTRIES = 2**16


class Remedies(NamedTuple):
    """The state of a fit, as far as it decides which remedies are not yet in use."""

    rank: int
    has_ridge: bool
    # Whether `nonneg` can be advised: not if it is in use, or if it does not suit the data.
    may_use_nonneg: bool = False

    @classmethod
    def of(cls, fit: CPResult, tensors: Iterable[CPModel] | None = None) -> Remedies:
        """The remedies for a fit. `tensors` are the models of its data, if it is not one itself."""
        groups = (fit.constraints or {}).values()
        is_nonneg = any(item.nonneg for group in groups for item in group)
        may_use_nonneg = not is_nonneg and all(map(suits_nonneg, tensors or [fit]))
        return cls(fit.rank, has_ridge=bool(fit.ridge), may_use_nonneg=may_use_nonneg)

    def in_words(self, with_ridge: bool = True) -> str:
        """The remedies as a phrase for a message, such as "a ridge, nonneg or a lower rank"."""
        remedies = []
        if with_ridge:
            remedies.append("a larger ridge" if self.has_ridge else "a ridge")
        if self.may_use_nonneg:
            remedies.append("nonneg")
        if self.rank > 1:
            remedies.append("a lower rank")
        return in_words(remedies or ["other starts"], "or")


def suits_nonneg(model: CPModel) -> bool:
    """Whether the fitted values are real and almost all positive, as a non-negative model's are."""
    if np.iscomplexobj(model.factors[0]):
        return False
    max_length = max(int(_N_SAMPLED_ENTRIES ** (1 / len(model.shape))), 1)
    factors = [factor[:: math.ceil(len(factor) / max_length)] for factor in model.factors]
    values = outer_sum(balanced_rows(model.weights, factors, np.dtype(float)))
    # In the units of the data, the squares could overflow or underflow.
    values = values / (np.abs(values).max() or 1.0)
    return bool(np.sum(values[values < 0] ** 2) <= _MAX_NEGATIVE_SHARE * np.sum(values**2))
