"""The compiled twin of `../updates.py`, which says what each step computes.

The loops are in `source/`: `block_loops.py` where all indices share one Γ, `update_loops.py` where
each has its own, and `column_loops.py` for constrained columns.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy import ascontiguousarray as contiguous

from ..._threads.counts import thread_count, threads_for
from ..._utils.buffers import temporary
from ..._utils.types import Array, Bases, Modes, Shape
from ..columns import FITS, WORK_ROWS
from ..products import contract_ends
from ..updates import Operator, Steps, column_work, singularity_limits
from .sizes import LANES, round_up
from .sweeps import SmallSweeps
from .toolchain import functions
from .workers import workers

# The number of multiplications in an update that repays giving work to another thread.
_WORK_PER_THREAD = 2**15
# A solve with one Γ needs more work to be threaded, since each thread factorises Γ for itself.
_MIN_THREADED_SOLVE_WORK = 2**18
# A Gram matrix goes to a plain compiled loop up to the first number of multiplications, and then to
# BLAS. Above the second it may be shared among the threads, like a product with the tensor.
_MAX_GRAM_WORK = 2**16
_MIN_THREADED_GRAM_WORK = 2**19
# Loops that take eight indices at a time hold a Γ in each SIMD lane. Up to this rank, those eight
# matrices stay in cache.
_MAX_RANK_IN_LANES = 40
# Compiled code selects a fit of `columns.py` by its index.
_FIT_INDICES = {name: index for index, name in enumerate(FITS)}


@lru_cache(maxsize=64)
def _limits(rank: int, precision: float) -> Array:
    """The `SingularityLimits` as an array of doubles, for compiled code to read."""
    return np.array(singularity_limits(rank, precision))


class CompiledSteps(Steps):
    """The compiled steps, for real factors in double precision with at most `rank` components.

    An instance owns scratch memory, so only one thread may call it at a time.
    """

    slowdown = 1

    def __init__(self, rank: int) -> None:
        self._gram_fits_lanes = rank <= _MAX_RANK_IN_LANES
        # `block_loops.py` needs one padded factorisation and three strips.
        doubles = (rank + LANES) * (rank + 10 * LANES)
        if self._gram_fits_lanes:
            # In each lane, `update_loops.py` needs Γ, its factorisation and three vectors of length
            # R. One more cache line allows for alignment.
            doubles = max(doubles, LANES * (2 * rank**2 + 3 * rank + 1))
        # The scratch memory has a row for each thread.
        self._scratch = np.empty((1, round_up(doubles, LANES)))

    def _threads_for(self, rhs: Array) -> int:
        """The number of threads that an update repays. The scratch memory grows to serve them."""
        threads = threads_for(rhs.size * rhs.shape[1] // _WORK_PER_THREAD)
        if threads > len(self._scratch):
            self._scratch = np.empty((threads, self._scratch.shape[1]))
        return threads

    def solve(
        self, gram: Array, rhs: Array, current: Array, precision: float, singular: bool = False
    ) -> Array:
        limits = _limits(rhs.shape[1], precision)
        if gram.ndim == 4:
            if not self._gram_fits_lanes:
                return super().solve(gram, rhs, current, precision, singular)
            return self._update("solve_each", gram, rhs, current, limits)
        if rhs.size * rhs.shape[1] > _MIN_THREADED_SOLVE_WORK:
            return self._update("solve_shared_part", gram, rhs, current, limits)
        out = np.empty(rhs.shape)
        arrays = contiguous(gram), contiguous(rhs), contiguous(current)
        functions.solve_shared(*arrays, limits, self._scratch, out)
        return out

    def solve_nonneg(self, gram: Array, rhs: Array, current: Array) -> Array:
        if not self._gram_fits_lanes:
            return super().solve_nonneg(gram, rhs, current)
        return self._update("solve_nonneg", gram, rhs, current, None)

    def _update(
        self, task: str, gram: Array, rhs: Array, current: Array, limits: Array | None
    ) -> Array:
        """Run a compiled update of a factor, with a range of the indices for each thread."""
        threads = self._threads_for(rhs)
        out = temporary(rhs.shape)
        # The fields of an `update_loops._Update`.
        arrays = contiguous(gram), contiguous(rhs), contiguous(current), limits, self._scratch, out
        workers.run(task, (*map(id, arrays), threads), threads, threads)
        return out

    def changes(self, gram: Array, rhs: Array, old: Array | None, new: Array) -> list[float]:
        if gram.ndim == 4 and not self._gram_fits_lanes:
            return super().changes(gram, rhs, old, new)
        return self._moves(gram, rhs, old, new)[0]

    def moves(self, gram: Array, rhs: Array, old: Array, new: Array) -> list[list[float]]:
        if gram.ndim == 4 and not self._gram_fits_lanes:
            return super().moves(gram, rhs, old, new)
        return self._moves(gram, rhs, old, new)

    def _moves(self, gram: Array, rhs: Array, old: Array | None, new: Array) -> list[list[float]]:
        out = np.empty((2, len(new)))
        new = contiguous(new)
        loop = functions.moves_shared if gram.ndim == 3 else functions.moves_each
        from_zero = old is None
        # With `from_zero` the loop ignores `old`, but still needs an array of that shape.
        old = new if old is None else contiguous(old)
        loop(contiguous(gram), contiguous(rhs), old, new, from_zero, self._scratch, out)
        return out.tolist()

    def inners(self, first: Array, second: Array) -> list[float]:
        out = np.empty(len(first))
        functions.inners(contiguous(first), contiguous(second), out)
        return out.tolist()

    def grams(self, factor: Array) -> Array:
        count, rank, size = factor.shape
        work = rank * rank * size
        if work <= _MAX_GRAM_WORK:
            out = np.empty((count, rank, rank))
            functions.grams(contiguous(factor), out)
            return out
        # At a high rank BLAS halves its time by the symmetry, so two threads would gain nothing.
        if work > _MIN_THREADED_GRAM_WORK and (self._gram_fits_lanes or thread_count() > 2):
            return np.array([contract_ends("auto", rows[None], rows) for rows in factor])
        return super().grams(factor)

    def extrapolate(self, old: Array, new: Array, amounts: Array) -> Array:
        out = temporary(new.shape)
        functions.extrapolate(contiguous(old), contiguous(new), amounts, out)
        return out

    def fit_columns(
        self,
        name: str,
        nonneg: bool,
        curvature: Array,
        rhs: Array,
        weights: Array,
        current: Array,
        left_weights: Array | None = None,
    ) -> Array:
        out = current.copy()
        work = column_work(WORK_ROWS + 1, rhs.shape[1], left_weights)
        arrays = contiguous(curvature), contiguous(rhs), contiguous(weights)
        functions.fit_columns(_FIT_INDICES[name], int(nonneg), *arrays, work, out)
        return out

    def fit_factor(
        self,
        name: str,
        nonneg: bool,
        gram: Array,
        rhs: Array,
        weights: Array,
        current: Array,
        left_weights: Array | None = None,
    ) -> Array:
        out = current.copy()
        work = column_work(WORK_ROWS + 2, rhs.shape[2], left_weights)
        arrays = contiguous(gram), contiguous(rhs), contiguous(weights)
        functions.fit_factor(_FIT_INDICES[name], int(nonneg), *arrays, work, out)
        return out

    def small_sweeps(
        self, core: Array, mask: Array | None, bases: Bases, rank: int, nonneg: Modes
    ) -> SmallSweeps | None:
        if not self._gram_fits_lanes:
            return None
        return SmallSweeps(core, mask, bases, rank, nonneg)

    def block_diagonal(self, blocks: Array, sizes: Shape) -> Operator:
        if not self._gram_fits_lanes:
            return super().block_diagonal(blocks, sizes)
        blocks = contiguous(blocks)
        lengths = np.array(sizes, np.int64)

        def product(vector: Array) -> Array:
            out = np.zeros(len(vector))
            functions.add_block_product(blocks, lengths, contiguous(vector), out)
            return out

        return product
