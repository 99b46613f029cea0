"""The modes and slices of a tensor, as messages name them: by their labels if they have any."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from .._utils.types import Array
from .._utils.validate import format_first
from .export import label_text
from .labels import Labels, default_name
from .operands import Inputs

Indices = Sequence[int] | Array

_MAX_LISTED = 5


class Names(NamedTuple):
    """Turns indices of the data that are being fitted into words that the user can look up."""

    # The labels of all the data, as the user gave them.
    labels: Labels | None = None
    # If only a part is fitted: the mode that was divided, and the user's index of each slice.
    divided_mode: int | None = None
    positions: Sequence[int] = ()
    # Whether every slice of that part has been in an earlier fit.
    is_repeat: bool = False

    def of_part(self, mode: int, indices: Array, is_repeat: bool = False) -> Names:
        """The names for a fit of only the slices at these `indices` of a mode."""
        return Names(self.labels, mode, indices.tolist(), is_repeat)

    def was_already_reported(self, mode: int) -> bool:
        """Whether an earlier fit has already warned of what single slices of this mode lack."""
        return self.is_repeat and mode == self.divided_mode

    def mode(self, mode: int) -> str:
        """A mode in words, such as "emission", or "mode 1"."""
        return self._given_name(mode) or f"mode {mode}"

    def slices(self, mode: int, indices: Indices) -> str:
        """Some slices in words, such as "emission 300, 305", or "mode 1 at index 0, 1"."""
        if self.has_labels(mode):
            return self._labelled(mode, indices)
        return f"{self.mode(mode)} at index {self.listed(mode, indices)}"

    def indices(self, mode: int, indices: Indices) -> str:
        """Some indices in words, such as "emission 300, 305", or "index 0, 1 of mode 1"."""
        if self.has_labels(mode):
            return self._labelled(mode, indices)
        return f"index {self.listed(mode, indices)} of {self.mode(mode)}"

    def items(self, noun: str, mode: int, indices: Indices) -> str:
        """Some slices as "site A, B", or as "sample 0, 1" with the `noun` for an unnamed mode."""
        return f"{self._given_name(mode) or noun} {self.listed(mode, indices)}"

    def listed(self, mode: int, indices: Indices) -> str:
        """The first few labels, or the user's indices if there are no labels."""
        positions = [int(index) for index in indices]
        if mode == self.divided_mode:
            positions = [self.positions[index] for index in positions]
        texts: list[object] = list(positions)
        if self.labels is not None and self.has_labels(mode):
            texts[:_MAX_LISTED] = [
                label_text(self.labels, mode, position) for position in positions[:_MAX_LISTED]
            ]
        return format_first(texts, _MAX_LISTED)

    def has_labels(self, mode: int) -> bool:
        return self.labels is not None and self.labels._own(mode) is not None

    def _given_name(self, mode: int) -> str | None:
        """The name that the user has given to a mode, or None."""
        if self.labels is None:
            return None
        name = self.labels.names[mode]
        return None if name == default_name(mode) else name

    def _labelled(self, mode: int, indices: Indices) -> str:
        name = self._given_name(mode) or f"mode {mode} at"
        return f"{name} {self.listed(mode, indices)}"


UNLABELLED = Names()


class Part(Inputs):
    """Some slices of the user's data, with the `names` that lead back to the whole."""

    names: Names
