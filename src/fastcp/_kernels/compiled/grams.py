"""The compiled twin of `../grams.py`: each slice's Gram matrix, from a list or from a whole mask.

The modes other than the slices' own are divided into an outer and an inner group, and an entry is
addressed by one flat index in each. The loops are in `source/gram_loops.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..._threads.counts import threads_for
from ..._utils.types import Array, Modes, Rows, Shape
from ..grams import Difference, size_of_group, sorted_by_index, two_groups
from .products import scratch
from .sizes import CACHE_LINE, CODES_PER_BLOCK, LANES, round_up
from .toolchain import functions
from .workers import workers

# The number of table look-ups that repays giving work to another thread.
_WORK_PER_THREAD = 2**15
# With more bits in a code, the sums of a block's subsets leave the first-level cache.
_MAX_BITS = 7


class _SliceSums:
    """The compiled call that `EntryList` and `PackedMask` share.

    `bits` is the number of flags in a code of a packed mask, or 0 for a list. `arrays` are the
    `entries` and `starts` of a `gram_loops._Task`, and `work` counts the look-ups in one pass.
    """

    def __init__(
        self,
        shape: Shape,
        mode: int,
        groups: tuple[Modes, Modes],
        bits: int,
        arrays: tuple[Array, Array],
        work: int,
    ) -> None:
        outer, inner = groups
        self._size = shape[mode]
        self._others = outer + inner
        # The record holds only the addresses of these arrays, so they must be kept alive.
        self._arrays = arrays
        sizes = [size_of_group(shape, group) for group in groups]
        self._layout = (len(outer), len(inner), *sizes, bits, *map(functions.address, arrays))
        spare_vectors = max(CODES_PER_BLOCK << bits, *(shape[other] for other in self._others))
        self._scratch_bytes = CACHE_LINE * (self._size + sum(sizes) + spare_vectors)
        self._work = work + 8 * sum(shape) + sum(sizes)
        self._cancelled = np.zeros(self._size, bool)

    def grams(
        self, first: Rows, second: Rows, difference: Difference | None = None
    ) -> tuple[Array, Array | None]:
        """The Gram matrices and the flags of the inaccurate ones, as in `../grams.py`."""
        address = functions.address
        count, rank, _ = first[0].shape
        second_rank = second[0].shape[1]
        out = np.empty((count, rank, second_rank, self._size))
        pairs = _component_pairs(count, rank, second_rank, first is second)
        chunks = len(pairs) // LANES
        threads = threads_for(chunks * self._work // _WORK_PER_THREAD)
        # If the chunks alone would load the threads unevenly, the slices are divided as well.
        is_balanced = chunks % threads == 0 or chunks > 3 * threads
        slice_parts = 1 if is_balanced else threads
        memory = scratch.of_size(threads * self._scratch_bytes + CACHE_LINE)

        # The fields of a `gram_loops._Task`.
        record = [address(pairs), self._size, slice_parts, *self._layout]
        if difference is None:
            record += 0, 0, 0, 0
        else:
            whole = np.ascontiguousarray(difference.whole)
            whole_step = whole.ndim - 3
            record += address(whole), whole_step
            record += address(difference.direct), address(self._cancelled)
        record += address(out), round_up(address(memory), CACHE_LINE), self._scratch_bytes
        kept_alive = []
        for other in self._others:
            left = np.ascontiguousarray(first[other])
            right = np.ascontiguousarray(second[other])
            kept_alive.append((left, right))
            record += address(left), address(right), left.shape[2]
        workers.run("observed_grams", record, chunks * slice_parts, threads)

        if difference is None or not np.count_nonzero(self._cancelled):
            return out, None
        cancelled = self._cancelled
        self._cancelled = np.zeros_like(cancelled)
        return out, cancelled


class EntryList(_SliceSums):
    """Entries sorted by their index in `mode`, each stored as its outer and its inner index."""

    def __init__(self, shape: Shape, mode: int, coordinates: Sequence[Array]) -> None:
        def table_length(groups: tuple[Modes, Modes]) -> int:
            return sum(size_of_group(shape, group) for group in groups)

        groups = min(two_groups(shape, mode), key=table_length)
        order, starts = sorted_by_index(coordinates[mode], shape[mode])
        entries = np.zeros((len(order), 2), np.uint32)
        for column, group in enumerate(groups):
            if group:
                indices = [coordinates[other] for other in group]
                sizes = [shape[other] for other in group]
                entries[:, column] = np.ravel_multi_index(indices, sizes)[order]
        arrays = entries, starts.astype(np.int64)
        super().__init__(shape, mode, groups, bits=0, arrays=arrays, work=len(order))


class PackedMask(_SliceSums):
    """A whole mask, packed into codes: bytes that each hold the flags of a few inner indices."""

    def __init__(self, mask: Array, mode: int) -> None:
        work, groups, bits = _best_packing(mask.shape, mode)
        outer, inner = groups
        # A row of flags for each inner index, with a column for each slice and outer index.
        flags = np.ascontiguousarray(mask.transpose(*inner, mode, *outer)).view(np.uint8)
        flags = flags.reshape(size_of_group(mask.shape, inner), -1)
        code_rows = round_up(-(-len(flags) // bits), CODES_PER_BLOCK)
        codes = np.zeros((code_rows, flags.shape[1]), np.uint8)
        for bit in range(bits):
            rows = flags[bit::bits]
            codes[: len(rows)] += rows * np.uint8(1 << bit)
        # The second array, a list's `starts`, is not read for a packed mask.
        super().__init__(mask.shape, mode, groups, bits, (codes, codes), work)


def _best_packing(shape: Shape, mode: int) -> tuple[int, tuple[Modes, Modes], int]:
    """The cheapest packing of a mask: its work in look-ups, its groups, and its bits per code."""
    candidates = []
    for groups in two_groups(shape, mode):
        outer_size = size_of_group(shape, groups[0])
        inner_size = size_of_group(shape, groups[1])
        look_ups = shape[mode] * (outer_size * (CODES_PER_BLOCK + 1) + 4)
        for bits in range(1, _MAX_BITS + 1):
            blocks = -(-inner_size // (CODES_PER_BLOCK * bits))
            subset_sums = 2 * CODES_PER_BLOCK << bits
            work = blocks * (look_ups + subset_sums) + 4 * (outer_size + inner_size)
            candidates.append((work, groups, bits))
    return min(candidates)


@lru_cache(maxsize=64)
def _component_pairs(count: int, rank: int, second_rank: int, symmetric: bool) -> Array:
    """The table `gram_loops._Task.pairs_at`, with a row for each entry of Γ that is computed.

    Of a symmetric Γ that is the upper triangle. The last row is repeated to fill a vector.
    """
    start, r, q = np.indices((count, rank, second_rank)).reshape(3, -1)
    first_row = start * rank + r
    second_row = start * second_rank + q
    out_row = first_row * second_rank + q
    mirror_row = (start * rank + q) * second_rank + r if symmetric else out_row
    is_diagonal = (r == q) & symmetric
    table = np.stack([first_row, second_row, out_row, mirror_row, is_diagonal], 1)
    if symmetric:
        table = table[r <= q]
    padded_rows = np.minimum(np.arange(round_up(len(table), LANES)), len(table) - 1)
    return np.ascontiguousarray(table[padded_rows], np.int64)
