"""Which factors a coupled model has, and which of them each block uses."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from .._utils.types import Array, Modes


class Layout:
    """The factors of the named modes, followed by one of length 1 for each block that needs it.

    A block's weights are absorbed by its carrier: a mode that occurs nowhere else. A block without
    such a mode gets a factor of weights. So a single tensor has exactly the factors of `cp`.

    `modes` has for each block the number of the name of each axis. The names in `nonneg` are
    bounded at zero.
    """

    def __init__(self, modes: Sequence[Modes], nonneg: Collection[int] = ()) -> None:
        self.modes = list(modes)
        self.n_names = 1 + max(map(max, modes))
        self.nonneg = sorted(nonneg)
        # For each block: all its factors, with the axes first, and the carrier of its weights.
        self.factors: list[Modes] = []
        self.carriers: list[int] = []
        n_factors = self.n_names
        for own in modes:
            private = [name for name in own if self.is_private(name)]
            if private:
                unbounded = [name for name in private if name not in nonneg]
                self.carriers.append((unbounded or private)[-1])
                self.factors.append(own)
                continue
            if all(name in nonneg for name in own):
                self.nonneg.append(n_factors)
            self.carriers.append(n_factors)
            self.factors.append((*own, n_factors))
            n_factors += 1
        self.n_factors = n_factors
        self.repeated = {name for own in modes for name in own if own.count(name) > 1}

    def is_private(self, name: int) -> bool:
        """Whether a name belongs to a single axis of a single block."""
        return sum(own.count(name) for own in self.modes) == 1

    def blocks_with(self, factor: int) -> list[int]:
        return [block for block, own in enumerate(self.factors) if factor in own]

    def update_order(self) -> Modes:
        """Private factors first, so that a start needs only good shared ones."""
        n_uses = [sum(own.count(x) for own in self.factors) for x in range(self.n_factors)]
        return tuple(sorted(range(self.n_factors), key=n_uses.__getitem__))

    def rescalings(self) -> Array:
        """A basis, factors × directions, of the changes of log scale that leave every block alone.

        Each direction scales one factor, and the carriers of its blocks make up for it.
        """
        others = [factor for factor in range(self.n_factors) if factor not in self.carriers]
        basis = np.eye(self.n_factors)[:, others]
        for carrier, own in zip(self.carriers, self.factors, strict=True):
            basis[carrier] = [-own.count(factor) for factor in others]
        return basis

    @property
    def is_rotation_free(self) -> bool:
        """Whether the blocks are matrices that any mixture of the components fits as well."""
        if any(len(own) > 2 for own in self.modes):
            return False
        return len(self.modes) == 1 or self.n_names > len(self.modes)
