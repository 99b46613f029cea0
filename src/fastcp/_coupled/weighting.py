"""Reads the blocks, and scales them by `block_weights` into the joint problem of norm 1."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._gradients.data import Data
from .._gradients.source import open_data
from .._inputs.labels import Labels
from .._inputs.operands import Inputs
from .._utils.validate import check_choice, check_positive
from .blocks import Blocks, Key, block_name, for_each_block
from .data import CoupledData, ScaledBlock
from .equations import FactorUse
from .layout import Layout

# The least norm of a block in the joint problem. Products of its squares would underflow if it were
# allowed to be arbitrarily small.
_MIN_NORM = 1e-30


def check_block_weights(block_weights: Any, keys: Sequence[Key]) -> list[float] | None:
    """Return the multiplier of each block's sum of squares, or None for "equal".

    "equal" gives all blocks the same norm. Weights of 1 differ from that: they keep the ratios of
    the blocks' norms.
    """
    if isinstance(block_weights, str):
        check_choice(
            "block_weights, unless it has a number for each block,", block_weights, ["equal"]
        )
        return None
    items = for_each_block("block_weights", block_weights, keys)
    return [check_positive("each of block_weights", item) for item in items]


def read_block(name: str, values: Any, model_dtype: Any = None) -> Data:
    """Return the `Data` of one block, whose errors mention its `name`.

    `model_dtype` is the dtype of a model that the data are to be compared with: see `open_data`.
    """
    with _errors_about(name):
        source = open_data(Inputs(values, Labels.blank(len(values.shape))), model_dtype)
        if source.is_complex:
            raise TypeError("coupled models are for real data, but these are complex")
        return source.read()


def read_each(blocks: Blocks) -> list[Data]:
    """Return the `Data` of every block. The caller must be inside `serial_blas`."""
    return [read_block(block_name(part.key), part.values) for part in blocks.parts]


def read_blocks(
    blocks: Blocks, layout: Layout, block_weights: Sequence[float] | None
) -> CoupledData:
    """Read the blocks, and scale them into the joint problem."""
    return scale_blocks(blocks, read_each(blocks), layout, block_weights)


def scale_blocks(
    blocks: Blocks, data: Sequence[Data], layout: Layout, block_weights: Sequence[float] | None
) -> CoupledData:
    """Return the joint problem for the blocks' `data`, in which their squared norms add up to 1.

    Each squared norm is proportional to that of the user's block times its block weight. If
    `block_weights` is None, all blocks get the same norm.
    """
    names = [block_name(part.key) for part in blocks.parts]
    for name, tensor in zip(names, data, strict=True):
        if not tensor.norm:
            raise ValueError(f"every observed entry of {name} is zero: leave that block out")

    # Logarithms are used, since the ratios of the norms of blocks in different units may overflow.
    log_norms = np.zeros(len(data))
    if block_weights is not None:
        log_norms = np.array([tensor.log_norm for tensor in data]) + np.log(block_weights) / 2
    norms = np.exp(log_norms - log_norms.max())
    norms /= math.hypot(*norms)
    if norms.min() < _MIN_NORM:
        raise ValueError(
            f"under these block_weights, {names[norms.argmin()]} counts for nothing beside "
            f"{names[norms.argmax()]}: raise its weight, or use block_weights='equal'"
        )

    scaled_blocks = []
    for block_index, block in enumerate(blocks.parts):
        uses = []
        for mode, index_map in zip(block.modes, block.index_maps, strict=True):
            uses.append(FactorUse(mode, index_map))
        carrier = layout.carriers[block_index]
        is_weight_factor = carrier >= layout.n_modes
        if is_weight_factor:
            uses.append(FactorUse(carrier))
        scaled_blocks.append(ScaledBlock(data[block_index], float(norms[block_index]), tuple(uses)))
    return CoupledData(layout, layout.factor_lengths(blocks.shape), scaled_blocks)


@contextmanager
def _errors_about(name: str) -> Iterator[None]:
    """Prefix a plain TypeError or ValueError with the block's name, since the checks call it Y.

    Subclasses pass unchanged, since their constructors may take other arguments.
    """
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"in {name}, {error}") from None
