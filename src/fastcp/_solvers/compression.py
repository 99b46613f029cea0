"""Tucker compression: a small tensor on which a CP model has nearly the same loss.

For factors inside the subspaces, ‖Y − Ŷ‖² is the error on the core plus a constant, the
energy that the core leaves out.
"""

from __future__ import annotations

import math

import numpy as np

from .._algebra import inner
from .._types import Array, RowList, Shape
from .problem import Problem
from .subspaces import OVERSAMPLING

# A sweep over a core of this many entries costs little more than its calls into NumPy.
_CHEAP_CORE = 2**15
_LEAST_SHRINKAGE = 4
# A slice of the core goes if it holds less than this share of the energy left out anyway.
_NEGLIGIBLE_SLICE = 1e-3


def core_width(shape: Shape, rank: int) -> int:
    """Real data have structure beyond the rank, so the core is as wide as comes cheap."""
    most = min(_CHEAP_CORE, math.prod(shape) // 16)
    # The bases themselves must stay small beside the tensor.
    widest = min(3 * rank, max(math.prod(shape) // 40, 2**18) // sum(shape))
    widths = range(rank + OVERSAMPLING, widest + 1)
    return max((w for w in widths if _core_size(shape, w) <= most), default=rank + OVERSAMPLING)


def pays(shape: Shape, width: int) -> bool:
    """Whether the core is so much smaller that it saves time, and stays within the memory bound."""
    size, core = math.prod(shape), _core_size(shape, width)
    return core * (_LEAST_SHRINKAGE if core <= 4 * _CHEAP_CORE else 32) <= size


def _core_size(shape: Shape, width: int) -> int:
    return math.prod(min(size, width) for size in shape)


class Compression:
    """The problem on the core, and the way back from its factors."""

    def __init__(self, problem: Problem, bases: RowList) -> None:
        core = _trimmed(problem.data.core(bases), problem.rank)
        self.core, self.kept = core, min(inner(core, core), 1.0)
        self.bases = [basis[:width] for basis, width in zip(bases, core.shape, strict=True)]
        self.problem = problem._replace(
            data=problem.data.of_core(core),
            nonneg=(),
            ridge=problem.ridge * self.kept ** (1 / core.ndim - 1),
            offset=1 / self.kept - 1,
        )

    def expand(self, factors: RowList) -> RowList:
        scale = self.kept ** (0.5 / len(factors))
        return [scale * factor @ basis for factor, basis in zip(factors, self.bases, strict=True)]


def _trimmed(core: Array, rank: int) -> Array:
    energy = np.abs(core) ** 2
    negligible = _NEGLIGIBLE_SLICE * max(1 - energy.sum(), 1e-14)
    box = []
    for axis in range(core.ndim):
        slices = energy.sum(axis=tuple(other for other in range(core.ndim) if other != axis))
        box.append(slice(max(rank, 1 + np.flatnonzero(slices > negligible).max(initial=0))))
    return np.ascontiguousarray(core[tuple(box)])
