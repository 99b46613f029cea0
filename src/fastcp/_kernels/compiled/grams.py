"""The Gram matrices of `../grams.py` on the compiled kernel, from a list or from a whole mask."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..._threads.counts import threads_for
from ..._utils.types import Array, Modes, Rows, Shape
from ..grams import Difference, size_of_group, sorted_by_index, two_groups
from .products import scratch
from .sizes import CODES_IN_BLOCK, LANES, LINE, round_up
from .toolchain import functions
from .workers import workers

# Look-ups that repay giving work to another thread.
_WORK_PER_THREAD = 2**15
# With more bits in a code, the sums of a block's subsets leave the first-level cache.
_MOST_BITS = 7


class _SliceSums:
    """The call that both layouts share."""

    def __init__(
        self,
        shape: Shape,
        mode: int,
        groups: tuple[Modes, Modes],
        bits: int,
        arrays: tuple[Array, Array],
        work: int,
    ) -> None:
        self._size, self._others, self._arrays = shape[mode], groups[0] + groups[1], arrays
        sizes = [size_of_group(shape, group) for group in groups]
        self._layout = *map(len, groups), *sizes, bits, *map(functions.address, arrays)
        spare = max(CODES_IN_BLOCK << bits, *(shape[other] for other in self._others))
        self._scratch_bytes = LINE * (self._size + sum(sizes) + spare)
        self._work = work + 8 * sum(shape) + sum(sizes)
        self._cancelled = np.zeros(self._size, bool)

    def grams(
        self, first: Rows, second: Rows, difference: Difference | None = None
    ) -> tuple[Array, Array | None]:
        """See `EntryList.grams`."""
        address, (count, rank, _), width = functions.address, first[0].shape, second[0].shape[1]
        columns, out = (
            _columns(count, rank, width, first is second),
            np.empty((count, rank, width, self._size)),
        )
        chunks = len(columns) // LANES
        threads = threads_for(chunks * self._work // _WORK_PER_THREAD)
        row_parts = 1 if chunks % threads == 0 or chunks > 3 * threads else threads
        memory, taken = scratch.of_size(threads * self._scratch_bytes + LINE), (0, 0, 0, 0)
        if difference is not None:
            whole, direct = np.ascontiguousarray(difference.whole), difference.direct
            taken = address(whole), whole.ndim - 3, address(direct), address(self._cancelled)
        places = address(out), round_up(address(memory), LINE), self._scratch_bytes
        # The fields of a `gram_loops._Task`.
        record, held = [address(columns), self._size, row_parts, *self._layout, *taken, *places], []
        for other in self._others:
            held.append(left := np.ascontiguousarray(first[other]))
            held.append(right := np.ascontiguousarray(second[other]))
            record += address(left), address(right), left.shape[2]
        workers.run("observed_grams", record, chunks * row_parts, threads)
        if difference is None or not np.count_nonzero(self._cancelled):
            return out, None
        cancelled, self._cancelled = self._cancelled, np.zeros_like(self._cancelled)
        return out, cancelled


class EntryList(_SliceSums):
    """Entries in the order of their index in `mode`, each as its outer and inner index."""

    def __init__(self, shape: Shape, mode: int, coordinates: Sequence[Array]) -> None:
        groups = min(two_groups(shape, mode), key=lambda g: sum(size_of_group(shape, m) for m in g))
        order, starts = sorted_by_index(coordinates[mode], shape[mode])
        entries = np.zeros((len(order), 2), np.uint32)
        for side, group in enumerate(groups):
            if group:
                indices, sizes = [coordinates[m] for m in group], [shape[m] for m in group]
                entries[:, side] = np.ravel_multi_index(indices, sizes)[order]
        super().__init__(shape, mode, groups, 0, (entries, starts.astype(np.int64)), len(order))


class PackedMask(_SliceSums):
    """The mask with a few flags of the inner group in each byte."""

    def __init__(self, mask: Array, mode: int) -> None:
        work, groups, bits = _best_packing(mask.shape, mode)
        outer, inner = groups
        planes = np.ascontiguousarray(mask.transpose(*inner, mode, *outer)).view(np.uint8)
        planes = planes.reshape(size_of_group(mask.shape, inner), -1)
        count = round_up(-(-len(planes) // bits), CODES_IN_BLOCK)
        codes = np.zeros((count, planes.shape[1]), np.uint8)
        for bit in range(bits):
            flags = planes[bit::bits]
            codes[: len(flags)] += flags * np.uint8(1 << bit)
        super().__init__(mask.shape, mode, groups, bits, (codes, codes), work)


def _best_packing(shape: Shape, mode: int) -> tuple[int, tuple[Modes, Modes], int]:
    """The least work in look-ups, and the groups and the bits in a code that give it."""

    def work(groups: tuple[Modes, Modes], bits: int) -> int:
        outer, inner = (size_of_group(shape, group) for group in groups)
        block = shape[mode] * (outer * (CODES_IN_BLOCK + 1) + 4) + (2 * CODES_IN_BLOCK << bits)
        return -(-inner // (CODES_IN_BLOCK * bits)) * block + 4 * (outer + inner)

    choices = ((g, bits) for g in two_groups(shape, mode) for bits in range(1, _MOST_BITS + 1))
    return min((work(*choice), *choice) for choice in choices)


@lru_cache(maxsize=64)
def _columns(count: int, rank: int, width: int, symmetric: bool) -> Array:
    """See `gram_loops._Task.columns_at`. The last column is repeated to fill a vector."""
    start, r, q = np.indices((count, rank, width)).reshape(3, -1)
    place = (start * rank + r) * width + q
    mirror = (start * rank + q) * width + r if symmetric else place
    table = np.stack([start * rank + r, start * width + q, place, mirror, (r == q) & symmetric], 1)
    table = table[r <= q] if symmetric else table
    padded = table[np.minimum(np.arange(round_up(len(table), LANES)), len(table) - 1)]
    return np.ascontiguousarray(padded, np.int64)
