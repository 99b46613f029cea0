"""The one choice of how the products for all modes are taken, which `plan` reports too.

Pure arithmetic on shapes, by the cost function of `_utils/split.py`.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from .._kernels.cuts import task_memory, task_part
from .._threads.counts import threads_for
from .._utils.split import EVEN, PROJECTIONS, cheapest_split, matrix_shape, needs_copy, split_cost
from .._utils.types import Shape
from .costs import CALL, TEMPORARY, first_step, pass_cost

# The rest are for the compiled task. Multiplications that repay giving work to another thread:
_WORK_PER_THREAD = 2**18
# The doubles of a part's projections and Khatri-Rao products that stay in the second-level cache,
# and the most that a thread may keep.
_CACHED_MEMORY = 2**15
_MAX_MEMORY = 2**18
# In multiplications for each component: a row or column in that cache and beyond it, and a part.
_CACHED_EDGE_COST = 24
_UNCACHED_EDGE_COST = 36
_PART_COST = 2**12
# The share of a part by which one thread is expected to end later than the others.
_LATENESS = 0.15
# The task must cost at most this multiple of the arithmetic shared evenly, plus the
# multiplications that take as long as the same steps called one by one from Python.
_MAX_TASK_LOSS = 1.35
_PYTHON_COST = 2**20


class Split(NamedTuple):
    """The tensor is a matrix whose rows are its first `axis` axes."""

    axis: int
    # If not 0, the first axis is cut into this many parts, for one compiled task on these threads.
    parts: int = 0
    threads: int = 1
    # If set, the rows are that one long inner axis instead, and each projection takes a pass.
    is_around: bool = False


def choose_split(
    shape: Shape,
    rank: int,
    as_task: bool,
    around: bool,
    stride_breaks: Shape = (),
    axis: int | None = None,
) -> Split:
    """The cheapest way among those that are allowed: `as_task`, `around`, or step by step.

    A tile keeps the `axis` that was chosen for its tensor, unless it would have to be copied.
    """
    threads = threads_for(2 * rank * math.prod(shape) // _WORK_PER_THREAD) if as_task else 0
    return _choose(shape, rank, threads, around, stride_breaks, axis)


@lru_cache(maxsize=4096)
def _choose(
    shape: Shape, rank: int, threads: int, around: bool, stride_breaks: Shape, axis: int | None
) -> Split:
    axes = list(range(1, len(shape)))
    if axis is not None and not needs_copy(shape, axis, stride_breaks):
        axes = [axis]
    else:
        axis = cheapest_split(shape, PROJECTIONS, stride_breaks)
    longest = shape.index(max(shape))
    if around and _is_cheaper_around(shape, rank, longest, axis):
        return Split(longest, is_around=True)
    if threads:
        counts = {min(threads << doubling, shape[0]) for doubling in range(8)}
        tasks = [Split(other, parts, threads) for parts in sorted(counts) for other in axes]
        best = min(tasks, key=lambda task: _task_cost(shape, rank, task))
        arithmetic = 2 * rank * math.prod(shape) / threads
        if _task_cost(shape, rank, best) <= _MAX_TASK_LOSS * arithmetic + _PYTHON_COST:
            return best
    return Split(axis)


def _task_cost(shape: Shape, rank: int, task: Split) -> float:
    """In multiplications, for the thread that ends last."""
    part = task_part(shape, task.parts)
    memory = 2 * rank * sum(task_memory(part, task.axis))
    if memory > _MAX_MEMORY or task.parts * rank * sum(shape) > _MAX_MEMORY:
        return math.inf
    edge_cost = _CACHED_EDGE_COST if memory <= _CACHED_MEMORY else _UNCACHED_EDGE_COST
    part_cost = 2 * math.prod(part) + edge_cost * split_cost(part, task.axis, EVEN) + _PART_COST
    parts_in_turn: float = -(-task.parts // task.threads)
    if task.threads > 1:
        parts_in_turn += _LATENESS
    return parts_in_turn * rank * part_cost


def _is_cheaper_around(shape: Shape, rank: int, long_axis: int, split: int) -> bool:
    """A long inner axis makes every split lopsided, which can cost more than a second pass."""
    if not 0 < long_axis < len(shape) - 1:
        return False
    at_split = pass_cost((1, *matrix_shape(shape, split)), False, 2 * rank, True)
    if max(matrix_shape(shape, split)) > shape[long_axis]:
        at_split += 2 * TEMPORARY * rank * split_cost(shape, split, EVEN)
    axes = tuple(range(len(shape)))
    sides = (long_axis,), axes[:long_axis] + axes[long_axis + 1 :]
    two_passes = sum(first_step(axes, shape, keep, rank, True).cost for keep in sides)
    return 1.25 * two_passes + 4 * CALL < at_split


@lru_cache(maxsize=4096)
def split_scratch(shape: Shape, split: int) -> int:
    """For each component, the entries of the Khatri-Rao products and projections at a split."""
    sides = shape[:split], shape[split:]
    return 2 * sum(math.prod(side) for side in sides if math.prod(side) > max(side))
