"""What the steps of a fit cost, and the budgets that those costs are set against.

The unit is one multiplication within a large product. No clock is read, so a search makes the
same choices whatever else the machine is doing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._steps.gauss_newton import capacitance_side
from .._steps.problem import Problem
from .._utils.types import Shape
from .tuning import tuning

# About what a laptop does in a second.
SECOND = 2.5e10


class Budget(NamedTuple):
    """The effort that a search may spend."""

    total: float
    # While its best model cancels, a search ends this long after its last large gain.
    when_cancelling: float


def search_budget(problem: Problem) -> Budget:
    """Some sweeps of the user's tensor, or a time that a user does not mind if that is more."""
    sweeps = tuning().search_sweeps * sweep_cost(problem)
    minimum = max(sweeps, tuning().search_seconds * SECOND)
    # A tensor of middling size gets up to six times as many sweeps, within a second.
    total = max(minimum, min(6 * sweeps, SECOND))
    # Cancelling is believed on the same evidence, however long the kernel takes to gather it.
    slowdown = problem.data.steps(problem.rank).slowdown
    return Budget(total, tuning().cancelling_budget * minimum * slowdown)


def has_cheap_newton_steps(problem: Problem) -> bool:
    """Whether it is affordable to find out by Newton's steps if cancelling is only a swamp."""
    return newton_step_cost(problem) < search_budget(problem).when_cancelling


def room_for_starts(shape: Shape, work: int, rank: int) -> int:
    """How many starts of this shape fit into a fifth of the memory of a tensor of `work` entries,
    or into 64 MiB if that is more. A start holds about six copies of its factors."""
    return max(1, max(work // 5, 2**23) // (6 * rank * sum(shape)))


def sweep_cost(problem: Problem, n_starts: int = 1) -> float:
    """One sweep of ALS for several starts side by side."""
    data = problem.data
    rank = problem.rank
    order = len(data.shape)

    # A pass with fewer than eight columns is bound by memory.
    passes: float = 2 * data.work * max(rank * n_starts, 8)
    # With holes, each pair of components is contracted, and each index has its own equations.
    varying = [length for length in data.mask_shape if length > 1]
    if data.masked:
        repeats = math.prod(data.shape) / math.prod(varying)
        passes *= 1 + max(1, rank / 10) / repeats

    algebra = n_starts * rank**2 * (5 * sum(data.shape) + 100 * sum(varying) + 20 * order * rank)
    calls = order * (2e6 + 3e5 * n_starts)
    if problem.constraints.is_simple:
        return passes + algebra + calls
    return passes + 3 * (algebra + calls)


def compiled_sweeps_cost(problem: Problem, core: Shape, n_starts: int, n_sweeps: int) -> float:
    """Compiled sweeps take starts by eights, and go through the bases if the factors are long."""
    data = problem.data
    rank = problem.rank
    pairs = zip(data.shape, core, strict=True)
    bases = sum(length * width for length, width in pairs if length != width)
    sweep: float = 2 * rank * (math.prod(core) + bases + 4 * rank * sum(data.shape))

    # Each slice lists its holes or its observed entries, and has its own equations.
    varying = [length for length in data.mask_shape if length > 1]
    listed = min(data.observed_share, 1 - data.observed_share) * math.prod(varying)
    sweep += rank * (rank + 8) * (len(core) * listed + 10 * sum(varying))

    lanes = 8 * math.ceil(n_starts / 8)
    return n_sweeps * sweep * lanes + 1e7 + 1e6 * n_starts


def newton_step_cost(problem: Problem) -> float:
    """The factorisation and a dozen gradients, or many more where only blocks are inverted."""
    n_gradients = 12 if capacitance_side(problem) else 200
    return factorisation_cost(problem) + n_gradients * sweep_cost(problem)


def factorisation_cost(problem: Problem) -> float:
    """Setting up the preconditioner of a Newton step."""
    return 5e7 + capacitance_side(problem) ** 3
