"""Two ways to improve a factor A, given its normal equations Γ A = G."""

import math
from collections.abc import Callable
from typing import TypeAlias

from array_api_compat import array_namespace, device

from ._algebra import nonzero
from ._algorithm import Array
from ._libraries import solve

# From Γ, G and the present factor to the next factor.
Update: TypeAlias = Callable[[Array, Array, Array], Array]


def least_squares(gamma: Array, G: Array, factor: Array) -> Array:
    """The update of ALS (2.14), which does not depend on the present factor.

    Raising the diagonal of Γ just above its rounding errors stands in for the pseudo-inverse. So
    a singular Γ needs no test, and cannot stop the other tensors of a batch.
    """
    xp = array_namespace(gamma)
    rank = gamma.shape[-1]
    limits = xp.finfo(gamma.dtype)
    relative_shift = 4 * math.sqrt(rank) * float(limits.eps)
    # A component of zero has 0 on the diagonal, which no relative shift raises.
    absolute_shift = math.sqrt(limits.smallest_normal)
    identity = xp.eye(rank, dtype=gamma.dtype, device=device(gamma))
    return solve(gamma + identity * (relative_shift * gamma + absolute_shift), G)


def multiplicative(gamma: Array, G: Array, factor: Array) -> Array:
    """The update (2.18) for non-negative factors.

    The floor lets an entry grow again, which a zero never would. It also serves where negative
    data make G negative: the floor is then the best value, so the loss still cannot rise.
    """
    xp = array_namespace(gamma)
    floor = float(xp.finfo(gamma.dtype).eps)
    updated = factor * G / nonzero(gamma @ factor)
    return xp.where(updated < floor, floor, updated)
