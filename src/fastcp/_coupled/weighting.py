"""Reading the blocks, and weighting them into one problem of norm 1."""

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
from .data import CoupledData, WeightedBlock
from .equations import Use
from .layout import Layout

# The equations of a block with a smaller share of the whole norm would underflow.
_MIN_NORM = 1e-30


def check_block_weights(block_weights: Any, keys: Sequence[Key]) -> list[float] | None:
    """The factor on each block's sum of squares, or None for "equal"."""
    if isinstance(block_weights, str):
        check_choice(
            "block_weights, unless it has a number for each block,", block_weights, ["equal"]
        )
        return None
    items = for_each_block("block_weights", block_weights, keys)
    return [check_positive("each of block_weights", item) for item in items]


def read_block(name: str, values: Any, model_type: Any = None) -> Data:
    """The data of one block. See `open_data` for the `model_type`."""
    with _errors_about(name):
        source = open_data(Inputs(values, Labels.blank(len(values.shape))), model_type)
        if source.is_complex:
            raise TypeError("coupled models are for real data, but these are complex")
        return source.read()


def read_each(blocks: Blocks) -> list[Data]:
    """The data of every block. The caller holds `serial_blas`."""
    return [read_block(block_name(part.key), part.values) for part in blocks.parts]


def read_blocks(blocks: Blocks, layout: Layout, weights: Sequence[float] | None) -> CoupledData:
    """Read the blocks, and weight them into one problem."""
    return weighted_blocks(blocks, read_each(blocks), layout, weights)


def weighted_blocks(
    blocks: Blocks, data: Sequence[Data], layout: Layout, weights: Sequence[float] | None
) -> CoupledData:
    """The `data` of the blocks as one problem, in which their squared norms add up to 1.

    Each squared norm is proportional to the block's own times its weight. Without `weights`, all
    blocks get the same norm.
    """
    names = [block_name(part.key) for part in blocks.parts]
    for name, own in zip(names, data, strict=True):
        if not own.norm:
            raise ValueError(f"every observed entry of {name} is zero: leave that block out")

    log_norms = np.zeros(len(data))
    if weights is not None:
        log_norms = np.array([own.log_norm for own in data]) + np.log(weights) / 2
    norms = np.exp(log_norms - log_norms.max())
    norms /= math.hypot(*norms)
    if norms.min() < _MIN_NORM:
        raise ValueError(
            f"under these block_weights, {names[norms.argmin()]} counts for nothing beside "
            f"{names[norms.argmax()]}: raise its weight, or use block_weights='equal'"
        )

    weighted = []
    for part, own, norm, factors in zip(blocks.parts, data, norms, layout.factors, strict=True):
        uses = tuple(map(Use, factors, (*part.places, None)))
        weighted.append(WeightedBlock(own, float(norm), uses))
    shape = (*blocks.shape, *[1] * (layout.n_factors - layout.n_names))
    return CoupledData(layout, shape, weighted)


@contextmanager
def _errors_about(name: str) -> Iterator[None]:
    """The checks of a tensor call it Y, so their errors must say which block that is."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) not in (TypeError, ValueError):
            raise
        raise type(error)(f"in {name}, {error}") from None
