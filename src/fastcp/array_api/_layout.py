"""Algorithm 2 for a tensor in Fortran order, which a reshape in C order would copy.

Such a tensor, with its modes reversed, is a tensor in C order. The algorithm runs on that view,
with the list of factors reversed too.
"""

import math
from collections.abc import Sequence

from array_api_compat import array_namespace

from . import _algorithm
from ._algorithm import Array, Products
from ._libraries import is_contiguous


def all_modes(Y: Array, A: Sequence[Array]) -> Products:
    """`_algorithm.all_modes` for a tensor in either order."""
    if not is_fortran(Y, len(A)):
        yield from _algorithm.all_modes(Y, A)
        return
    last = len(A) - 1
    for n, G in _algorithm.all_modes(reversed_modes(Y, len(A)), A[::-1]):
        yield last - n, G


def sweep(Y: Array, A: Sequence[Array]) -> Products:
    """`_algorithm.sweep` for a tensor in either order. The modes come as 0, 1, …, N − 1."""
    if not is_fortran(Y, len(A)):
        yield from _algorithm.sweep(Y, A)
        return
    last = len(A) - 1
    reversed_factors = list(reversed(A))
    for n, G in _algorithm.backward_sweep(reversed_modes(Y, len(A)), reversed_factors):
        yield last - n, G
        reversed_factors[n] = A[last - n]


def flattened(stack: Array) -> Array:
    """Each of B tensors as a matrix, for sums in which the places of the entries do not matter."""
    order = stack.ndim - 1
    if is_fortran(stack, order):
        stack = reversed_modes(stack, order)
    return array_namespace(stack).reshape(stack, (stack.shape[0], -1, stack.shape[-1]))


def is_fortran(Y: Array, order: int) -> bool:
    """Whether Y is one tensor with `order` modes, which is in Fortran order and not in C order."""
    if math.prod(Y.shape[:-order]) > 1 or is_contiguous(Y):
        return False
    return is_contiguous(reversed_modes(Y, order))


def reversed_modes(Y: Array, order: int) -> Array:
    """A view of Y with its last `order` axes in reverse."""
    axes = list(range(Y.ndim))
    axes[-order:] = reversed(axes[-order:])
    return array_namespace(Y).permute_dims(Y, tuple(axes))
