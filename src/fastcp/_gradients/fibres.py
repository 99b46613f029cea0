"""Sums over the fibres of a dense tensor along one mode."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._storage.block import Block, Job, Projection, block_sized
from .._storage.memory import MemoryTensor
from .._storage.tensor import MIN_BUDGET, Tensor
from .._storage.tiling import Grid, tile_shape
from .._utils.algebra import double_type
from .._utils.types import Array


def unfolding_gram(tensor: MemoryTensor, mode: int) -> Array:
    """The Gram matrix Σ f fᴴ of the fibres f along a mode, I × I. Missing entries count as zero.

    This is Y₍ₙ₎ Y₍ₙ₎ᴴ, whose eigenvectors are the left singular vectors of the mode's unfolding. It
    is not divided by ‖Y‖². The loop is not a `Job` (an ordinary pass over the tensor), since the
    blocks of a job need not hold whole fibres.
    """
    chunk = tensor.chunk
    axis = chunk.modes.index(mode)
    shape = chunk.values.shape
    length = shape[axis]
    # A tile's sides are multiples of those of `grain`, so every tile holds whole fibres.
    grain = tuple(size if other == axis else 1 for other, size in enumerate(shape))
    tile = tile_shape(shape, (), max(MIN_BUDGET, length**2), 1, grain)

    gram = np.zeros((length, length), double_type(tensor.dtype))
    grid = Grid(shape, tile)
    for number in range(len(grid)):
        block = tensor.reading.block(*chunk.part(grid[number]))
        fibres = np.moveaxis(block.values, axis, 0).reshape(length, -1)
        gram += fibres @ fibres.conj().T
    return gram


def observed_fibres(tensor: Tensor, mode: int) -> Array:
    """Flags of the fibres along `mode` that hold any observed entry, with length 1 in that mode."""
    mask = tensor.mask_in_memory()
    if mask is not None:
        return np.asarray(mask.any(axis=mode, keepdims=True))
    (flags,) = tensor.run(Job(partial(_observed_in_block, mode), (), block_sized))
    # A job's result has a leading axis for the components. Here that has length 1, and takes the
    # place of `mode`.
    return flags.values.transpose(np.argsort([mode, *flags.modes])).astype(bool)


def _observed_in_block(mode: int, block: Block) -> list[Projection]:
    # The flags of several blocks are added, which for booleans is their union.
    flags = np.asarray(block.pattern().values.any(axis=block.modes.index(mode)))
    return [Projection(flags[None], tuple(other for other in block.modes if other != mode))]
