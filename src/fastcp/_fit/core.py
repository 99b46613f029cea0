"""Tucker compression: a small tensor on which a CP model has nearly the same loss.

For factors inside the subspaces, ‖Y − Ŷ‖² is the error on the core plus a constant, the
energy that the core leaves out.
"""

from __future__ import annotations

import math

import numpy as np

from .._gradients.compressed import CompressedData
from .._gradients.dense_data import DenseData
from .._starts.subspaces import OVERSAMPLING
from .._steps.problem import Problem
from .._utils.algebra import inner
from .._utils.types import Array, Bases, RowList, Shape
from .tuning import tuning


def core_width(shape: Shape, rank: int) -> int:
    """The number of basis vectors that the core keeps in each mode.

    Real data have structure beyond the rank R, so the core is as wide as is cheap: 2R to 3R, and
    more for a very large tensor.
    """
    size = math.prod(shape)
    # Up to 3R directions are kept while the core stays a small part of the tensor.
    small_part = max(size // 16, 2**12)
    widest = _widest_within(shape, range(2 * rank + 1, 3 * rank + 1), small_part) or 2 * rank
    # The better the core of a large tensor, the fewer sweeps of the tensor itself are left.
    widest = max(widest, round((size / 256) ** (1 / len(shape))))
    # The bases themselves must stay small beside the tensor.
    widest = min(widest, max(size // 40, 2**18) // sum(shape))

    narrowest = rank + OVERSAMPLING
    max_size = min(tuning().cheap_core_size, size // tuning().min_compression)
    return _widest_within(shape, range(narrowest, widest + 1), max_size) or narrowest


def masked_core_width(shape: Shape, rank: int, mask: Array) -> int:
    """`core_width` for a core that keeps a mask.

    The modes along which the mask varies keep their length, so the others must be narrower.
    """
    widest = core_width(shape, rank)
    max_size = tuning().cheap_core_size // 2
    narrowest = min(max(2 * rank, rank + OVERSAMPLING), widest)
    return _widest_within(shape, range(2 * rank, widest + 1), max_size, mask) or narrowest


def _widest_within(
    shape: Shape, widths: range, max_size: int, mask: Array | None = None
) -> int | None:
    """The largest of the `widths` whose core has at most `max_size` entries, or None."""
    small_enough = [width for width in widths if _core_size(shape, width, mask) <= max_size]
    return max(small_enough, default=None)


def is_worth_compressing(shape: Shape, width: int) -> bool:
    """Whether the core is so much smaller that it saves time, and takes little memory."""
    size = math.prod(shape)
    core = _core_size(shape, width)
    ratio = tuning().min_compression
    if core > 2 * tuning().cheap_core_size:
        ratio *= 8
    return size > tuning().max_uncompressed_size and core * ratio <= size


def is_worth_masked_core(shape: Shape, rank: int, mask: Array) -> bool:
    """Whether a core that keeps this mask saves time.

    A small one does even if it is no smaller than the tensor, since its mask repeats along a mode.
    """
    core = _core_size(shape, masked_core_width(shape, rank, mask), mask)
    max_size = min(math.prod(shape) // tuning().min_compression, 2**25 // rank)
    return core <= max(2 * tuning().cheap_core_size, max_size)


def _core_size(shape: Shape, width: int, mask: Array | None = None) -> int:
    """The number of entries of a core. The modes along which a `mask` varies keep their length."""
    min_lengths = (1,) * len(shape) if mask is None else mask.shape
    n_entries = 1
    for length, min_length in zip(shape, min_lengths, strict=True):
        n_entries *= max(min(length, width), min_length)
    return n_entries


class Core:
    """The Tucker core of some `data`, with the conversions between their factors and the core's.

    The `data` are those of the `problem`, perhaps with missing entries imputed. Each of the `bases`
    has the orthonormal basis vectors of one mode as its rows. If a `mask` is given, only the modes
    in which it has length 1 are compressed, and the core has that mask.

    The factors of the compressed problem are *short*, which is in the coordinates of the bases,
    unless there are constraints on their entries. Then they keep their full length.
    """

    def __init__(
        self, problem: Problem, data: DenseData, bases: RowList, mask: Array | None = None
    ) -> None:
        used: Bases = [
            basis if mask is None or mask.shape[mode] == 1 else None
            for mode, basis in enumerate(bases)
        ]
        values = data.tucker_core(used)
        # The sum of squares of the data, which have norm 1.
        energy = 1.0
        if mask is not None:
            # The values that were imputed in the masked entries of the core are not data, so their
            # squares are subtracted.
            energy -= inner(values, values)
            values = values * mask
            energy += inner(values, values)
        self.values = _trimmed(values, used, energy, problem.rank)
        # The share of the data's sum of squares that the core holds.
        self.kept = min(inner(self.values, self.values) / energy, 1.0)
        self._bases = [
            None if basis is None else basis[:width]
            for basis, width in zip(used, self.values.shape, strict=True)
        ]
        # The norm of the core, where that of the problem's data is 1.
        self._norm = math.sqrt(self.kept * energy)
        self._norm *= math.exp(data.log_norm - problem.entry_data.log_norm)
        self._has_short_factors = not problem.constraints.is_entrywise
        compressed = data.compressed(self.values, mask)
        self._data: DenseData | CompressedData = compressed
        if not self._has_short_factors:
            self._data = CompressedData(compressed, self._bases)

    @property
    def has_holes(self) -> bool:
        return self._data.masked

    def problem_for(self, problem: Problem) -> Problem:
        """The compressed form of a problem, whose objective is on the scale of the full one."""
        constraints = problem.constraints.for_norm(self._norm)
        return problem._replace(data=self._data, constraints=constraints, offset=1 / self.kept - 1)

    def from_coordinates(self, factors: RowList) -> RowList:
        """Factors of the core's `values` as factors of the compressed problem."""
        return factors if self._has_short_factors else self._to_full_length(factors)

    def restrict(self, factors: RowList) -> RowList:
        """Factors of the full problem as factors of the compressed one."""
        scale = self._norm ** (-1 / len(factors))
        restricted = [scale * factor for factor in factors]
        for mode, basis in enumerate(self._bases):
            if self._has_short_factors and basis is not None:
                restricted[mode] = restricted[mode] @ basis.conj().T
        return restricted

    def expand(self, factors: RowList) -> RowList:
        """Factors of the compressed problem as factors of the full one."""
        if self._has_short_factors:
            factors = self._to_full_length(factors)
        scale = self._norm ** (1 / len(factors))
        return [scale * factor for factor in factors]

    def _to_full_length(self, factors: RowList) -> RowList:
        pairs = zip(factors, self._bases, strict=True)
        return [factor if basis is None else factor @ basis for factor, basis in pairs]


def _trimmed(core: Array, bases: Bases, total_energy: float, rank: int) -> Array:
    """The core without those trailing slices whose energy is negligible.

    Energy is the sum of squares, and is negligible below a thousandth of what the compression has
    discarded. Every compressed mode keeps at least `rank` slices.
    """
    energy = np.abs(core) ** 2
    negligible = 1e-3 * max(total_energy - energy.sum(), 1e-14)
    box = [slice(None)] * core.ndim
    for axis, basis in enumerate(bases):
        if basis is not None:
            other_axes = tuple(other for other in range(core.ndim) if other != axis)
            slice_energies = energy.sum(axis=other_axes)
            last = np.flatnonzero(slice_energies > negligible).max(initial=0)
            box[axis] = slice(max(rank, last + 1))
    return np.ascontiguousarray(core[tuple(box)])
