"""The MTTKRPs of a sweep: Algorithm 2 for factors that change from one mode to the next."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from .._kernels.choice import takes_all_modes
from .._kernels.updates import SMALL_RANK
from .._storage.block import Finish, Projection
from .._storage.tensor import Tensor
from .._utils.types import Array, Modes
from .contractions import project_tensor, projection_job
from .costs import first_step
from .projections import contract_all_but
from .schedule import Chunks, Workload, windows

if TYPE_CHECKING:
    from .._kernels.compiled.equations import SmallEquations

# Up to this many multiplications in a pass, threads would save less time than Python takes.
_MAX_SMALL_WORK = 2**21
# A larger projection stays on the workers of a cluster, since sending it would take longer than
# another round trip to the scheduler.
_MIN_HELD_ENTRIES = 2**20

# The modes that have been contracted into a projection, each with the factor that was used.
_Contracted = list[tuple[int, Array]]


class Sweep:
    """Computes the MTTKRP of one mode after another, from as few passes as it can.

    One pass gives a projection that serves a window of modes (see `schedule.py`). The projection is
    reused only while the factors contracted into it are the very same objects, so a factor must be
    replaced, never changed in place.

    A channel is a list of operands, one for each mode. The first channel is contracted with the
    data, and an optional second one with the mask.
    """

    def __init__(self, tensor: Tensor, order: Modes, repeats: bool) -> None:
        self._tensor = tensor
        self._order = order
        self._repeats = repeats
        # The window to open at each mode, and the rank for which those were planned.
        self._windows: dict[int, Modes] = {}
        self._rank = 0
        # The current projection of each channel, the modes that it keeps, and all the other modes.
        self._projections: list[Projection] = []
        self._window: Modes = ()
        self._contracted: _Contracted = []
        # Projections that keep every mode that the sweep updates, and so serve later sweeps too.
        self._permanent: tuple[list[Projection], _Contracted] | None = None

    def products(self, mode: int, channels: Sequence[Sequence[Array]]) -> list[Array]:
        """The MTTKRP of `mode` in each channel. The caller must not change these arrays."""
        factors = channels[0]
        if mode not in self._window or not _unchanged(self._contracted, factors):
            self._open_window(mode, channels)
        held = self._projections
        policy = self._tensor.reading.policy
        # The modes before this one in the window have been updated, so they are contracted now.
        while self._window[0] != mode:
            updated = self._window[0]
            self._window = self._window[1:]
            self._contracted.append((updated, factors[updated]))
            for index, channel in enumerate(channels):
                held[index] = contract_all_but(held[index], self._window, channel, policy)
        products = []
        for index, channel in enumerate(channels):
            products.append(contract_all_but(held[index], (mode,), channel, policy).values)
        return products

    def small_equations(self, count: int, rank: int, with_grams: bool) -> SmallEquations | None:
        """The compiled twin of this sweep for `count` starts, or None if it does not apply.

        The twin serves only a tensor that is one small block.
        """
        tensor = self._tensor
        block = tensor.only_block
        width = count * rank
        if block is None or not block.cleared or block.values.size * width > _MAX_SMALL_WORK:
            return None
        if rank > SMALL_RANK or not takes_all_modes(block.policy, block.values, width):
            return None
        from .._kernels.compiled.equations import SmallEquations

        choices = self._plan_windows(width, width)
        # For each axis, the start and stop of the axes that the pass for its window contracts.
        runs = []
        for mode in block.modes:
            window = choices.get(mode, (mode,))
            step = first_step(block.modes, block.values.shape, window, width, False)
            begin = block.modes.index(step.contracted[0])
            runs.append((begin, begin + len(step.contracted)))
        return SmallEquations(block.values, block.modes, tuple(runs), count, rank, with_grams)

    def _plan_windows(self, rank: int, total_rank: int) -> dict[int, Modes]:
        """The window to open at each mode, given the first channel's rank and the total rank."""
        tensor = self._tensor
        chunks = Chunks(tensor.chunk_shape, tensor.can_hold) if tensor.chunk_shape else None
        compiled = tensor.plans_compiled(total_rank)
        budget = tensor.budget(rank)
        work = Workload(tensor.shape, tensor.layout, total_rank, budget, compiled, chunks)
        return windows(work, self._order, self._repeats)

    def _window_at(self, mode: int, channels: Sequence[Sequence[Array]]) -> Modes:
        """The window to open at `mode`. The windows are planned again if the rank has changed."""
        rank = len(channels[0][0])
        if rank != self._rank:
            self._rank = rank
            total_rank = sum(len(channel[0]) for channel in channels)
            self._windows = self._plan_windows(rank, total_rank)
        return self._windows[mode]

    def _open_window(self, mode: int, channels: Sequence[Sequence[Array]]) -> None:
        """Make the projections that serve `mode` and the modes after it in its window."""
        factors = channels[0]
        # The old projections are released first, so that their memory can serve the new ones.
        self._window = ()
        self._projections = []
        window = self._window_at(mode, channels)
        if self._permanent is not None:
            projections, contracted = self._permanent
            if _unchanged(contracted, factors):
                self._window = self._order
                self._projections = list(projections)
                self._contracted = list(contracted)
                return
        self._projections = project_tensor(self._tensor, window, channels)
        self._window = window
        self._contracted = _outside(window, factors)
        if window == self._order:
            self._permanent = list(self._projections), list(self._contracted)


class _ClusterSweep(Sweep):
    """Leaves large projections on the workers, so that only each mode's product travels."""

    # The result of `Tensor.hold` for the current window, or None if its projection is local.
    _remote: Callable[[Finish], list[Projection]] | None = None

    def products(self, mode: int, channels: Sequence[Sequence[Array]]) -> list[Array]:
        if mode not in self._window or not _unchanged(self._contracted, channels[0]):
            self._remote = None
            window = self._window_at(mode, channels)
            window_size = math.prod(self._tensor.shape[other] for other in window)
            n_entries = len(channels[-1][0]) * window_size
            if len(window) > 1 and n_entries > _MIN_HELD_ENTRIES:
                job = projection_job(self._tensor, window, channels)
                self._remote = self._tensor.hold(job)
                self._window = window
                self._contracted = _outside(window, channels[0])
        if self._remote is None:
            return super().products(mode, channels)
        finish = partial(_products_of_chunk, mode, channels, self._tensor.reading.policy)
        return [result.values for result in self._remote(finish)]


def _products_of_chunk(
    mode: int,
    channels: Sequence[Sequence[Array]],
    policy: str,
    ranges: Mapping[int, slice],
    held: list[Projection],
) -> list[Projection]:
    """On a worker: one chunk's term of the MTTKRP of `mode`, from its held projections."""
    products = []
    for projection, channel in zip(held, channels, strict=True):
        parts = {other: channel[other][:, ranges[other]] for other in projection.modes}
        products.append(contract_all_but(projection, (mode,), parts, policy))
    return products


def new_sweep(tensor: Tensor, order: Modes, repeats: bool) -> Sweep:
    """The `Sweep` that suits the storage, for modes in `order`. If `repeats`, sweeps follow on."""
    if tensor.can_hold:
        return _ClusterSweep(tensor, order, repeats)
    return Sweep(tensor, order, repeats)


def _outside(window: Modes, factors: Sequence[Array]) -> _Contracted:
    """The modes that are not in the window, each with its factor."""
    return [(mode, factor) for mode, factor in enumerate(factors) if mode not in window]


def _unchanged(contracted: _Contracted, factors: Sequence[Array]) -> bool:
    """Whether the factors in a projection are still the current ones."""
    for mode, factor in contracted:  # noqa: SIM110 - a generator would double the time
        if factors[mode] is not factor:
            return False
    return True
