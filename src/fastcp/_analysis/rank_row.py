"""The evidence on one rank."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from .._inputs.naming import Names
from .kinds import view_of
from .replication import REPLICATION_THRESHOLD


class _Fields(NamedTuple):
    rank: int
    # The result of the function that fits this kind of model.
    fit: Any
    core_consistency: float
    degenerate: bool
    # The fall in misfit from the rank before, over the fall that pure noise would give.
    gain_over_noise: float


class RankRow(_Fields):
    """The fit of one rank, and what speaks for or against it. It unpacks as its five fields."""

    # The median of `_by_split`, or NaN if no halves were fitted.
    replication: float = math.nan
    # The index of a sample that has a component to itself, if there is one.
    lone_sample: int | None = None
    # For each split of the samples, the lowest congruence of a component between the halves.
    _by_split: tuple[float, ...] = ()
    # The mode of the samples.
    _mode: int = 0
    # Whether the fit has a ridge that the user did not ask for.
    _has_added_ridge: bool = False
    # Whether a component lies in a region that was measured in no sample.
    _has_unmeasured_component: bool = False

    def _replace(self, /, **changes: Any) -> Self:  # type: ignore[override]
        """A copy with other fields. That of a plain named tuple would drop the attributes above."""
        row = super()._replace(**changes)
        vars(row).update(vars(self))
        return row

    # This is what `copy.replace` calls.
    __replace__ = _replace

    @property
    def lone_name(self) -> str:
        """The lone sample by its label, and by its index too, since a label may look like one."""
        if self.lone_sample is None:
            return ""
        names = Names(view_of(self.fit).loadings._labels)
        name = names.items("sample", self._mode, [self.lone_sample])
        return f"{name} (index {self.lone_sample})" if names.has_labels(self._mode) else name

    @property
    def is_sound(self) -> bool:
        """Whether the fit is not degenerate, and no component describes just one sample."""
        return not self.degenerate and self.lone_sample is None

    @property
    def is_validated(self) -> bool:
        """Whether the components stand clear of the noise, and replicate in most splits."""
        return (
            self.is_sound
            and self.gain_over_noise >= 1
            and self.replication >= REPLICATION_THRESHOLD
        )

    @property
    def n_failed_splits(self) -> int:
        """The number of splits in which some component does not replicate."""
        return sum(value < REPLICATION_THRESHOLD for value in self._by_split)

    @property
    def shown_consistency(self) -> float:
        """The core consistency, or NaN where it says nothing.

        The core is always consistent at rank 1 and for a matrix, and never if the rank exceeds the
        size of a mode.
        """
        view = view_of(self.fit)
        has_meaning = view.has_unique_components and 1 < self.rank <= min(view.shape)
        return self.core_consistency if has_meaning else math.nan

    @property
    def shown_agreement(self) -> float:
        """The share of starts that agree. NaN for one start, or if components are not unique."""
        is_unique = view_of(self.fit).has_unique_components or self.rank == 1
        if self.fit.n_starts == 1 or not is_unique:
            return math.nan
        return float(self.fit.n_agreeing / self.fit.n_starts)


def last_above_noise(rows: Sequence[RankRow]) -> int:
    """The highest rank whose gain exceeds that on pure noise, or 0 if there is none."""
    return max((row.rank for row in rows if row.gain_over_noise >= 1), default=0)
