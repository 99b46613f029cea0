"""What the steps of a fit cost, and the budgets that those costs are set against.

The unit is one multiplication within a large product. No clock is read, so a search makes the
same choices whatever else the machine is doing. The costs are rough: powers of the rank and of the
sizes follow the counts of operations, but the coefficients are estimates, not exact counts.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._steps.gauss_newton import capacitance_side
from .._steps.problem import Problem
from .._utils.types import Shape
from .tuning import tuning

# A nominal second: about the number of multiplications that a laptop does in that time.
SECOND = 2.5e10


class Budget(NamedTuple):
    """The effort that a search may spend."""

    total: float
    # While its best model cancels, a search ends when it has spent this much without a large gain.
    when_cancelling: float


def search_budget(problem: Problem) -> Budget:
    """The budget of a search: a number of sweeps of the full tensor, or a short time if more."""
    sweeps = tuning().search_sweeps * sweep_cost(problem)
    minimum = max(sweeps, tuning().search_seconds * SECOND)
    # A tensor of middling size gets up to six times as many sweeps, within a second.
    total = max(minimum, min(6 * sweeps, SECOND))
    # `slowdown` is the time of a sweep relative to the compiled kernel, and the search is charged
    # for it. The budget for cancelling models grows with it, so that a model is judged degenerate
    # after the same number of sweeps on every kernel. The total does not, so it bounds the time.
    slowdown = problem.data.steps(problem.rank).slowdown
    return Budget(total, tuning().cancelling_budget * minimum * slowdown)


def has_cheap_newton_steps(problem: Problem) -> bool:
    """Whether Newton steps are cheap enough to test if cancelling components are only a swamp."""
    return newton_step_cost(problem) < search_budget(problem).when_cancelling


def max_starts_in_memory(shape: Shape, work: int, rank: int) -> int:
    """How many starts with factors for this `shape` may be stored at once. It is at least 1.

    They may take a fifth of the memory of a tensor of `work` entries, or 64 MiB if that is more.
    """
    available_entries = max(work // 5, 2**23)
    # A start stores about six copies of its factors.
    entries_per_start = 6 * rank * sum(shape)
    return max(1, available_entries // entries_per_start)


def sweep_cost(problem: Problem, n_starts: int = 1) -> float:
    """The cost of one ALS sweep of `n_starts` starts that share the passes over the tensor."""
    data = problem.data
    rank = problem.rank
    order = len(data.shape)

    # A sweep makes two passes, and a pass with fewer than eight columns is memory-bound.
    passes: float = 2 * data.work * max(rank * n_starts, 8)
    # With missing entries, the mask is contracted with each pair of components, and each index of a
    # mode along which the mask varies has its own normal equations.
    varying = [length for length in data.mask_shape if length > 1]
    if data.masked:
        # A mask that is constant along some modes is smaller than the tensor by this factor.
        repeats = math.prod(data.shape) / math.prod(varying)
        # The cost of a full mask, over that of the passes: R² pairs against R components.
        relative_mask_cost = max(1, rank / 10)
        passes *= 1 + relative_mask_cost / repeats

    # The Gram matrices and the solves, and the overhead of the calls into NumPy.
    algebra = n_starts * rank**2 * (5 * sum(data.shape) + 100 * sum(varying) + 20 * order * rank)
    calls = order * (2e6 + 3e5 * n_starts)
    if problem.constraints.is_simple:
        return passes + algebra + calls
    return passes + 3 * (algebra + calls)


def compiled_sweeps_cost(problem: Problem, core: Shape, n_starts: int, n_sweeps: int) -> float:
    """The cost of `n_sweeps` compiled sweeps of `n_starts` starts on a tensor of shape `core`.

    A factor that is longer than its mode of the core is multiplied by that mode's basis.
    """
    data = problem.data
    rank = problem.rank
    pairs = zip(data.shape, core, strict=True)
    basis_entries = sum(length * width for length, width in pairs if length != width)
    sweep: float = 2 * rank * (math.prod(core) + basis_entries + 4 * rank * sum(data.shape))

    # Each slice has its own normal equations, which are summed over its missing entries or its
    # observed ones, whichever are fewer.
    varying = [length for length in data.mask_shape if length > 1]
    listed = min(data.observed_share, 1 - data.observed_share) * math.prod(varying)
    sweep += rank * (rank + 8) * (len(core) * listed + 10 * sum(varying))

    # Starts run in vectors of eight lanes, and an empty lane costs as much as a full one.
    lanes = 8 * math.ceil(n_starts / 8)
    return n_sweeps * sweep * lanes + 1e7 + 1e6 * n_starts


def newton_step_cost(problem: Problem) -> float:
    """The cost of a Newton step: its preconditioner, and its conjugate gradients.

    Those cost as much as 12 gradients under the Woodbury preconditioner, and 200 under the
    block-diagonal one, for which `capacitance_side` is 0.
    """
    n_gradients = 12 if capacitance_side(problem) else 200
    return factorisation_cost(problem) + n_gradients * sweep_cost(problem)


def factorisation_cost(problem: Problem) -> float:
    """The cost of setting up the preconditioner of a Newton step."""
    return 5e7 + capacitance_side(problem) ** 3
