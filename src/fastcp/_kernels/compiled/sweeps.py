"""Calls of the compiled sweeps over a small tensor. See `source/sweep_loops.py`."""

from __future__ import annotations

import copy
import math
from itertools import accumulate, pairwise

import numpy as np

from ..._threads.counts import thread_count
from ..._utils.split import even_split
from ..._utils.types import Array, Bases, Modes, RowList
from ..constants import FIRST_PUSH
from .products import scratch
from .sizes import BAND, LANES, LINE, round_up
from .toolchain import functions
from .workers import workers

# Vector operations that repay giving work to another thread.
_WORK_PER_THREAD = 2**17


class SmallSweeps:
    """Extrapolated ALS for several starts, on the tensor of norm 1 with this core and these bases.

    Without bases the core is the tensor itself. Its holes hold zeros, and its mask has the length 1
    in the modes along which it repeats, as it must in those that have a basis.
    """

    def __init__(
        self, core: Array, mask: Array | None, bases: Bases, rank: int, nonneg: Modes
    ) -> None:
        widths, order = core.shape, core.ndim
        given = {n: basis for n, basis in enumerate(bases) if basis is not None}
        sizes = [given[n].shape[1] if n in given else width for n, width in enumerate(widths)]
        split = even_split(widths)
        matrix = core.reshape(math.prod(widths[:split]), -1)
        offsets, short = (list(accumulate(rank * n for n in (0, *ns))) for ns in (sizes, widths))
        self._matrix = _packed(matrix), _packed(matrix.T)
        self._bases = {n: (_packed(basis), _packed(basis.T)) for n, basis in given.items()}
        self._lists = [] if mask is None else [_slice_lists(mask, n, offsets) for n in range(order)]
        holes = [functions.address(slices) for slices, _ in self._lists] or [0] * order
        # The fields of each `sweep_loops._Mode`, and then of a `sweep_loops._Task`.
        self._modes = np.array(
            [
                (
                    sizes[n],
                    widths[n],
                    *(map(functions.address, self._bases[n]) if n in given else (0, 0)),
                    n in nonneg,
                    offsets[n],
                    short[n],
                    holes[n],
                    mask is None or mask.shape[n] == 1,
                    self._lists[n][1].shape[1] if self._lists else 0,
                )
                for n in range(order)
            ],
            np.int64,
        )
        self._rank, self._spans, self._entries = rank, list(pairwise(offsets)), offsets[-1]
        state, factor = 2 * self._entries + rank * sizes[-1] + 5, rank * max(sizes)
        # A product with a packed matrix writes up to seven vectors past its end.
        half = max(matrix.shape) + 8
        tables = state, order * rank**2, short[-1], rank * half, factor + 8, 4 * rank**2 + 4 * rank
        *starts, spare = (LINE * lines for lines in accumulate(tables))
        self._scratch_bytes = spare + LINE * (3 * half + factor)
        shape = (
            order,
            split,
            rank,
            functions.address(self._modes),
            *map(functions.address, self._matrix),
            self._entries,
            state,
        )
        self._record = *shape, *starts, spare, LINE * half, self._scratch_bytes
        self._work = rank * (2 * core.size + 4 * self._entries)
        self._work += 2 * rank * sum(basis.size for basis in given.values())
        self._states = np.empty((0, state))

    def spawn(self) -> SmallSweeps:
        """Sweeps over the same packed tensor, with no starts yet."""
        other = copy.copy(self)
        other.keep([])
        return other

    def add(self, starts: list[RowList]) -> None:
        states = np.zeros((len(starts), self._states.shape[1]))
        for state, factors in zip(states, starts, strict=True):
            np.concatenate([factor.ravel() for factor in factors], out=state[: self._entries])
        states[:, -5:-2] = math.inf, FIRST_PUSH, 1.0
        self._states = np.concatenate([self._states, states])

    def keep(self, places: list[int]) -> None:
        self._states = self._states[places]

    def advance(self, sweeps: int, ridge: float = 0.0) -> tuple[RowList, list[float]]:
        """The best factors of all starts so far, stacked, and their ‖Y − Ŷ‖² + ridge · Σ‖X‖²."""
        if ridge:
            self._balance(ridge)
        ridge_array = np.array([ridge])
        count, entries = len(self._states), self._entries
        parts = -(-count // LANES)
        threads = min(parts, thread_count()) if sweeps * self._work > _WORK_PER_THREAD else 1
        memory = scratch.of_size(threads * self._scratch_bytes + LINE)
        places = round_up(functions.address(memory), LINE), functions.address(self._states)
        task = (*self._record, *places, count, sweeps, functions.address(ridge_array))
        workers.run("small_sweeps", task, parts, threads)
        best = self._states[:, entries : 2 * entries].copy()
        factors = [
            best[:, start:stop].reshape(count, self._rank, -1) for start, stop in self._spans
        ]
        return factors, self._states[:, -5].tolist()

    def _balance(self, ridge: float) -> None:
        """Give each component one norm in all modes, which minimises the ridge's penalty.

        Sweeps alone would balance the factors only at a rate that is proportional to the ridge.
        """
        states = self._states
        shape = (len(states), self._rank, -1)
        working = [states[:, start:stop].reshape(shape) for start, stop in self._spans]
        best_part = states[:, self._entries : 2 * self._entries]
        best = [best_part[:, start:stop].reshape(shape) for start, stop in self._spans]
        # A start that has not been swept yet has only working factors.
        is_new = np.isinf(states[:, -5])
        best_part[is_new] = states[is_new, : self._entries]

        squares = np.array([np.einsum("sri,sri->sr", factor, factor) for factor in best])
        is_alive = squares.min(axis=0) > 1e-200
        logs = np.log(np.where(is_alive, squares, 1.0))
        scales = np.exp((logs.mean(axis=0) - logs) / 2)
        for mode, scale in enumerate(scales):
            working[mode] *= scale[..., None]
            best[mode] *= scale[..., None]
        states[:, -5] += ridge * (squares * (scales**2 - 1)).sum(axis=(0, 2))


def _slice_lists(mask: Array, mode: int, offsets: list[int]) -> tuple[Array, Array]:
    """Each slice lists its holes or its observed entries, whichever are fewer.

    For each slice: the address of its list, its length, and whether it has the holes. For each
    entry and other mode that varies: where its first loading is among the factors, and the length.
    """
    others = [m for m in range(mask.ndim) if m != mode and mask.shape[m] > 1]
    flags = np.moveaxis(mask, mode, 0).reshape([mask.shape[m] for m in (mode, *others)])
    observed = flags.reshape(len(flags), -1)
    are_holes = 2 * np.count_nonzero(observed, axis=1) > observed.shape[1]
    index, *places = np.unravel_index(np.flatnonzero(observed != are_holes[:, None]), flags.shape)
    entries = np.empty((len(index), len(others), 2), np.int32)
    for column, (other, place) in enumerate(zip(others, places, strict=True)):
        entries[:, column, 0], entries[:, column, 1] = offsets[other] + place, mask.shape[other]
    counts = np.bincount(index, minlength=len(flags))
    firsts = functions.address(entries) + 8 * len(others) * (np.cumsum(counts) - counts)
    return np.stack([firsts, counts, are_holes], 1, dtype=np.int64), entries


def _packed(matrix: Array) -> Array:
    """In bands of rows, each stored column by column."""
    padded = np.zeros((round_up(len(matrix), BAND), matrix.shape[1]))
    padded[: len(matrix)] = matrix
    return padded.reshape(-1, BAND, matrix.shape[1]).swapaxes(1, 2).copy()
