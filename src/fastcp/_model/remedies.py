"""What a user can still try against a fit whose components have no meaning."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.printing import in_words
from .result import CPResult


class Remedies(NamedTuple):
    """The state of a fit, as far as it decides which remedies are not yet in use."""

    rank: int
    has_ridge: bool
    # Whether `nonneg` can be advised: not if a mode is already non-negative, or the fit is complex.
    may_bound: bool = False

    @classmethod
    def of(cls, fit: CPResult) -> Remedies:
        groups = (fit.constraints or {}).values()
        is_nonneg = any(item.nonneg for group in groups for item in group)
        is_complex = np.iscomplexobj(fit.factors[0])
        return cls(fit.rank, has_ridge=bool(fit.ridge), may_bound=not (is_nonneg or is_complex))

    def in_words(self, with_ridge: bool = True) -> str:
        """The remedies as a phrase for a message, such as "a ridge, nonneg or a lower rank"."""
        remedies = []
        if with_ridge:
            remedies.append("a larger ridge" if self.has_ridge else "a ridge")
        if self.may_bound:
            remedies.append("nonneg")
        if self.rank > 1:
            remedies.append("a lower rank")
        return in_words(remedies or ["other starts"], "or")
