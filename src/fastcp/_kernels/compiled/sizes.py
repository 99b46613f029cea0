"""Sizes and layouts that the compiled loops and their callers must agree on."""

from .target import VECTOR_BYTES

# The bytes in a cache line.
CACHE_LINE = 64
# The doubles in a vector of `source/lanes.py`, whatever the CPU. They fill one cache line.
LANES = 8
# The small sweeps pack a matrix in bands of this many rows, whose sums all fit the registers.
PACKED_ROWS = 8 if VECTOR_BYTES == 64 else 6
# A formula is applied to a list of entries in batches of this many vectors.
LIST_BATCH_VECTORS = 64
# A thread's scratch memory for such a batch: two vectors of sums, and the batch's values, weights
# and results.
LIST_SCRATCH_BYTES = 8 * LANES * (2 + 3 * LIST_BATCH_VECTORS)
# A packed mask is summed in blocks of this many codes. The look-ups of a block are added before
# they are multiplied by the other modes' factors.
CODES_PER_BLOCK = 4
# A long mode of a sparse tensor is summed in bands of this many indices, which stay in cache.
BAND_ROWS = 512
# A mask is scanned this many flags at a time, as the bits of one integer.
WORD_BITS = 64
# The lists of neighbouring fibres of a mask are `length | STAGGER` items apart. Setting this bit
# keeps that distance from being a large power of two, which would map them to the same cache sets.
STAGGER = 8

# In the small sweeps, the state of a start ends with five scalars, in this order.
STATE_SCALARS = 5
# The lowest objective so far.
BEST_OBJECTIVE = 0
# The strength of the extrapolation, its ceiling, and 1 if the next sweep extrapolates.
STRENGTH = 1
CEILING = 2
IS_EXTRAPOLATING = 3
# The squared norm of the last mode's latest step.
STEP_SQUARES = 4


def round_up(length: int, multiple: int) -> int:
    """The smallest multiple of `multiple` that is at least `length`."""
    return -(-length // multiple) * multiple
