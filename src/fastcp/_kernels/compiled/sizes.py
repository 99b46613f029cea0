"""Sizes that compiled loops and their callers must agree on."""

from .target import VECTOR_BYTES

# The bytes in a line of the cache.
LINE = 64
# The doubles that the loops over factors take at a time, whatever the CPU.
LANES = 8
# The rows of a product with such values whose sums fit the registers.
BAND = 8 if VECTOR_BYTES == 64 else 6
# The vectors of a list's entries that go through a formula together, and a thread's bytes for them.
FLAT_VECTORS = 64
FLAT_SCRATCH = 8 * LANES * (2 + 3 * FLAT_VECTORS)
# The codes of a packed mask whose look-ups are added before they are weighted.
CODES_IN_BLOCK = 4
# The indices of a long mode whose rows of a table stay in cache together.
BAND_ROWS = 512
# A mask is scanned this many flags at a time.
WORD = 64
# Keeps the lists of neighbouring fibres of a mask off the same lines of the cache.
STAGGER = 8


def round_up(length: int, multiple: int) -> int:
    return -(-length // multiple) * multiple
