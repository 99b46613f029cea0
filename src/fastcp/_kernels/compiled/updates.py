"""Calls of the compiled small steps. `../updates.py` says what each computes."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy import ascontiguousarray as dense

from ..._threads.counts import thread_count, threads_for
from ..._utils.buffers import temporary
from ..._utils.types import Array, Bases, Modes, Shape
from ..columns import FITS, WORK
from ..products import contract_ends
from ..updates import Operator, Steps, column_work, singularity_limits
from .sizes import LANES, round_up
from .sweeps import SmallSweeps
from .toolchain import functions
from .workers import workers

# Multiplications of an update that repay giving work to another thread.
_WORK_PER_THREAD = 2**15
# The same for a solve with one Γ, which each thread has to factorise for itself.
_SHARED_SOLVE_WORK = 2**18
# With more multiplications than this, BLAS is the faster for a Gram matrix, until that is large
# enough to be shared among the threads like a pass.
_MAX_GRAM_WORK = 2**16
_SHARED_GRAM_WORK = 2**19
# Loops that take eight indices at a time hold eight copies of Γ, which must stay in cache.
_MAX_RANK_IN_LANES = 40
_NUMBERS = {name: number for number, name in enumerate(FITS)}


@lru_cache(maxsize=64)
def _limits(rank: int, precision: float) -> Array:
    return np.array(singularity_limits(rank, precision))


class CompiledSteps(Steps):
    """For real factors in double precision, of at most `rank` components."""

    slowdown = 1

    def __init__(self, rank: int) -> None:
        self._suits_lanes = rank <= _MAX_RANK_IN_LANES
        # A factorisation of `block_loops.py`, with its padding and three strips.
        doubles = (rank + LANES) * (rank + 10 * LANES)
        if self._suits_lanes:
            doubles = max(doubles, LANES * (2 * rank**2 + 3 * rank + 1))
        # A row for each thread.
        self._scratch = np.empty((1, round_up(doubles, LANES)))

    def _threads_for(self, rhs: Array) -> int:
        """The threads that an update repays. Each gets its row of scratch memory."""
        threads = threads_for(rhs.size * rhs.shape[1] // _WORK_PER_THREAD)
        if threads > len(self._scratch):
            self._scratch = np.empty((threads, self._scratch.shape[1]))
        return threads

    def solve(
        self, gram: Array, rhs: Array, current: Array, precision: float, singular: bool = False
    ) -> Array:
        limits = _limits(rhs.shape[1], precision)
        if gram.ndim == 4:
            if not self._suits_lanes:
                return super().solve(gram, rhs, current, precision, singular)
            return self._update("solve_each", gram, rhs, current, limits)
        if rhs.size * rhs.shape[1] > _SHARED_SOLVE_WORK:
            return self._update("solve_shared_part", gram, rhs, current, limits)
        out = np.empty(rhs.shape)
        functions.solve_shared(dense(gram), dense(rhs), dense(current), limits, self._scratch, out)
        return out

    def solve_nonneg(self, gram: Array, rhs: Array, current: Array) -> Array:
        if not self._suits_lanes:
            return super().solve_nonneg(gram, rhs, current)
        return self._update("solve_nonneg", gram, rhs, current, None)

    def _update(
        self, task: str, gram: Array, rhs: Array, current: Array, limits: Array | None
    ) -> Array:
        threads = self._threads_for(rhs)
        out = temporary(rhs.shape)
        # The fields of an `update_loops._Update`.
        arrays = dense(gram), dense(rhs), dense(current), limits, self._scratch, out
        workers.run(task, (*map(id, arrays), threads), threads, threads)
        return out

    def changes(self, gram: Array, rhs: Array, old: Array | None, new: Array) -> list[float]:
        if gram.ndim == 4 and not self._suits_lanes:
            return super().changes(gram, rhs, old, new)
        return self._moves(gram, rhs, old, new)[0]

    def moves(self, gram: Array, rhs: Array, old: Array, new: Array) -> list[list[float]]:
        if gram.ndim == 4 and not self._suits_lanes:
            return super().moves(gram, rhs, old, new)
        return self._moves(gram, rhs, old, new)

    def _moves(self, gram: Array, rhs: Array, old: Array | None, new: Array) -> list[list[float]]:
        out = np.empty((2, len(new)))
        new = dense(new)
        loop = functions.moves_shared if gram.ndim == 3 else functions.moves_each
        start = new if old is None else dense(old)
        loop(dense(gram), dense(rhs), start, new, old is None, self._scratch, out)
        return out.tolist()

    def inners(self, first: Array, second: Array) -> list[float]:
        out = np.empty(len(first))
        functions.inners(dense(first), dense(second), out)
        return out.tolist()

    def grams(self, factor: Array) -> Array:
        count, rank, size = factor.shape
        work = rank * rank * size
        if work <= _MAX_GRAM_WORK:
            out = np.empty((count, rank, rank))
            functions.grams(dense(factor), out)
            return out
        # BLAS uses the symmetry, which at a high rank halves its time, as a second thread would.
        if work > _SHARED_GRAM_WORK and (self._suits_lanes or thread_count() > 2):
            return np.array([contract_ends("auto", x[None], x) for x in factor])
        return super().grams(factor)

    def extrapolate(self, old: Array, new: Array, amounts: Array) -> Array:
        out = temporary(new.shape)
        functions.extrapolate(dense(old), dense(new), amounts, out)
        return out

    def fit_columns(
        self,
        name: str,
        nonneg: bool,
        curvature: Array,
        pull: Array,
        weights: Array,
        current: Array,
        leans: Array | None = None,
    ) -> Array:
        out, work = current.copy(), column_work(WORK + 1, pull.shape[1], leans)
        arrays = dense(curvature), dense(pull), dense(weights)
        functions.fit_columns(_NUMBERS[name], int(nonneg), *arrays, work, out)
        return out

    def fit_factor(
        self,
        name: str,
        nonneg: bool,
        gram: Array,
        rhs: Array,
        weights: Array,
        current: Array,
        leans: Array | None = None,
    ) -> Array:
        out, work = current.copy(), column_work(WORK + 2, rhs.shape[2], leans)
        arrays = dense(gram), dense(rhs), dense(weights)
        functions.fit_factor(_NUMBERS[name], int(nonneg), *arrays, work, out)
        return out

    def small_sweeps(
        self, core: Array, mask: Array | None, bases: Bases, rank: int, nonneg: Modes
    ) -> SmallSweeps | None:
        if not self._suits_lanes:
            return None
        return SmallSweeps(core, mask, bases, rank, nonneg)

    def block_diagonal(self, blocks: Array, sizes: Shape) -> Operator:
        if not self._suits_lanes:
            return super().block_diagonal(blocks, sizes)
        blocks = dense(blocks)
        lengths = np.array(sizes, np.int64)

        def product(vector: Array) -> Array:
            out = np.zeros(len(vector))
            functions.add_block_product(blocks, lengths, dense(vector), out)
            return out

        return product
