"""The block sizes of a compiled product, and the layout of its scratch memory.

The product is a `cuts.Product`: weights @ matrix (left), weights @ matrix.T (right), or both. The
rank is the number of rows of weights. `source/walk.py` divides the matrix into panels, which are
ranges of columns, and each panel into blocks of rows that fit the L2 cache. The loops of
`source/register_tiles.py` then visit a block once for each group of ranks that fits the registers.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from .sizes import CACHE_LINE, round_up
from .target import REGISTERS, VECTOR_BYTES

_HAS_32_REGISTERS = REGISTERS >= 32

# The right product keeps the sums of a tile in registers: so many rows, by at most so many vectors.
TILE_ROWS = 4
MAX_TILE_VECTORS = 5 if _HAS_32_REGISTERS else 3
# Several ranks may share a vector only in a tile of at least this many vectors. In a narrower one,
# broadcasting the matrix's entries would take longer than the arithmetic.
MIN_SHARED_VECTORS = 3 if _HAS_32_REGISTERS else 2
# The left product keeps the sums of a strip in registers: so many vectors of columns, by at most so
# many ranks.
STRIP_VECTORS = 4 if _HAS_32_REGISTERS else 2
MAX_STRIP_RANKS = 5 if _HAS_32_REGISTERS else 6
STRIP_BYTES = STRIP_VECTORS * VECTOR_BYTES
# Up to this rank the sums and weights of both products fit the registers together, so the two are
# fused into one visit.
MAX_FUSED_RANKS = 3 if _HAS_32_REGISTERS else 1

_MAX_BLOCK_ROWS = 64

# A thread's scratch memory begins with its `Walk` record. Offsets count from the end of that
# record. There follow the prefetch cursor, a few sums of squares, the left weights of a block, the
# sums of the left product, the packed right weights, and the copy of a masked block.
WALK_BYTES = 8 * CACHE_LINE
SQUARES_OFFSET = CACHE_LINE
LEFT_WEIGHTS_OFFSET = 2 * CACHE_LINE
# This stride is known at compile time, so that one register addresses the weights of all ranks.
LEFT_WEIGHTS_STRIDE = 8 * _MAX_BLOCK_ROWS + CACHE_LINE

# The L2 cache holds the present block, the prefetched next one, and a panel's weights and sums.
_MAX_BLOCK_BYTES = 3 * 2**16
_MAX_PANEL_BYTES = 3 * 2**17
# A block that is visited once is best small, since memory is fastest with few rows read side by
# side. Each further visit has to store its sums, so the block grows by these amounts to repay that.
# The minimum of rows stops growing at _ENOUGH_ROWS.
_BYTES_PER_VISIT = 2**15
_ROWS_PER_VISIT = 8
_ENOUGH_ROWS = 24
# Rows that are a multiple of a cache way apart compete for one set of the L1 cache.
_L1_WAYS = 8
_L1_WAY_BYTES = 4096
# Limits on the bytes in a row of a panel. Long rows are read faster from memory, but the sums of
# the left product and the copy of a masked block grow with them.
_FUSED_ROW_BYTES = 32768
_LONG_ROW_BYTES = 16384
_SHORT_ROW_BYTES = 8192
_MIN_ROW_BYTES = 2048


def ranks_per_vector_choices(itemsize: int) -> list[int]:
    """The numbers of ranks that may share a vector of the right product."""
    return [ranks for ranks in (1, 2, 4, 8) if ranks * itemsize <= VECTOR_BYTES]


class Blocking(NamedTuple):
    """The plan of one product. Compiled code reads the fields as 64-bit integers, in this order."""

    rank: int
    # The rows of a block and the columns of a panel, at most.
    height: int
    width: int
    # The matrices of the stack that one panel spans. Only a right product alone has more than 1.
    planes: int
    # 1 if both products are taken in one visit.
    fused: int
    ranks_per_vector: int
    # The groups of ranks in each product. Each group takes one visit to a block.
    right_groups: int
    left_groups: int
    # The bytes of the next block to prefetch for each cache line that a product reads.
    right_pace: int
    left_pace: int
    # The bytes between the groups of packed right weights.
    group_stride: int
    # The bytes between the rows of the left sums, and of a masked block's copy.
    row_stride: int
    left_sums_offset: int
    right_weights_offset: int
    stage_offset: int
    scratch_bytes: int


@lru_cache(maxsize=256)
def blocking_for(
    count: int,
    rows: int,
    columns: int,
    left_rank: int,
    right_rank: int,
    itemsize: int,
    staged: bool,
) -> Blocking:
    """The plan for one thread's part of a stack, of `count` × `rows` × `columns` entries.

    A rank is 0 if that product is not wanted, and otherwise the two are equal. A `staged` block is
    first copied to the scratch memory, with zeros where its mask is False.
    """
    rank = left_rank or right_rank
    n_products = 2 if left_rank and right_rank else 1
    fused = n_products == 2 and rank <= MAX_FUSED_RANKS
    matrix_row_bytes = columns * itemsize
    height, planes, row_bytes = _block_size(count, matrix_row_bytes, rank, left_rank, fused, staged)
    width = row_bytes // itemsize

    if fused:
        ranks_per_vector = 1
    else:
        ranks_per_vector = _best_ranks_per_vector(rank, rows, planes, min(columns, width), itemsize)
    vectors = _ceil_div(rank, ranks_per_vector)
    right_groups = _ceil_div(vectors, MAX_TILE_VECTORS)
    left_groups = _ceil_div(rank, MAX_STRIP_RANKS)
    right_visits = 1 if fused else n_products * right_groups

    ranks_per_group = ranks_per_vector * _ceil_div(vectors, right_groups)
    group_stride = planes * row_bytes * ranks_per_group if right_rank else 0
    # A spare cache line lets whole vectors be written past the end of a row. An odd number of lines
    # keeps the rows off the same cache sets.
    row_lines = (_ceil_div(row_bytes, CACHE_LINE) + 1) | 1
    row_stride = row_lines * CACHE_LINE
    left_sums_offset = LEFT_WEIGHTS_OFFSET + left_rank * LEFT_WEIGHTS_STRIDE
    right_weights_offset = left_sums_offset + left_rank * row_stride
    stage_offset = right_weights_offset + right_groups * group_stride
    stage_bytes = height * row_stride if staged else 0
    return Blocking(
        rank=rank,
        height=height,
        width=width,
        planes=planes,
        fused=fused,
        ranks_per_vector=ranks_per_vector,
        right_groups=right_groups,
        left_groups=left_groups,
        right_pace=_prefetch_pace(matrix_row_bytes, right_visits),
        left_pace=_prefetch_pace(matrix_row_bytes, n_products * left_groups),
        group_stride=group_stride,
        row_stride=row_stride,
        left_sums_offset=left_sums_offset,
        right_weights_offset=right_weights_offset,
        stage_offset=stage_offset,
        scratch_bytes=WALK_BYTES + stage_offset + stage_bytes,
    )


def _block_size(
    count: int, matrix_row_bytes: int, rank: int, left_rank: int, fused: bool, staged: bool
) -> tuple[int, int, int]:
    """The rows of a block, the matrices that it spans, and the bytes in each of its rows."""
    if fused:
        max_row_bytes = _FUSED_ROW_BYTES
    elif left_rank > 3 or staged:
        max_row_bytes = _SHORT_ROW_BYTES
    else:
        max_row_bytes = _LONG_ROW_BYTES
    max_row_bytes = min(max_row_bytes, max(_MAX_PANEL_BYTES // rank, _MIN_ROW_BYTES))
    row_bytes = round_up(min(max_row_bytes, matrix_row_bytes), STRIP_BYTES)

    # The right product sums over the matrices too, so several short rows can act as one long row.
    planes = 1 if left_rank else min(count, max(1, max_row_bytes // matrix_row_bytes))
    if TILE_ROWS < planes < count:
        planes -= planes % TILE_ROWS

    visits = _ceil_div(rank, MAX_STRIP_RANKS)
    # A staged block is in the cache twice.
    max_block_bytes = _MAX_BLOCK_BYTES // 2 if staged else _MAX_BLOCK_BYTES
    block_bytes = min(max_block_bytes, _BYTES_PER_VISIT * visits)
    min_rows = 1 if fused else min(_ROWS_PER_VISIT * visits, _ENOUGH_ROWS)
    rows_collide = left_rank and matrix_row_bytes % _L1_WAY_BYTES == 0
    max_rows = _L1_WAYS if rows_collide else _MAX_BLOCK_ROWS
    rows = min(max(block_bytes // (planes * row_bytes), min_rows), max_rows)
    return round_up(rows, TILE_ROWS), planes, row_bytes


def _prefetch_pace(row_bytes: int, visits: int) -> int:
    """The bytes to prefetch per line read, so that all visits together fetch one further block."""
    lines = _ceil_div(row_bytes, CACHE_LINE)
    return math.ceil(row_bytes / lines / visits)


def _best_ranks_per_vector(rank: int, rows: int, planes: int, columns: int, itemsize: int) -> int:
    """The number of ranks in a vector that makes the right product of a panel fastest.

    More ranks in a vector save visits to the tensor, but pad the rank and are slower to pack.
    """

    def estimated_cycles(ranks_per_vector: int) -> float:
        vectors = _ceil_div(rank, ranks_per_vector)
        groups = _ceil_div(vectors, MAX_TILE_VECTORS)
        if ranks_per_vector > 1 and vectors // groups < MIN_SHARED_VECTORS:
            return math.inf
        # A run is the neighbouring columns that one vector holds for each of its ranks.
        run_length = VECTOR_BYTES // itemsize // ranks_per_vector
        runs = planes * _ceil_div(columns, run_length)
        per_run = TILE_ROWS * vectors + groups * (1 + 4 / ranks_per_vector)
        per_tile = vectors * (9 + 4 * ranks_per_vector) + 30 * groups
        packing = 2 * runs * vectors * ranks_per_vector
        return (runs * per_run + per_tile) * rows / TILE_ROWS + packing

    return min(ranks_per_vector_choices(itemsize), key=estimated_cycles)


def _ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)
