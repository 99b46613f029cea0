"""The Gram matrices of the observed entries, at a cost that follows the pattern of the holes.

With missing data, index i of a mode has its own Γ: the Gram matrix of the other modes' Khatri-Rao
product over the entries that slice i observes. A mask in memory is analysed once, and gets the
cheapest of these ways to compute them:

- `_Repeated`: modes along which the mask does not change enter as their plain Gram matrices.
- `_Listed`: the terms of a few holes are subtracted from such a result, or a few observed
  entries are summed.
- `_Packed` and `_Dense`: the whole mask is contracted.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._kernels import grams
from .._kernels.choice import uses_compiled
from .._storage.memory import MemoryTensor
from .._storage.passes import memory_order
from .._storage.reading import Reading
from .._storage.tensor import Tensor
from .._utils.algebra import double_type, hadamard, pair_products, unpack_pairs
from .._utils.memo import Memo
from .._utils.types import Array, Modes, Rows
from .sweep import Sweep

# The unit of cost is the work for one entry when a whole mask is contracted.
# The cost of one listed entry, by whether the compiled kernel is in use.
_LISTED_COST = {False: 22, True: 11}
# The cost of one more step that is called from Python.
_STEP_COST = 2**14
# With fewer holes than this share, looking for repeats would take longer than it could save.
_FEW_HOLES = 0.002


class Pattern(ABC):
    """The mask of a tensor, in a form that gives the Gram matrices of its observed entries."""

    # The cost of one call of `grams`, for each pair of components.
    cost: float

    @abstractmethod
    def grams(self, mode: int, first: Rows, second: Rows) -> Array:
        """Γ for each index of `mode`, S × R × R × I, or S × R × R if one Γ serves all indices.

        `first` and `second` are lists of factors, S × R × I. Entry (r, q) of Γ sums, over a slice's
        observed entries, the product over the other modes of conj(first[r]) · second[q]. Pass one
        list twice for the Gram matrices of a model. Results are cached, so neither they nor the
        factors may be changed in place.
        """


class _Context(NamedTuple):
    """The kernel, the working type and the bytes of workspace that a pattern may use."""

    policy: str
    dtype: np.dtype[Any]
    compiled: bool
    workspace: int


def _context(reading: Reading, workspace: int) -> _Context:
    compiled = uses_compiled(reading.policy, reading.dtype)
    return _Context(reading.policy, double_type(reading.dtype), compiled, workspace)


def repeated_pattern(reading: Reading, workspace: int, mask: Array) -> Pattern:
    """The pattern of a mask that repeats along its axes of length 1, to any length."""
    constant = tuple(mode for mode, size in enumerate(mask.shape) if size == 1)
    present = [np.ones(1, bool)] * mask.ndim
    return _Repeated(constant, mask, present, _context(reading, workspace))


class _Candidate(NamedTuple):
    """A mask written as a cover that repeats along some modes, minus a number of further holes."""

    cost: float
    constant: Modes
    # The cover, with length 1 in the `constant` modes.
    reduced: Array
    n_holes: int


def find_pattern(reading: Reading, workspace: int, mask: Array, present: list[Array]) -> Pattern:
    """The cheapest pattern for a tensor's mask. `present` flags the slices that have entries."""
    context = _context(reading, workspace)
    n_observed = int(np.count_nonzero(mask))
    candidates = [_Candidate(_whole_cost(mask, n_observed, context), (), mask, 0)]
    for constant, reduced in _repeating_covers(mask, present, n_observed):
        n_reduced = int(np.count_nonzero(reduced))
        n_repeats = math.prod(int(present[mode].sum()) for mode in constant)
        n_holes = n_reduced * n_repeats - n_observed
        cost = _list_cost(n_holes, mask.ndim, context) if n_holes else 0
        if len(constant) < mask.ndim:
            cost += _whole_cost(reduced, n_reduced, context)
        candidates.append(_Candidate(cost, constant, reduced, n_holes))

    best = min(candidates, key=lambda candidate: candidate.cost)
    if not best.constant:
        return _whole_pattern(mask, context)
    repeated = _Repeated(best.constant, best.reduced, present, context)
    if not best.n_holes:
        return repeated
    # The further holes are where the cover is True and the mask False, outside the empty slices.
    holes = np.greater(best.reduced, mask, out=np.empty_like(mask))
    for mode in best.constant:
        holes[(slice(None),) * mode + (~present[mode],)] = False
    return _Listed(mask, _coordinates(holes), repeated, context)


def _repeating_covers(
    mask: Array, present: list[Array], n_observed: int
) -> Iterator[tuple[Modes, Array]]:
    """Growing sets of modes, each with the smallest cover of the mask that is constant along them.

    Each step greedily adds the mode that enlarges the cover least. The last cover is all ones.
    """
    constant: Modes = ()
    while len(constant) < mask.ndim - 2 and n_observed < (1 - _FEW_HOLES) * mask.size:
        covers: dict[int, Any] = {}
        sizes = {}
        for mode in range(mask.ndim):
            if mode not in constant:
                covers[mode] = mask.any(mode, keepdims=True)
                sizes[mode] = np.count_nonzero(covers[mode]) * int(present[mode].sum())
        best_mode = min(sizes, key=sizes.__getitem__)
        constant = (*constant, best_mode)
        mask = covers[best_mode]
        yield constant, mask
        n_observed = int(np.count_nonzero(mask))
    yield tuple(range(mask.ndim)), np.ones((1,) * mask.ndim, bool)


def _list_cost(count: int, order: int, context: _Context) -> float:
    """The cost of `count` listed entries, or infinity if their lists exceed the workspace."""
    if 16 * order * count > context.workspace:
        return math.inf
    return _STEP_COST + _LISTED_COST[context.compiled] * count


def _whole_cost(mask: Array, observed: int, context: _Context) -> float:
    """The cost of `_whole_pattern` for a mask that has this many observed entries."""
    return min(_STEP_COST + mask.size, _list_cost(observed, mask.ndim, context))


def _whole_pattern(mask: Array, context: _Context) -> Pattern:
    """The cheapest pattern for a mask that makes no use of repeats."""
    if _list_cost(int(np.count_nonzero(mask)), mask.ndim, context) < _STEP_COST + mask.size:
        return _Listed(mask, _coordinates(mask), None, context)
    if context.compiled and 2 * mask.size <= context.workspace:
        return _Packed(mask)
    return _Dense(mask, context)


def _coordinates(flags: Array) -> list[Array]:
    """`numpy.nonzero`, but in the order of memory, which is several times faster."""
    axes = memory_order(flags)
    ordered = flags.transpose(axes)
    found = np.unravel_index(np.flatnonzero(ordered), ordered.shape)
    kind = np.int32 if max(flags.shape) < 2**31 else np.int64
    return [found[axes.index(mode)].astype(kind) for mode in range(flags.ndim)]


class _Repeated(Pattern):
    """A mask that is the same in all slices of the `constant` modes that have any entries.

    Γ then factorises: it is the entrywise product of the plain Gram matrices of the constant modes
    and the Γ of the `reduced` mask over the varying modes.
    """

    def __init__(
        self, constant: Modes, reduced: Array, present: list[Array], context: _Context
    ) -> None:
        # For each constant mode, flags of the slices that have entries, or None if all do.
        self._present = {m: None if present[m].all() else present[m] for m in sorted(constant)}
        self._varying = [mode for mode in range(reduced.ndim) if mode not in constant]
        self._memo = Memo()
        self._reduced: Pattern | None = None
        self.cost = 0
        if self._varying:
            self._reduced = _whole_pattern(reduced.squeeze(constant), context)
            self.cost = self._reduced.cost

    def empty(self, mode: int) -> Array | None:
        """Flags of the slices of a constant mode that have no entries, or None without any."""
        present = self._present.get(mode)
        return None if present is None else ~present

    def grams(self, mode: int, first: Rows, second: Rows) -> Array:
        result = self.grams_where_present(mode, first, second)
        empty = self.empty(mode)
        # The Γ of an empty slice is zero. But while the factor is zero there, as solvers keep it,
        # the shared Γ gives the same products and is much cheaper.
        if empty is None or not second[mode][..., empty].any():
            return result
        return result[..., None] * ~empty

    def grams_where_present(self, mode: int, first: Rows, second: Rows) -> Array:
        """`grams`, except that the empty slices of a constant `mode` share the Γ of the others."""
        parts = []
        for other, present in self._present.items():
            if other != mode:
                pair = first[other], second[other]
                parts.append(self._memo.get(other, pair, _plain_gram, *pair, present))
        if mode not in self._present:
            return self._reduced_grams(mode, first, second) * hadamard(parts)[..., None]
        if self._varying:
            inputs = [factors[m] for m in self._varying for factors in (first, second)]
            parts.append(self._memo.get("total", inputs, self._reduced_total, first, second))
        return hadamard(parts)

    def _reduced_grams(self, mode: int, first: Rows, second: Rows) -> Array:
        """The Γ of the reduced mask for each index of a varying mode."""
        assert self._reduced is not None
        left = [first[m] for m in self._varying]
        right = left if first is second else [second[m] for m in self._varying]
        others = [factors[m] for m in self._varying if m != mode for factors in (first, second)]
        return self._memo.get(
            mode, others, self._reduced.grams, self._varying.index(mode), left, right
        )

    def _reduced_total(self, first: Rows, second: Rows) -> Array:
        """The Gram matrix of the varying modes over all entries of the reduced mask, S × R × R."""
        # Any varying mode could be summed last. In a sweep, the last one's Γ is already cached.
        last = self._varying[-1]
        weighted = self._reduced_grams(last, first, second) * second[last][:, None]
        return (weighted @ first[last].conj()[..., None])[..., 0]


def _plain_gram(first: Array, second: Array, present: Array | None) -> Array:
    """conj(first) @ secondᵀ for each start, over the indices that are `present`."""
    if present is not None:
        first = first * present
    return first.conj() @ second.swapaxes(1, 2)


class _Listed(Pattern):
    """A mask that is given by a list of coordinates.

    Without a `cover`, the list has the observed entries, and their terms are summed. With one, it
    has the holes that the cover lacks, and their terms are subtracted from the cover's Γ. A slice
    in which that difference would cancel is "direct": its observed entries are summed instead.
    """

    def __init__(
        self, mask: Array, coordinates: list[Array], cover: _Repeated | None, context: _Context
    ) -> None:
        self._mask = mask
        self._coordinates = coordinates
        self._cover = cover
        self._context = context
        # For each mode, the kernel's list of entries and the flags of the direct slices.
        self._lists: dict[int, tuple[Any, Array]] = {}
        # The pattern that takes over if the direct slices make a list too costly.
        self._fallback: Pattern | None = None
        self.cost = _list_cost(len(coordinates[0]), mask.ndim, context)
        if cover is not None:
            self.cost += cover.cost

    def grams(self, mode: int, first: Rows, second: Rows) -> Array:
        if self._fallback is not None:
            return self._fallback.grams(mode, first, second)
        if mode not in self._lists:
            self._make_list(mode, self._mostly_holes(mode))
            return self.grams(mode, first, second)
        entries, direct = self._lists[mode]
        if self._cover is None:
            return entries.grams(first, second)[0]
        of_cover = self._cover.grams_where_present(mode, first, second)
        result, cancelled = entries.grams(first, second, grams.Difference(of_cover, direct))
        if cancelled is None:
            return result
        # The subtraction lost too many digits in some slices, which are direct from now on.
        self._make_list(mode, direct | cancelled)
        return self.grams(mode, first, second)

    def _mostly_holes(self, mode: int) -> Array:
        """Flags of the slices that are direct from the start: empty, or over half listed holes."""
        size = self._mask.shape[mode]
        if self._cover is None:
            return np.zeros(size, bool)
        n_holes = np.bincount(self._coordinates[mode], minlength=size)
        slice_size = self._mask.size // size
        mostly_holes = 2 * n_holes > slice_size
        empty = self._cover.empty(mode)
        return mostly_holes if empty is None else mostly_holes | empty

    def _make_list(self, mode: int, direct: Array) -> None:
        """Make a mode's list, with the observed entries of `direct` slices in place of their holes.

        If that list would cost more than the whole mask, this sets the fallback instead.
        """
        coordinates = self._coordinates
        shape = self._mask.shape
        direct_indices = np.flatnonzero(direct)
        if len(direct_indices):
            slices = self._mask[(slice(None),) * mode + (direct_indices,)]
            direct_cost = _list_cost(int(np.count_nonzero(slices)), len(shape), self._context)
            if direct_cost > self.cost + self._mask.size:
                self._fallback = _whole_pattern(self._mask, self._context)
                return
            observed = _coordinates(slices)
            observed[mode] = direct_indices[observed[mode]]
            is_subtracted = ~direct[coordinates[mode]]
            pairs = zip(coordinates, observed, strict=True)
            coordinates = [np.concatenate([holes[is_subtracted], more]) for holes, more in pairs]
        kernel = _compiled_grams() if self._context.compiled else grams
        self._lists[mode] = kernel.EntryList(shape, mode, coordinates), direct


def _compiled_grams() -> Any:
    from .._kernels.compiled import grams

    return grams


class _Packed(Pattern):
    """Any mask, packed into bits for the compiled kernel, once for each mode."""

    def __init__(self, mask: Array) -> None:
        self._mask = mask
        self.cost = mask.size
        self._packed: dict[int, Any] = {}

    def grams(self, mode: int, first: Rows, second: Rows) -> Array:
        if mode not in self._packed:
            self._packed[mode] = _compiled_grams().PackedMask(self._mask, mode)
        return self._packed[mode].grams(first, second)[0]


class _Dense(Pattern):
    """Any mask, as a tensor of ones and zeros: Γ is its MTTKRP with the pairs of components."""

    def __init__(self, mask: Array, context: _Context) -> None:
        fits = 2 * context.dtype.itemsize * mask.size <= context.workspace
        tensor: Tensor = MemoryTensor(mask.astype(context.dtype) if fits else mask)
        tensor = tensor.read_as(policy=context.policy, dtype=context.dtype).for_many_passes()
        self._sweep = Sweep(tensor, tuple(range(mask.ndim)), repeats=True)
        self._memo = Memo()
        self.cost = mask.size

    def grams(self, mode: int, first: Rows, second: Rows) -> Array:
        symmetric = first is second
        pairs = []
        for other, factors in enumerate(zip(first, second, strict=True)):
            key = other, symmetric
            pairs.append(self._memo.get(key, factors, pair_products, *factors, symmetric))
        (sums,) = self._sweep.products(mode, [pairs])
        return unpack_pairs(sums, first[0].shape, symmetric)
