"""Tucker compression: a small tensor on which a CP model has nearly the same loss.

For factors inside the subspaces, ‖Y − Ŷ‖² is the error on the core plus a constant, the
energy that the core leaves out.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from .._gradients.compressed import CompressedData
from .._gradients.data import Compressible, Data
from .._starts.subspaces import OVERSAMPLING, Subspaces
from .._steps.problem import Problem
from .._utils.algebra import inner
from .._utils.types import Array, Bases, RowList, Shape
from .effort import SEARCHABLE

# A sweep over a core of this many entries costs little more than its calls into NumPy.
_CHEAP_CORE = 2**16
# A tensor of this size is searched as it is.
_SMALL_TENSOR = 2**13
_LEAST_SHRINKAGE = 4
# A slice of the core goes if it holds less than this share of the energy left out anyway.
_NEGLIGIBLE_SLICE = 1e-3


def core_width(shape: Shape, rank: int, mask: Array | None = None) -> int:
    """Real data have structure beyond the rank, so the core is as wide as comes cheap.

    One that keeps a `mask` is long in the other modes, so it is narrower.
    """
    if mask is not None:
        widths = range(2 * rank, (widest := core_width(shape, rank)) + 1)
        cheap = (w for w in widths if _core_size(shape, w, mask) <= _CHEAP_CORE // 2)
        return max(cheap, default=min(max(2 * rank, rank + OVERSAMPLING), widest))
    size = math.prod(shape)
    # The bases themselves must stay small beside the tensor.
    longest = max(size // 40, 2**18) // sum(shape)
    # The better the core of a large tensor, the fewer sweeps of the tensor itself are left.
    slight = max(size // 16, _SMALL_TENSOR // 2)
    roomy = 2 * rank + sum(_core_size(shape, 3 * rank - less) <= slight for less in range(rank))
    widest = min(longest, max(roomy, round((size / 256) ** (1 / len(shape)))))
    most = min(_CHEAP_CORE, size // _LEAST_SHRINKAGE)
    widths = range(rank + OVERSAMPLING, widest + 1)
    return max((w for w in widths if _core_size(shape, w) <= most), default=rank + OVERSAMPLING)


def worth_compressing(shape: Shape, width: int) -> bool:
    """Whether the core is so much smaller that it saves time, and stays within the memory bound."""
    size, core = math.prod(shape), _core_size(shape, width)
    shrinkage = _LEAST_SHRINKAGE if core <= 2 * _CHEAP_CORE else 32
    return size > _SMALL_TENSOR and core * shrinkage <= size


def worth_keeping(shape: Shape, rank: int, mask: Array) -> bool:
    """The same for a core with a mask. A small one also gains from the repeats of its holes."""
    core = _core_size(shape, core_width(shape, rank, mask), mask)
    most = min(math.prod(shape) // _LEAST_SHRINKAGE, SEARCHABLE // rank)
    return core <= max(2 * _CHEAP_CORE, most)


def _core_size(shape: Shape, width: int, mask: Array | None = None) -> int:
    kept = (1,) * len(shape) if mask is None else mask.shape
    return math.prod(max(min(size, width), n) for size, n in zip(shape, kept, strict=True))


class Compression:
    """The problem on compressed data, and the way back from its factors.

    Without constraints the factors are compressed too. With them the factors keep their length.
    Given a `mask` that repeats along its axes of length 1, only those modes are compressed, and
    the core has that mask.
    """

    def __init__(
        self, problem: Problem, subspaces: Subspaces, width: int, mask: Array | None = None
    ) -> None:
        data = cast(Compressible, subspaces.data)
        bases = [
            basis[:width] if mask is None or mask.shape[mode] == 1 else None
            for mode, basis in enumerate(subspaces.bases)
        ]
        core, total = data.tucker_core(bases), 1.0
        if mask is not None:
            # What was filled in where the core has holes is no part of the data.
            total -= inner(core, core)
            core = core * mask
            total += inner(core, core)
        core = _trimmed(core, bases, total, problem.rank)
        self.core, self.kept = core, min(inner(core, core) / total, 1.0)
        self.bases = [x if x is None else x[:n] for x, n in zip(bases, core.shape, strict=True)]
        # The norm of the compressed tensor, where that of the problem's data is 1.
        self._norm = (self.kept * total) ** 0.5 * math.exp(data.log_norm - problem.data.log_norm)
        self._short = not problem.constraints.is_entrywise
        compressed = data.compressed(core, mask)
        self.problem = problem._replace(
            # Only sweeps are run on a tensor in its bases.
            data=compressed if self._short else cast(Data, CompressedData(compressed, self.bases)),
            constraints=problem.constraints.for_norm(self._norm),
            offset=1 / self.kept - 1,
        )

    def lengthen(self, factors: RowList) -> RowList:
        """Factors of the core as factors of `problem`."""
        return factors if self._short else self._through_bases(factors)

    def shorten(self, factors: RowList) -> RowList:
        """Factors of the full tensor as factors of `problem`."""
        pairs = zip(factors, self.bases, strict=True)
        return [x if basis is None or not self._short else x @ basis.conj().T for x, basis in pairs]

    def expand(self, factors: RowList) -> RowList:
        """Factors of `problem` as factors of the full one."""
        scale = self._norm ** (1 / len(factors))
        return [scale * x for x in (self._through_bases(factors) if self._short else factors)]

    def _through_bases(self, factors: RowList) -> RowList:
        pairs = zip(factors, self.bases, strict=True)
        return [x if basis is None else x @ basis for x, basis in pairs]


def _trimmed(core: Array, bases: Bases, total: float, rank: int) -> Array:
    energy = np.abs(core) ** 2
    negligible = _NEGLIGIBLE_SLICE * max(total - energy.sum(), 1e-14)
    box = [slice(None)] * core.ndim
    for axis in (axis for axis, basis in enumerate(bases) if basis is not None):
        slices = energy.sum(axis=tuple(other for other in range(core.ndim) if other != axis))
        box[axis] = slice(max(rank, 1 + np.flatnonzero(slices > negligible).max(initial=0)))
    return np.ascontiguousarray(core[tuple(box)])
