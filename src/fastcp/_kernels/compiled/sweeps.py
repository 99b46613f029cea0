"""Whole sweeps of ALS over a small tensor, in one compiled call for several starts.

The loops are in `source/sweep_loops.py`, and run eight starts at once, one in each SIMD lane.
Between calls a start is a row of doubles, its state. That holds the working factors, the best
factors so far, the last mode's latest step, and the scalars that are listed in `sizes.py`.
"""

from __future__ import annotations

import copy
import math
from itertools import accumulate, pairwise

import numpy as np

from ..._threads.counts import thread_count
from ..._utils.split import even_split
from ..._utils.types import Array, Bases, Modes, RowList
from ..constants import INITIAL_STRENGTH
from .products import scratch
from .sizes import (
    BEST_OBJECTIVE,
    CACHE_LINE,
    CEILING,
    LANES,
    PACKED_ROWS,
    STATE_SCALARS,
    STRENGTH,
    round_up,
)
from .toolchain import functions
from .workers import workers

# The number of vector operations that repays giving work to another thread.
_WORK_PER_THREAD = 2**17
# A product with a packed matrix writes whole bands, so its output needs this many spare vectors.
_OVERRUN = 8


class SmallSweeps:
    """Extrapolated ALS for several starts, on a tensor of norm 1 that is given in Tucker form.

    `bases` has for each mode a matrix with orthonormal rows, as many as the `core` has indices
    there, or None if the mode is not compressed. The core holds zeros in its holes. Its `mask` has
    length 1 in each mode along which it is constant, which includes every compressed mode.
    """

    def __init__(
        self, core: Array, mask: Array | None, bases: Bases, rank: int, nonneg: Modes
    ) -> None:
        compressed = {n: basis for n, basis in enumerate(bases) if basis is not None}
        sizes = list(core.shape)
        for n, basis in compressed.items():
            sizes[n] = basis.shape[1]
        # Where each mode begins among a start's factors, and among the factors of the core.
        offsets = list(accumulate((rank * size for size in sizes), initial=0))
        core_offsets = list(accumulate((rank * size for size in core.shape), initial=0))
        self._rank = rank
        self._spans = list(pairwise(offsets))
        self._entries = offsets[-1]
        state_size = 2 * self._entries + rank * sizes[-1] + STATE_SCALARS
        self._states = np.empty((0, state_size))

        # The record holds only the addresses of the following arrays, so they must be kept alive.
        split = even_split(core.shape)
        matrix = core.reshape(math.prod(core.shape[:split]), -1)
        self._matrices = _packed(matrix), _packed(matrix.T)
        self._bases = {n: (_packed(basis), _packed(basis.T)) for n, basis in compressed.items()}
        self._lists = []
        if mask is not None:
            self._lists = [_slice_lists(mask, n, offsets) for n in range(core.ndim)]
        modes = []
        for n in range(core.ndim):
            basis_at = basis_transpose_at = slices_at = listed_modes = 0
            if n in compressed:
                basis_at, basis_transpose_at = map(functions.address, self._bases[n])
            if mask is not None:
                slices, entries = self._lists[n]
                slices_at = functions.address(slices)
                listed_modes = entries.shape[1]
            mask_is_constant = mask is None or mask.shape[n] == 1
            # The fields of a `sweep_loops._Mode`.
            modes.append(
                (
                    sizes[n],
                    core.shape[n],
                    basis_at,
                    basis_transpose_at,
                    n in nonneg,
                    offsets[n],
                    core_offsets[n],
                    slices_at,
                    mask_is_constant,
                    listed_modes,
                )
            )
        self._modes = np.array(modes, np.int64)

        # The vectors in each region of a thread's scratch memory, in order.
        max_factor = rank * max(sizes)
        buffer_length = max(matrix.shape) + _OVERRUN
        regions = {
            "state": state_size,
            "grams": core.ndim * rank**2,
            "core_factors": core_offsets[-1],
            "projection": rank * buffer_length,
            "rhs": max_factor + _OVERRUN,
            "system": 4 * rank**2 + 4 * rank,
            "buffers": 3 * buffer_length + max_factor,
        }
        # Each region's end is the next one's offset, and the last end is the total.
        region_ends = [CACHE_LINE * vectors for vectors in accumulate(regions.values())]
        self._scratch_bytes = region_ends[-1]
        # The fields of a `sweep_loops._Task` that are the same in every call.
        self._record = (
            core.ndim,
            split,
            rank,
            functions.address(self._modes),
            *map(functions.address, self._matrices),
            self._entries,
            state_size,
            *region_ends[:-1],
            CACHE_LINE * buffer_length,
            self._scratch_bytes,
        )
        self._work_per_sweep = rank * (2 * core.size + 4 * self._entries)
        self._work_per_sweep += 2 * rank * sum(basis.size for basis in compressed.values())

    def spawn(self) -> SmallSweeps:
        """Sweeps over the same packed tensor, with no starts yet."""
        other = copy.copy(self)
        other.keep([])
        return other

    def add(self, starts: list[RowList]) -> None:
        """Append starts, each a list of R × I factors."""
        states = np.zeros((len(starts), self._states.shape[1]))
        for state, factors in zip(states, starts, strict=True):
            np.concatenate([factor.ravel() for factor in factors], out=state[: self._entries])
        scalars = states[:, -STATE_SCALARS:]
        scalars[:, BEST_OBJECTIVE] = math.inf
        scalars[:, STRENGTH] = INITIAL_STRENGTH
        scalars[:, CEILING] = 1.0
        self._states = np.concatenate([self._states, states])

    def keep(self, places: list[int]) -> None:
        """Drop all starts but those at these positions."""
        self._states = self._states[places]

    def advance(self, sweeps: int, ridge: float = 0.0) -> tuple[RowList, list[float]]:
        """Run more sweeps. Returns each start's best factors, S × R × I, and its best objective.

        The objective is ‖Y − Ŷ‖² + ridge · Σ‖X‖², where the sum is over the factors X.
        """
        if ridge:
            self._balance(ridge)
        count = len(self._states)
        parts = -(-count // LANES)
        threads = 1
        if sweeps * self._work_per_sweep > _WORK_PER_THREAD:
            threads = min(parts, thread_count())
        memory = scratch.of_size(threads * self._scratch_bytes + CACHE_LINE)
        # A record holds only integers, so the ridge goes by its address.
        ridge_array = np.array([ridge])
        record = (
            *self._record,
            round_up(functions.address(memory), CACHE_LINE),
            functions.address(self._states),
            count,
            sweeps,
            functions.address(ridge_array),
        )
        workers.run("small_sweeps", record, parts, threads)
        best = self._states[:, self._entries : 2 * self._entries].copy()
        return self._as_factors(best), self._best_objectives().tolist()

    def _as_factors(self, flat: Array) -> RowList:
        """Views, S × R × I, of the factors that each row of an array holds end to end."""
        shape = (len(flat), self._rank, -1)
        return [flat[:, start:stop].reshape(shape) for start, stop in self._spans]

    def _best_objectives(self) -> Array:
        """A view of each start's best objective."""
        return self._states[:, BEST_OBJECTIVE - STATE_SCALARS]

    def _balance(self, ridge: float) -> None:
        """Give each component the same norm in all modes, which minimises the ridge's penalty.

        Sweeps alone would balance the factors only at a rate that is proportional to the ridge.
        """
        flat_working = self._states[:, : self._entries]
        flat_best = self._states[:, self._entries : 2 * self._entries]
        objectives = self._best_objectives()
        # A start that has not been swept yet has only working factors.
        is_new = np.isinf(objectives)
        flat_best[is_new] = flat_working[is_new]
        working = self._as_factors(flat_working)
        best = self._as_factors(flat_best)

        squares = np.array([np.einsum("sri,sri->sr", factor, factor) for factor in best])
        is_nonzero = squares.min(axis=0) > 1e-200
        logs = np.log(np.where(is_nonzero, squares, 1.0))
        scales = np.exp((logs.mean(axis=0) - logs) / 2)
        for mode, scale in enumerate(scales):
            working[mode] *= scale[..., None]
            best[mode] *= scale[..., None]
        objectives += ridge * (squares * (scales**2 - 1)).sum(axis=(0, 2))


def _slice_lists(mask: Array, mode: int, offsets: list[int]) -> tuple[Array, Array]:
    """List the holes of each slice of a mode, or its observed entries if those are fewer.

    The first result has a row for each slice: the address of its list, the list's length, and 1 if
    it lists holes. The second result holds the lists, end to end. An entry has two numbers for each
    other mode along which the mask varies: the position of its first component's loading among the
    factors, and the distance to the next component's.
    """
    others = [m for m in range(mask.ndim) if m != mode and mask.shape[m] > 1]
    shape = [mask.shape[m] for m in (mode, *others)]
    observed = np.moveaxis(mask, mode, 0).reshape(shape[0], -1)
    lists_holes = 2 * np.count_nonzero(observed, axis=1) > observed.shape[1]
    is_listed = observed != lists_holes[:, None]
    slice_indices, *other_indices = np.unravel_index(np.flatnonzero(is_listed), shape)

    entries = np.empty((len(slice_indices), len(others), 2), np.int32)
    for column, (other, indices) in enumerate(zip(others, other_indices, strict=True)):
        entries[:, column, 0] = offsets[other] + indices
        entries[:, column, 1] = mask.shape[other]
    counts = np.bincount(slice_indices, minlength=shape[0])
    entry_bytes = 2 * entries.itemsize * len(others)
    addresses = functions.address(entries) + entry_bytes * (np.cumsum(counts) - counts)
    return np.stack([addresses, counts, lists_holes], 1, dtype=np.int64), entries


def _packed(matrix: Array) -> Array:
    """The matrix in bands of `PACKED_ROWS` rows, each stored column by column. Zeros pad it."""
    padded = np.zeros((round_up(len(matrix), PACKED_ROWS), matrix.shape[1]))
    padded[: len(matrix)] = matrix
    return padded.reshape(-1, PACKED_ROWS, matrix.shape[1]).swapaxes(1, 2).copy()
