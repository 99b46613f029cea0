"""Every budget of `cp`, and the costs that are set against them.

Effort is counted in operations, never in time, so that a search is repeatable. The unit is one
multiplication within a large product. A laptop does about `_SECOND` of them in a second.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._steps.gauss_newton import mixing_side
from .._steps.problem import Problem
from .._utils.types import Shape

_SECOND = 2.5e10

# Starts that run side by side. More would only wait longer for the slowest of them.
SIDE_BY_SIDE = 16
# A minimum that three starts have found is seldom a poor one. A search gives up at the most.
ENOUGH_AGREEING, MOST_STARTS = 3, 128
# Minima multiply with the rank, so there are this many starts for each component, unless twice
# enough agree sooner. As many variations of each must fail, or one if most starts agree.
TRIES_PER_COMPONENT = 3
# Up to this rank, a first batch that all agree ends the search. So it does at any rank if each
# component is this many times as large as the residual, which then holds no rival to it.
EASY_RANK, CLEAR_COMPONENT = 4, 3
# The sweeps of a start: the most, and those that it gets even when the effort is spent.
MOST_SWEEPS, LEAST_SWEEPS = 1000, 64
# A new best model that lowers the error by this share shows that a search is still worth while.
LARGE_GAIN = 5e-3
# Minima that go on to the full tensor, and how close they must be for it to reverse their order.
FINALISTS, CLOSE_CALL = 4, 2e-3
# They are near their minima, so one that is behind may count on its pace for few sweeps.
FINAL_PATIENCE = 50
# The starts that a core suggests when it cannot stand for the tensor, and their share of a budget.
LEADS, SHARE_OF_LEADS = 2, 0.4
# Entries × rank up to which a tensor without a faithful core is searched in seconds.
SEARCHABLE = 2**25
# A core stands for a tensor with up to this share of holes, which are filled for it.
MOST_FILLED = 0.4


class Budget(NamedTuple):
    """For a search, by what its best model is like."""

    sound: float
    # Better ways to cancel lower the error a little, but give no better answer.
    diverging: float
    # So such a search also ends this long after its last `LARGE_GAIN`.
    after_gain: float

    def times(self, share: float) -> Budget:
        return Budget(*(share * part for part in self))


def search_budget(problem: Problem) -> Budget:
    """Some sweeps of the user's tensor, or a time that a user does not mind if that is more."""
    sweep = sweep_cost(problem)
    least = max(100 * sweep, 0.3 * _SECOND)
    # Divergence is believed on the same evidence, however long the kernel takes to gather it.
    after_gain = max(30 * sweep, 0.06 * _SECOND) * problem.data.steps(problem.rank).slowdown
    return Budget(max(least, min(600 * sweep, _SECOND)), least, after_gain)


def has_cheap_newton_steps(problem: Problem) -> bool:
    return newton_step_cost(problem) < search_budget(problem).after_gain


def finishing_share(problem: Problem, diverges: bool, steps: int, gradients: int) -> float:
    """The share of the finish's budget that these have used. Beyond it, Newton's steps are as a
    rule wandering among ways to fit the noise."""
    sweep = sweep_cost(problem)
    if diverges:
        cost = gradients * sweep + steps * _factorising_cost(problem)
        return cost / search_budget(problem).after_gain
    return gradients / max(200, _SECOND / sweep)


class LossEffort(NamedTuple):
    """Under weights or another loss, for up to some number of entries × rank."""

    most_work: float
    starts: int
    pruning_rounds: int
    # The iterations for which a start that is behind may count on its present pace.
    patience: int


LOSS_EFFORTS = (
    LossEffort(2**20, 12, 6, 30),
    LossEffort(2**23, 5, 1, 15),
    LossEffort(2**28, 3, 0, 10),
    LossEffort(math.inf, 2, 0, 10),
)


# A list of counts with fewer entries for each loading is searched by multiplicative updates,
# and with more loadings than this it ends on them too.
COUNTS_PER_LOADING, MANY_LOADINGS = 2, 2**14
# A sweep of those updates costs about as much as this many of ALS.
SWEEPS_IN_UPDATES = 2.5


def counts_budget(problem: Problem) -> Budget:
    """Sparse counts have so many minima that even a short list is worth a second."""
    effort = max(100 * sweep_cost(problem), _SECOND)
    return Budget(effort, effort, effort)


def slices_budget(problem: Problem) -> Budget:
    """For PARAFAC2. Where components cancel, the finish gains more than further starts would."""
    return Budget(max(100 * sweep_cost(problem), 0.15 * _SECOND), 0.0, 0.0)


def sweep_cost(problem: Problem, starts: int = 1) -> float:
    """The passes, the small algebra, and a fixed cost for each update and for each start in it."""
    data, rank, order = problem.data, problem.rank, len(problem.data.shape)
    passes: float = 2 * data.work * max(rank * starts, 8)
    # With holes each pair of components is contracted, and each index has its own equations.
    varying = [n for n in data.mask_shape if n > 1]
    repeats = math.prod(data.shape) / math.prod(varying)
    passes *= 1 + data.masked * max(1, rank / 10) / repeats
    algebra = starts * rank**2 * (5 * sum(data.shape) + 100 * sum(varying) + 20 * order * rank)
    calls = order * (2e6 + 3e5 * starts)
    return passes + (algebra + calls) * (1 if problem.constraints.is_simple else 3)


def compiled_stride_cost(problem: Problem, core: Shape, starts: int, sweeps: int) -> float:
    """Compiled sweeps take starts by eights, and go through the bases if the factors are long."""
    rank, lengths = problem.rank, problem.data.shape
    bases = sum(n * width for n, width in zip(lengths, core, strict=True) if n != width)
    each: float = 2 * rank * (math.prod(core) + bases + 4 * rank * sum(lengths))
    # Each slice lists its holes or its observed entries, and has its own equations.
    varying = [n for n in problem.data.mask_shape if n > 1]
    listed = min(problem.data.observed_share, 1 - problem.data.observed_share) * math.prod(varying)
    each += rank * (rank + 8) * (len(core) * listed + 10 * sum(varying))
    return sweeps * each * (starts + -starts % 8) + 1e7 + 1e6 * starts


def newton_step_cost(problem: Problem) -> float:
    """The factorisation and a dozen gradients, or without it many more."""
    return _factorising_cost(problem) + sweep_cost(problem) * (12 if mixing_side(problem) else 200)


def _factorising_cost(problem: Problem) -> float:
    return 5e7 + mixing_side(problem) ** 3
