"""How the compiled kernel blocks a product. Pure arithmetic on shapes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from .sizes import LINE, round_up
from .target import REGISTERS, VECTOR_BYTES

# The rows, and at most the vectors, of the sums that the right product keeps in registers.
TILE = 4
MAX_VECTORS = 5 if REGISTERS >= 32 else 3
# The same for the left product: the vectors in a strip of columns, and at most the ranks.
STRIP_VECTORS, STRIP_RANKS = (4, 5) if REGISTERS >= 32 else (2, 6)
STRIP_BYTES = STRIP_VECTORS * VECTOR_BYTES
# Up to this rank the sums and weights of both products fit the registers together.
MAX_FUSED_RANKS = 3 if REGISTERS >= 32 else 1
# With fewer vectors of weights, loads of single entries would take longer than the arithmetic.
MIN_SHARED_VECTORS = 3 if REGISTERS >= 32 else 2

# A thread's scratch memory begins with its `Walk`.
WALK_BYTES = 8 * LINE
# The rest holds the prefetch cursor, a few sums of squares, the left weights of a block,
# the sums of the left product, the packed right weights, and a staged block.
SQUARES_AT = LINE
LEFT_WEIGHTS_AT = 2 * LINE
_MOST_ROWS = 64
# Known at compile time, so that one register addresses the weights of all ranks.
LEFT_WEIGHTS_STRIDE = 8 * _MOST_ROWS + LINE

# Two blocks, this and the next, share the second-level cache with a panel's weights and sums.
_BLOCK_BYTES = 3 * 2**16
_PANEL_BYTES = 3 * 2**17
# A block that is visited once need only be the distance of prefetching, and memory serves a few
# rows side by side best. Both grow with the visits, which spreads the cost of storing sums.
_BYTES_PER_VISIT, _ROWS_PER_VISIT, _ENOUGH_ROWS = 2**15, 8, 24
# The first-level cache holds only so many rows whose distance is a multiple of these bytes.
_WAYS, _WAY_BYTES = 8, 4096
# Long rows suit memory, but the sums of the left product grow with them.
_FUSED_ROW, _LONG_ROW, _SHORT_ROW, _SHORTEST_ROW = 32768, 16384, 8192, 2048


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
    # The left product takes `left_groups` groups of ranks.
    left_groups: int
    # Bytes to prefetch for each line of a row that a tile uses.
    right_pace: int
    left_pace: int
    # Bytes between the groups of packed right weights, and between other rows of scratch.
    group_stride: int
    row_stride: int
    left_sums_at: int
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
    groups, left_groups = _parts(vectors, MAX_VECTORS), _parts(rank, STRIP_RANKS)
    group_stride = planes * row_bytes * share * _parts(vectors, groups) if right_rank else 0
    # A spare line lets whole vectors be cleared; an odd number keeps rows off the same cache sets.
    row_stride = ((_parts(row_bytes, LINE) + 1) | 1) * LINE
    left_sums_at = LEFT_WEIGHTS_AT + left_rank * LEFT_WEIGHTS_STRIDE
    right_weights_at = left_sums_at + left_rank * row_stride
    stage_at = right_weights_at + groups * group_stride
    return Blocking(
        rank=rank,
        height=height,
        width=row_bytes // item,
        planes=planes,
        fused=fused,
        share=share,
        groups=groups,
        left_groups=left_groups,
        right_pace=_pace(columns * item, 1 if fused else sides * groups),
        left_pace=_pace(columns * item, sides * left_groups),
        group_stride=group_stride,
        row_stride=row_stride,
        left_sums_at=left_sums_at,
        right_weights_at=right_weights_at,
        stage_at=stage_at,
        scratch_bytes=WALK_BYTES + stage_at + (height * row_stride if staged else 0),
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
    stride, row = row, round_up(min(longest, row), STRIP_BYTES)
    visits = _parts(rank, STRIP_RANKS)
    size = min(_BLOCK_BYTES // (1 + staged), _BYTES_PER_VISIT * visits)
    fewest = 1 if fused else min(_ROWS_PER_VISIT * visits, _ENOUGH_ROWS)
    most = _WAYS if left_rank and stride % _WAY_BYTES == 0 else _MOST_ROWS
    return round_up(min(max(size // (planes * row), fewest), most), TILE), planes, row


def _pace(row: int, visits: int) -> int:
    """So that the next block has been asked for when this one has had its `visits`."""
    return math.ceil(row / _parts(row, LINE) / visits)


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
