"""`Steps.block_diagonal` as a loop. A vector holds factors end to end."""

from __future__ import annotations

from ..sizes import LANES
from .addresses import ArrayObject, data_of, doubles, pointer_to, size_of
from .lanes import load, store


def add_block_product(
    blocks: ArrayObject, sizes: ArrayObject, vector: ArrayObject, out: ArrayObject
) -> None:
    """Add each R × R block times its factor."""
    matrices, x, sums, rank, at = (
        doubles(blocks),
        doubles(vector),
        doubles(out),
        size_of(blocks, 1),
        0,
    )
    for n in range(size_of(blocks, 0)):
        size = pointer_to(0, data_of(sizes))[n]
        for r in range(rank):
            for i in range(0, size, LANES):
                value = load(sums, at + r * size + i, size - i)
                for q in range(rank):
                    weight = matrices[(n * rank + r) * rank + q]
                    value += weight * load(x, at + q * size + i, size - i)
                store(sums, at + r * size + i, size - i, value)
        at += rank * size


EXPORTS = (add_block_product,)
