"""How the compiled kernel blocks a product. Pure arithmetic on shapes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from .target import REGISTERS, VECTOR_BYTES

# The doubles that the loops over factors take at a time, whatever the CPU.
LANES = 8
# The rows of a product with such values whose sums fit the registers.
BAND = 8 if VECTOR_BYTES == 64 else 6
# The vectors of a list's entries that go through a formula together, and a thread's bytes for them.
FLAT_VECTORS = 64
FLAT_SCRATCH = 8 * LANES * (2 + 3 * FLAT_VECTORS)
# The codes of a packed mask whose look-ups are added before they are weighted.
CODES_IN_BLOCK = 4
# The rows, and at most the vectors, of the sums that a product keeps in registers.
TILE = 4
MAX_VECTORS = 5 if REGISTERS >= 32 else 3
# Up to this rank the sums and weights of both products fit the registers together.
MAX_FUSED_RANKS = 3 if REGISTERS >= 32 else 1
# With fewer vectors of weights, loads of single entries would take longer than the arithmetic.
MIN_SHARED_VECTORS = 3 if REGISTERS >= 32 else 2

# A mask is scanned this many flags at a time.
WORD = 64
# Keeps the lists of neighbouring fibres of a mask off the same lines of the cache.
STAGGER = 8

LINE = 64
STRIP_BYTES = TILE * VECTOR_BYTES
# A thread's scratch memory holds the prefetch cursor, a vector of squares, the sums of the
# left product, the packed right weights, and a staged block.
SQUARES_AT = LINE
LEFT_SUMS_AT = 2 * LINE

# Two blocks, this and the next, share the second-level cache with a panel's weights and sums.
_BLOCK_BYTES = 3 * 2**16
_PANEL_BYTES = 3 * 2**17
# The fused tile visits a block once, so a block need only be the distance of prefetching.
_FUSED_BLOCK_BYTES = 2**15
# Long rows suit memory; many rows spread the cost of storing the left product.
_FUSED_ROW, _LONG_ROW, _SHORT_ROW, _SHORTEST_ROW = 32768, 16384, 8192, 2048
_FEWEST_ROWS, _MOST_ROWS = 16, 64


def shares(itemsize: int) -> list[int]:
    """How many ranks may share a vector of the right product."""
    return [share for share in (1, 2, 4, 8) if share * itemsize <= VECTOR_BYTES]


class Blocking(NamedTuple):
    rank: int
    height: int
    width: int
    # Matrices of the stack that one panel of a right product spans.
    planes: int
    fused: int
    # The right product takes `groups` groups of ranks, `share` of which share a vector.
    share: int
    groups: int
    # Bytes to prefetch in each step of a tile.
    right_pace: int
    left_pace: int
    # Bytes between the groups of packed right weights, and between other rows of scratch.
    group_stride: int
    row_stride: int
    right_weights_at: int
    stage_at: int
    scratch_bytes: int


@lru_cache(maxsize=256)
def blocking_for(
    count: int, rows: int, columns: int, left_rank: int, right_rank: int, item: int, staged: bool
) -> Blocking:
    """For a part of `rows` rows of a stack, with entries of `item` bytes.

    A `staged` block is first copied to the scratch memory, with zeros where it is not observed.
    """
    rank, sides = left_rank or right_rank, bool(left_rank) + bool(right_rank)
    fused = sides == 2 and rank <= MAX_FUSED_RANKS
    height, planes, row_bytes = _block(count, columns * item, rank, left_rank, fused, staged)
    share = 1 if fused else _best_share(rank, rows, planes, min(columns, row_bytes // item), item)
    vectors = _parts(rank, share)
    groups = _parts(vectors, MAX_VECTORS)
    group_stride = planes * row_bytes * share * _parts(vectors, groups) if right_rank else 0
    # A spare line lets whole vectors be cleared; an odd number keeps rows off the same cache sets.
    row_stride = ((_parts(row_bytes, LINE) + 1) | 1) * LINE
    right_weights_at = LEFT_SUMS_AT + left_rank * row_stride
    stage_at = right_weights_at + groups * group_stride
    return Blocking(
        rank=rank,
        height=height,
        width=row_bytes // item,
        planes=planes,
        fused=fused,
        share=share,
        groups=groups,
        right_pace=_pace(columns * item, VECTOR_BYTES, sides * groups),
        left_pace=_pace(columns * item, STRIP_BYTES, sides * _parts(rank, MAX_VECTORS)),
        group_stride=group_stride,
        row_stride=row_stride,
        right_weights_at=right_weights_at,
        stage_at=stage_at,
        scratch_bytes=stage_at + (height * row_stride if staged else 0),
    )


def _block(
    count: int, row: int, rank: int, left_rank: int, fused: bool, staged: bool
) -> tuple[int, int, int]:
    """The rows, planes and row bytes of a block."""
    longest = _FUSED_ROW if fused else _SHORT_ROW if left_rank > 3 or staged else _LONG_ROW
    longest = min(longest, max(_PANEL_BYTES // rank, _SHORTEST_ROW))
    planes = 1 if left_rank else min(count, max(1, longest // row))
    if TILE < planes < count:
        planes -= planes % TILE
    row = round_up(min(longest, row), STRIP_BYTES)
    height = min(max(_BLOCK_BYTES // (1 + staged) // (planes * row), _FEWEST_ROWS), _MOST_ROWS)
    if fused:
        height = min(max(_FUSED_BLOCK_BYTES // row, 1), _MOST_ROWS)
    return round_up(height, TILE), planes, row


def _pace(row: int, step: int, visits: int) -> int:
    """Bytes to prefetch so that a block is done after its `visits`, in steps along each row."""
    return math.ceil(VECTOR_BYTES * row / round_up(row, step) / visits)


def _best_share(rank: int, rows: int, planes: int, columns: int, item: int) -> int:
    """Sharing vectors saves visits to the tensor, but pads the rank and is slower to pack."""

    def cycles(share: int) -> float:
        vectors, depth = _parts(rank, share), VECTOR_BYTES // item // share
        groups, runs = _parts(vectors, MAX_VECTORS), planes * _parts(columns, depth)
        if share > 1 and vectors // groups < MIN_SHARED_VECTORS:
            return math.inf
        # Rough counts of cycles.
        run = TILE * vectors + groups * (1 + 4 / share)
        ending = vectors * (9 + 4 * share) + 30 * groups
        return (runs * run + ending) * rows / TILE + 2 * runs * vectors * share

    return min(shares(item), key=cycles)


def _parts(length: int, most: int) -> int:
    return -(-length // most)


def round_up(length: int, multiple: int) -> int:
    return _parts(length, multiple) * multiple
