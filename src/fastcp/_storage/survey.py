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

# To avoid overflow and underflow, each block adds its squares to one of three bins: for huge,
# ordinary and tiny entries. Those are first scaled by 2**(−600), 1 and 2**600.
_BIN_EXPONENT = 600
# A larger block is sampled for NaN before it is read.
_MIN_PROBED_SIZE = 2**19


class Survey(NamedTuple):
    """What the first pass finds. The norm of the observed entries is `norm` · 2**`exponent`."""

    norm: float
    exponent: int
    n_nan: int
    n_infinite: int
    # For each mode, the number of holes in each slice. The list is empty for complete data.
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
        # Complete data of ordinary size need only a sum of squares, which takes no temporaries.
        squares = tensor.run(Job(_squares_block, (), _no_scratch))[0].values[0]
        if _in_range(squares, tensor.dtype):
            return Survey(math.sqrt(squares), 0, 0, 0, [])
    summary, *slices = tensor.run(Job(_survey_block, (), block_sized))
    *bins, n_nan, n_infinite = summary.values
    missing = []
    if slices[0].values.any():
        missing = [part.values[0] for part in slices]
    return Survey(*binned_norm(bins), int(n_nan), int(n_infinite), missing)


def binned_norm(sums: Sequence[float]) -> tuple[float, int]:
    """The norm and the exponent of a `Survey`, from the sums of `binned_squares`."""
    exponents = _BIN_EXPONENT, 0, -_BIN_EXPONENT
    bins = zip(sums, exponents, strict=True)
    used_bins = [(squares, exponent) for squares, exponent in bins if squares]
    max_exponent = max((exponent for _, exponent in used_bins), default=0)
    norms = [math.ldexp(squares**0.5, exponent - max_exponent) for squares, exponent in used_bins]
    return math.hypot(*norms), max_exponent


def safe_exponent(dtype: np.dtype) -> int:
    """The e for which norms from 2**−e to 2**e can safely be squared and multiplied by factors."""
    return np.finfo(dtype).maxexp // 4


def _in_range(squares: float, dtype: np.dtype) -> bool:
    """Whether the norm that has this sum of squares is within the range of `safe_exponent`."""
    return 4.0 ** -safe_exponent(dtype) < squares < 4.0 ** safe_exponent(dtype)


def _squares_block(block: Block) -> list[Projection]:
    """The block's sum of squares, which is NaN if the block holds any."""
    values = block.values
    if values.size > _MIN_PROBED_SIZE:
        # A sample of about 256 entries often shows a NaN, which saves reading the others. An odd
        # step is less likely to stay in one column.
        step = (values.size // 256) | 1
        if np.isnan(values.flat[::step]).any():
            return [scalars(math.nan)]
    return [scalars(block.squared_norm())]


def _no_scratch(sizes: Mapping[int, int]) -> int:
    return 0


def _survey_block(block: Block) -> list[Projection]:
    """The three bins with the numbers of NaN and infinities, then each mode's holes by slice."""
    values = block.values
    observed = block.observed
    squares = sum_of_squares(values)
    n_nan = 0
    n_infinite = 0
    if not math.isfinite(squares):
        n_unmasked = values.size if observed is None else np.count_nonzero(observed)
        values, observed = clear(block.policy, values, observed, nan_too=True)
        n_nan = int(n_unmasked - np.count_nonzero(observed))
        squares = sum_of_squares(values)
    if not math.isfinite(squares):
        finite = np.isfinite(values)
        n_infinite = values.size - int(np.count_nonzero(finite))
        values, _ = clear(block.policy, values, finite, nan_too=False)
        squares = sum_of_squares(values)
    by_mode = dict(zip(block.modes, count_missing(observed, values.shape), strict=True))
    counts = [Projection(by_mode[mode][None], (mode,)) for mode in sorted(by_mode)]
    return [scalars(*binned_squares(values, squares), n_nan, n_infinite), *counts]


def binned_squares(values: Array, squares: float) -> tuple[float, float, float]:
    """The sum of squares of finite values in the bin that suits it: huge, ordinary or tiny.

    `squares` is the plain sum, which may have overflowed or underflowed.
    """
    if _in_range(squares, values.dtype) or not values.any():
        return 0.0, squares, 0.0
    if np.finfo(values.dtype).bits == 32:
        # The squares of any single-precision numbers are in range in double precision.
        return 0.0, sum_of_squares(values.astype(np.result_type(values, np.float64))), 0.0
    if squares > 1:
        return sum_of_squares(times_power_of_two(values, -_BIN_EXPONENT)), 0.0, 0.0
    return 0.0, 0.0, sum_of_squares(times_power_of_two(values, _BIN_EXPONENT))


def count_missing(observed: Array | None, shape: Shape) -> list[Array]:
    """For each axis, the number of holes in each slice."""
    if observed is None:
        return [np.zeros(size, np.int64) for size in shape]
    if observed.size - np.count_nonzero(observed) < FEW_HOLES * observed.size:
        places = np.unravel_index(np.flatnonzero(~observed), shape)
        return [np.bincount(at, minlength=size) for at, size in zip(places, shape, strict=True)]
    # Many holes are counted by BLAS, as the row and column sums of the mask seen as a matrix.
    # The flags are converted and not viewed as bytes, since True may be stored as 255.
    split = even_split(shape)
    matrix = observed.reshape(math.prod(shape[:split]), -1).astype(np.float32)
    if max(matrix.shape) >= 2**24:
        # Single precision counts exactly only up to 2**24.
        matrix = matrix.astype(np.float64)
    n_rows, n_columns = matrix.shape
    row_sums = (matrix @ np.ones(n_columns, matrix.dtype)).reshape(shape[:split])
    column_sums = (np.ones(n_rows, matrix.dtype) @ matrix).reshape(shape[split:])
    counts = []
    for sums in (row_sums, column_sums):
        for axis in range(sums.ndim):
            other_axes = tuple(other for other in range(sums.ndim) if other != axis)
            counts.append(sums.sum(other_axes, np.int64))
    return [observed.size // len(count) - count for count in counts]


def count_negative(tensor: Tensor) -> int:
    """How many observed entries are below zero."""
    return int(tensor.run(Job(_count_negative_block, (), block_sized))[0].values[0])


def _count_negative_block(block: Block) -> list[Projection]:
    return [scalars(int(np.count_nonzero(block.values < 0)))]
