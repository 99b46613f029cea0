"""Holding out entries for cross-validation, and weighting slices, without copying the tensor."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._utils.types import Array, Modes, Shape

# The smallest modulus for the sums of labels. With fewer residue classes, the pattern of a fold
# would itself be a component that a fit could take on.
_MIN_CLASSES = 5


def along(values: Array, mode: int, modes: Modes) -> Array:
    """A vector reshaped to broadcast along `mode` of an array whose axes are `modes`."""
    return values.reshape([-1 if other == mode else 1 for other in modes])


class Folds(NamedTuple):
    """A division of the entries into folds, which takes no memory of the size of the tensor.

    Each index of each mode has a random integer label. The sum of an entry's labels, modulo a
    number of classes, gives its fold. The folds are thus shuffled diagonals, and each takes a
    nearly equal share of every fibre.
    """

    # The number of folds. Entries that are never held out get this number as their fold.
    number: int
    # For each mode, the label of each index.
    labels: Sequence[Array]
    # The fold for each sum of labels. The last item is `number`, and serves all larger sums too.
    by_sum: Array

    @classmethod
    def drawn(
        cls, shape: Shape, number: int, whole_modes: Modes, rng: np.random.Generator
    ) -> Folds:
        """`number` random folds. A fibre or slab that spans `whole_modes` lies in one fold."""
        classes_per_fold = -(-_MIN_CLASSES // number)
        n_classes = number * classes_per_fold
        order = len(shape)
        labels = []
        for mode, size in enumerate(shape):
            # Repeating the classes up to the mode's length makes them equally frequent.
            mode_labels = rng.permutation(np.resize(rng.permutation(n_classes), size))
            if mode in whole_modes:
                mode_labels = np.zeros_like(mode_labels)
            labels.append(mode_labels)
        classes = np.arange(order * n_classes) % n_classes
        by_sum = np.append(classes // classes_per_fold, number)
        # The narrowest type that holds any sum of labels keeps a block of such sums small.
        dtype = np.min_scalar_type(order * len(by_sum))
        return cls(number, [part.astype(dtype) for part in labels], by_sum.astype(dtype))

    def sparing(self, slices: Sequence[Array]) -> Folds:
        """These folds, except that the slices flagged in each mode are never held out."""
        labels = [part.copy() for part in self.labels]
        for part, flags in zip(labels, slices, strict=True):
            part[flags] = len(self.by_sum) - 1
        return self._replace(labels=labels)

    def of_block(self, ranges: Mapping[int, slice], modes: Modes) -> Array:
        """The fold of each entry of a block that spans `ranges` and has the axes `modes`."""
        sums = sum(along(self.labels[mode][ranges[mode]], mode, modes) for mode in modes)
        # Indexing converts to 64 bits in small pieces, where `take` would convert the whole.
        return self.by_sum[np.minimum(sums, len(self.by_sum) - 1)]

    def of_list(self, ranges: Mapping[int, slice], coordinates: Array) -> Array:
        """The fold of each entry of a list, whose coordinates count from the start of `ranges`."""
        sums = sum(self.labels[mode][ranges[mode]][row] for mode, row in enumerate(coordinates))
        return self.by_sum[np.minimum(sums, len(self.by_sum) - 1)]


class Part(NamedTuple):
    """The entries of one fold if `held_out`, and otherwise all the entries outside that fold."""

    folds: Folds
    fold: int
    held_out: bool

    def flags(self, numbers: Array) -> Array:
        """Which entries belong to this part, given the number of each one's fold."""
        return numbers == self.fold if self.held_out else numbers != self.fold


class SliceWeights(NamedTuple):
    """A weight for each slice along a mode, which multiplies the weights of the slice's entries."""

    mode: int
    values: Array
