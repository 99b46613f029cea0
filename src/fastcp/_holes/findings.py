"""What holes can leave undetermined, as values whose `describe` gives the text of the warning.

Indices are those of the data that were fitted. `Names` turns them into the user's labels.
"""

from __future__ import annotations

from typing import NamedTuple

from .._inputs.naming import Names
from .._utils.types import Array
from .._utils.validate import format_first


class SeparateGroups(NamedTuple):
    """The `indices` of `mode` share no observed index of `other_mode` with its other indices.

    The relative scale of the two groups' loadings is then not identifiable.
    """

    mode: int
    indices: Array
    other_mode: int

    def describe(self, names: Names) -> str:
        return (
            f"{names.indices(self.mode, self.indices)} and the other indices have no observed "
            f"index of {names.mode(self.other_mode)} in common, so the two groups' loadings "
            "cannot be compared: fit the groups separately"
        )


class UnlinkedGroups(NamedTuple):
    """Like `SeparateGroups`, but the two groups overlap where the `components` have no signal."""

    mode: int
    indices: Array
    other_mode: int
    components: list[int]

    def describe(self, names: Names) -> str:
        return (
            f"{names.indices(self.mode, self.indices)} and the other indices have in common only "
            f"indices of {names.mode(self.other_mode)} where component "
            f"{format_first(self.components, 5)} has no signal, so their loadings cannot be "
            "compared: fit the groups separately, or interpolate them onto one grid"
        )


class UndeterminedLoadings(NamedTuple):
    """Undetermined loadings: the slices at `indices` of `mode` miss the component's region."""

    component: int
    mode: int
    indices: Array
    # The other components that have undetermined loadings, in this mode or in another.
    other_components: list[int]

    def describe(self, names: Names) -> str:
        return (
            f"the loadings of component {self.component} at "
            f"{names.indices(self.mode, self.indices)} are undetermined, because the region in "
            "which that component has its signal was hardly measured in those slices"
            f"{likewise(self.other_components)}: ignore those loadings"
        )


class ThinSlices(NamedTuple):
    """The slices at `indices` of `mode` have some observed entries, but fewer than the rank."""

    mode: int
    indices: Array

    def describe(self, names: Names) -> str:
        return (
            f"there are fewer observed entries than the rank in "
            f"{names.slices(self.mode, self.indices)}, so the loadings there are undetermined: "
            'try ridge="auto", or leave those slices out'
        )


Undetermined = UnlinkedGroups | UndeterminedLoadings


def likewise(components: list[int]) -> str:
    """Return the remark that these components have the same fault, or "" if there are none."""
    if not components:
        return ""
    return f" (likewise component {format_first(components, 5)})"
