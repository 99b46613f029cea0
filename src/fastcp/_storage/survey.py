"""The first pass of a fit: the norm of the data, and what is missing or not finite."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._kernels.blas import sum_of_squares
from .._kernels.masks import FEW_HOLES, clear
from .._utils.algebra import times_power_of_two
from .._utils.split import even_split
from .._utils.types import Array, Shape
from .block import Block, Job, Projection, block_sized, scalars
from .tensor import Tensor

# Squares are summed in three bins, of entries scaled by 2**(−600), 1 and 2**600.
_BIN_EXPONENT = 600
_PROBED_SIZE = 2**19


class Survey(NamedTuple):
    """The norm of the observed entries is `norm` · 2**`exponent`."""

    norm: float
    exponent: int
    n_nan: int
    n_infinite: int
    # For each mode, how many entries each slice lacks. Empty if none does.
    missing: list[Array]

    def refuse_infinite(self) -> None:
        if self.n_infinite:
            raise ValueError(
                f"Y must be finite, but has infinite entries ({self.n_infinite}). "
                "Mask them, or set them to NaN, to leave them out of a fit"
            )


def survey(tensor: Tensor) -> Survey:
    """Read the tensor once. NaN counts as missing; nothing under the mask counts at all."""
    if tensor.in_memory and not tensor.has_mask:
        # The usual case needs no temporaries, so it can go in large blocks.
        squares = tensor.run(Job(_squares_block, (), _no_scratch))[0].values[0]
        if _in_range(squares, tensor.dtype):
            return Survey(math.sqrt(squares), 0, 0, 0, [])
    summary, *slices = tensor.run(Job(_survey_block, (), block_sized))
    *bins, n_nan, n_infinite = summary.values
    missing = [part.values[0] for part in slices] if slices[0].values.any() else []
    return Survey(*binned_norm(bins), int(n_nan), int(n_infinite), missing)


def binned_norm(sums: Sequence[float]) -> tuple[float, int]:
    """The norm and the exponent of a `Survey`, from the sums of `binned_squares`."""
    bins = list(zip(sums, (_BIN_EXPONENT, 0, -_BIN_EXPONENT), strict=True))
    largest = next((exponent for squares, exponent in bins if squares), 0)
    return math.hypot(*(math.ldexp(s**0.5, e - largest) for s, e in bins if s)), largest


def safe_exponent(dtype: np.dtype) -> int:
    """Norms within 2**± this can be squared, and multiplied by factors, without harm."""
    return np.finfo(dtype).maxexp // 4


def _in_range(squares: float, dtype: np.dtype) -> bool:
    return 4.0 ** -safe_exponent(dtype) < squares < 4.0 ** safe_exponent(dtype)


def _squares_block(block: Block) -> list[Projection]:
    # A few entries often show that there are NaN, which saves reading the rest.
    values = block.values
    if values.size > _PROBED_SIZE and np.isnan(values.flat[:: values.size // 256 | 1]).any():
        return [scalars(math.nan)]
    return [scalars(block.squared_norm())]


def _no_scratch(sizes: Mapping[int, int]) -> int:
    return 0


def _survey_block(block: Block) -> list[Projection]:
    values, observed = block.values, block.observed
    squares, n_nan, n_infinite = sum_of_squares(values), 0, 0
    if not math.isfinite(squares):
        before = values.size if observed is None else np.count_nonzero(observed)
        values, observed = clear(block.policy, values, observed, nan_too=True)
        n_nan, squares = int(before - np.count_nonzero(observed)), sum_of_squares(values)
    if not math.isfinite(squares):
        finite = np.isfinite(values)
        n_infinite = values.size - int(np.count_nonzero(finite))
        values, _ = clear(block.policy, values, finite, nan_too=False)
        squares = sum_of_squares(values)
    by_mode = dict(zip(block.modes, count_missing(observed, values.shape), strict=True))
    counts = [Projection(by_mode[mode][None], (mode,)) for mode in sorted(by_mode)]
    return [scalars(*binned_squares(values, squares), n_nan, n_infinite), *counts]


def binned_squares(values: Array, squares: float) -> tuple[float, float, float]:
    if _in_range(squares, values.dtype) or not values.any():
        return 0.0, squares, 0.0
    if np.finfo(values.dtype).bits == 32:
        return 0.0, sum_of_squares(values.astype(np.result_type(values, np.float64))), 0.0
    if squares > 1:
        return sum_of_squares(times_power_of_two(values, -_BIN_EXPONENT)), 0.0, 0.0
    return 0.0, 0.0, sum_of_squares(times_power_of_two(values, _BIN_EXPONENT))


def count_missing(observed: Array | None, shape: Shape) -> list[Array]:
    """For each axis, the holes in each slice."""
    if observed is None:
        return [np.zeros(size, np.int64) for size in shape]
    if observed.size - np.count_nonzero(observed) < FEW_HOLES * observed.size:
        places = np.unravel_index(np.flatnonzero(~observed), shape)
        return [np.bincount(at, minlength=size) for at, size in zip(places, shape, strict=True)]
    # Two sums over the whole leave small arrays. True may be stored as 255, so not as bytes.
    split = even_split(shape)
    matrix = observed.reshape(math.prod(shape[:split]), -1).astype(np.float32)
    if max(matrix.shape) >= 2**24:
        matrix = matrix.astype(np.float64)
    rows, columns = (np.ones(length, matrix.dtype) for length in matrix.shape)
    counts = []
    for side in ((matrix @ columns).reshape(shape[:split]), (rows @ matrix).reshape(shape[split:])):
        axes = range(side.ndim)
        counts += [side.sum(tuple(a for a in axes if a != axis), np.int64) for axis in axes]
    return [observed.size // len(count) - count for count in counts]


def count_negative(tensor: Tensor) -> int:
    """How many observed entries are below zero."""
    return int(tensor.run(Job(_count_negative_block, (), block_sized))[0].values[0])


def _count_negative_block(block: Block) -> list[Projection]:
    return [scalars(int(np.count_nonzero(block.values < 0)))]
