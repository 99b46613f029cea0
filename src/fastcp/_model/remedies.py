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
    # False if the fit is already non-negative, or cannot be.
    may_bound: bool = False

    @classmethod
    def of(cls, fit: CPResult) -> Remedies:
        groups = (fit.constraints or {}).values()
        is_bounded = any(item.nonneg for group in groups for item in group)
        return cls(fit.rank, bool(fit.ridge), not (is_bounded or np.iscomplexobj(fit.factors[0])))

    def in_words(self, with_ridge: bool = True) -> str:
        """Such as "a ridge, nonneg or a lower rank"."""
        remedies = []
        if with_ridge:
            remedies.append("a larger ridge" if self.has_ridge else "a ridge")
        if self.may_bound:
            remedies.append("nonneg")
        if self.rank > 1:
            remedies.append("a lower rank")
        return in_words(remedies or ["other starts"], "or")
