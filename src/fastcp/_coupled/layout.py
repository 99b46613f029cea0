"""Which factors a coupled model has, and which of them each block uses."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from .._utils.types import Array, Modes, Shape


class Layout:
    """The list of factors that a fit iterates on: one for each mode, and then the weight factors.

    Each block has R weights of its own, which one factor absorbs: the block's "carrier". That is a
    private mode of the block, if it has any, so a single tensor has exactly the factors of `cp`.
    Otherwise it is an extra weight factor, R × 1. The blocks "ijk" and "ij", for example, have the
    factors i, j, k and w, and the carriers k and w.

    `block_modes` has for each block the mode of each axis, and `nonneg` the non-negative modes.
    """

    def __init__(self, block_modes: Sequence[Modes], nonneg: Collection[int] = ()) -> None:
        self.block_modes = list(block_modes)
        self.n_modes = 1 + max(max(modes) for modes in block_modes)
        # The non-negative factors. A weight factor is one if all the modes of its block are.
        self.nonneg = sorted(nonneg)
        # For each block, the indices of its factors: those of its axes, then any weight factor.
        self.block_factors: list[Modes] = []
        # For each block, the index of the factor that absorbs its weights.
        self.carriers: list[int] = []
        # The modes that some block has on more than one axis.
        self.repeated_modes: set[int] = set()
        self.n_factors = self.n_modes
        for modes in block_modes:
            self.repeated_modes.update(mode for mode in modes if modes.count(mode) > 1)
            private = [mode for mode in modes if self.is_private(mode)]
            if private:
                # An unconstrained carrier is preferred, since it can absorb negative weights.
                unconstrained = [mode for mode in private if mode not in nonneg]
                self.carriers.append((unconstrained or private)[-1])
                self.block_factors.append(modes)
            else:
                weight_factor = self.n_factors
                self.n_factors += 1
                if all(mode in nonneg for mode in modes):
                    self.nonneg.append(weight_factor)
                self.carriers.append(weight_factor)
                self.block_factors.append((*modes, weight_factor))
        self.n_weight_factors = self.n_factors - self.n_modes

    def factor_lengths(self, mode_lengths: Shape) -> Shape:
        """Return the length of every factor, given those of the modes."""
        return (*mode_lengths, *[1] * self.n_weight_factors)

    def is_private(self, mode: int) -> bool:
        """Whether a mode belongs to a single axis of a single block."""
        return sum(modes.count(mode) for modes in self.block_modes) == 1

    def is_in_all_blocks(self, factor: int) -> bool:
        """Whether every block uses this factor."""
        return all(factor in factors for factors in self.block_factors)

    def update_order(self) -> Modes:
        """Return the order of the factors in a sweep, from the least used to the most.

        The private factors are thus fitted first, so a start needs only good shared ones.
        """

        def n_uses(factor: int) -> int:
            return sum(factors.count(factor) for factors in self.block_factors)

        return tuple(sorted(range(self.n_factors), key=n_uses))

    def rescalings(self) -> Array:
        """Return a basis, factors × directions, of the scaling indeterminacy of a component.

        A direction is a change in the logarithms of the component's norms that leaves the model of
        every block unchanged. Each scales one factor, and its blocks' carriers make up for that.
        """
        non_carriers = [factor for factor in range(self.n_factors) if factor not in self.carriers]
        basis = np.eye(self.n_factors)[:, non_carriers]
        for carrier, factors in zip(self.carriers, self.block_factors, strict=True):
            basis[carrier] = [-factors.count(factor) for factor in non_carriers]
        return basis

    @property
    def is_rotation_free(self) -> bool:
        """Whether the components can be rotated freely, without changing any block's model.

        This rotational ambiguity arises if all blocks are matrices, and there is only one, or they
        form no cycle. As edges between their two modes, the connected blocks form no cycle just if
        there are more modes than blocks.
        """
        if any(len(modes) > 2 for modes in self.block_modes):
            return False
        n_blocks = len(self.block_modes)
        return n_blocks == 1 or self.n_modes > n_blocks
