"""Algorithm 2 for factors that change between modes."""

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
# Entries of a projection that take longer to send than a round trip to the scheduler.
_WORTH_HOLDING = 2**20


class Sweep:
    """Serves the product of one mode after another, from as few passes as it can.

    A channel is a list of factors, by rows and conjugated: the first is contracted with the
    data, a second with the mask. A held projection is reused only while the factors inside
    it are the very same objects, so a factor must be replaced, never changed in place.
    """

    def __init__(self, tensor: Tensor, order: Modes, repeats: bool) -> None:
        self._tensor, self._order, self._repeats = tensor, order, repeats
        self._rank = 0
        self._windows: dict[int, Modes] = {}
        # The modes that the held projections still have, and the factors of all others.
        self._window: Modes = ()
        self._held: list[Projection] = []
        self._inside: list[tuple[int, Array]] = []
        self._lasting: tuple[list[Projection], list[tuple[int, Array]]] | None = None

    def products(self, mode: int, channels: Sequence[Sequence[Array]]) -> list[Array]:
        """The product for `mode` in each channel. The caller must not change them."""
        factors = channels[0]
        if mode not in self._window or not _unchanged(self._inside, factors):
            self._open_window(mode, channels)
        held, policy = self._held, self._tensor.reading.policy
        while (served := self._window[0]) != mode:
            self._window = self._window[1:]
            self._inside.append((served, factors[served]))
            for place, channel in enumerate(channels):
                held[place] = contract_all_but(held[place], self._window, channel, policy)
        products = []
        for place, channel in enumerate(channels):
            products.append(contract_all_but(held[place], (mode,), channel, policy).values)
        return products

    def small_equations(self, count: int, rank: int, with_grams: bool) -> SmallEquations | None:
        """The compiled twin of this sweep for `count` starts, if its passes are short enough."""
        tensor = self._tensor
        block = tensor.only_block
        width = count * rank
        if block is None or not block.cleared or block.values.size * width > _MAX_SMALL_WORK:
            return None
        if rank > SMALL_RANK or not takes_all_modes(block.policy, block.values, width):
            return None
        from .._kernels.compiled.equations import SmallEquations

        choices = self._plan_windows(width, width)
        runs = []
        for mode in block.modes:
            window = choices.get(mode, (mode,))
            step = first_step(block.modes, block.values.shape, window, width, False)
            begin = block.modes.index(step.contracted[0])
            runs.append((begin, begin + len(step.contracted)))
        return SmallEquations(block.values, block.modes, tuple(runs), count, rank, with_grams)

    def _plan_windows(self, rank: int, all_channels: int) -> dict[int, Modes]:
        """For the rank of the first channel, and that of all channels together."""
        tensor = self._tensor
        chunks = Chunks(tensor.chunk_shape, tensor.can_hold) if tensor.chunk_shape else None
        compiled = tensor.plans_compiled(all_channels)
        budget = tensor.budget(rank)
        work = Workload(tensor.shape, tensor.layout, all_channels, budget, compiled, chunks)
        return windows(work, self._order, self._repeats)

    def _window_at(self, mode: int, channels: Sequence[Sequence[Array]]) -> Modes:
        if len(channels[0][0]) != self._rank:
            self._rank = len(channels[0][0])
            self._windows = self._plan_windows(self._rank, sum(len(c[0]) for c in channels))
        return self._windows[mode]

    def _open_window(self, mode: int, channels: Sequence[Sequence[Array]]) -> None:
        tensor, factors = self._tensor, channels[0]
        # Let go of the old projection before the new one is made.
        self._window, self._held = (), []
        window = self._window_at(mode, channels)
        if self._lasting is not None and _unchanged(self._lasting[1], factors):
            self._window, self._held = self._order, list(self._lasting[0])
            self._inside = list(self._lasting[1])
            return
        self._held, self._window = project_tensor(tensor, window, channels), window
        self._inside = [pair for pair in enumerate(factors) if pair[0] not in window]
        if window == self._order:
            # All other modes are fixed, so this projection serves every later sweep too.
            self._lasting = list(self._held), list(self._inside)


class _ClusterSweep(Sweep):
    """Leaves large projections on the workers, so that only each mode's product travels."""

    _remote: Callable[[Finish], list[Projection]] | None = None

    def products(self, mode: int, channels: Sequence[Sequence[Array]]) -> list[Array]:
        if mode not in self._window or not _unchanged(self._inside, channels[0]):
            self._remote, window = None, self._window_at(mode, channels)
            entries = len(channels[-1][0]) * math.prod(self._tensor.shape[m] for m in window)
            if len(window) > 1 and entries > _WORTH_HOLDING:
                job = projection_job(self._tensor, window, channels)
                self._remote, self._window = self._tensor.hold(job), window
                self._inside = [pair for pair in enumerate(channels[0]) if pair[0] not in window]
        if self._remote is None:
            return super().products(mode, channels)
        finish = partial(_finish, mode, channels, self._tensor.reading.policy)
        return [result.values for result in self._remote(finish)]


def _finish(
    mode: int,
    channels: Sequence[Sequence[Array]],
    policy: str,
    ranges: Mapping[int, slice],
    held: list[Projection],
) -> list[Projection]:
    return [
        contract_all_but(
            projection, (mode,), {m: channel[m][:, ranges[m]] for m in projection.modes}, policy
        )
        for projection, channel in zip(held, channels, strict=True)
    ]


def new_sweep(tensor: Tensor, order: Modes, repeats: bool) -> Sweep:
    """A sweep that asks for the modes in `order`, once or again and again."""
    return (_ClusterSweep if tensor.can_hold else Sweep)(tensor, order, repeats)


def _unchanged(inside: list[tuple[int, Array]], factors: Sequence[Array]) -> bool:
    for mode, factor in inside:  # noqa: SIM110 - a generator would double the time
        if factors[mode] is not factor:
            return False
    return True
