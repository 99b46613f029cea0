"""The choice of how the MTTKRPs of all modes are computed, which `fastcp.plan` reports too.

A split divides the axes into two sides, the rows and the columns of an unfolding. The product of
that matrix with the Khatri-Rao product of one side's factors is a projection: a partial MTTKRP,
from which those of all modes on the other side follow cheaply. There are three ways to do this.

- Step by step: the leading axes are the rows, and each product is called from Python.
- As a task: one call of the compiled kernel does all steps, on parts that stay in cache.
- Around a long inner axis: that axis alone is one side, and the axes before and after it are the
  other. This takes two passes over the tensor instead of one.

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
from .costs import CALL_COST, TEMPORARY_COST, first_step, pass_cost

# These constants model the compiled task. Its costs are counted in multiplications.

# The work that repays waking one more thread.
_WORK_PER_THREAD = 2**18
# A part's projections and Khatri-Rao products stay in the second-level cache up to this many
# doubles.
_CACHED_MEMORY = 2**15
# The most doubles that one thread may keep.
_MAX_MEMORY = 2**18
# The cost, for each component, of one row or column of a part: in that cache, and beyond it.
_CACHED_EDGE_COST = 24
_UNCACHED_EDGE_COST = 36
# The fixed cost of a part, for each component.
_PART_COST = 2**12
# The share of a part by which one thread is expected to end later than the others.
_THREAD_IMBALANCE = 0.15
# A task is chosen only if it costs at most this multiple of the bare arithmetic shared evenly among
# the threads, plus `_PYTHON_COST`.
_MAX_TASK_OVERHEAD = 1.35
# The overhead of calling the same steps one by one from Python.
_PYTHON_COST = 2**20


class Split(NamedTuple):
    """How the tensor is seen as a matrix, and which of the three ways computes its MTTKRPs."""

    # The first `axis` axes index the rows, unless `is_around`.
    axis: int
    # If not 0, a compiled task cuts the first axis into this many parts, and runs on `threads`.
    parts: int = 0
    threads: int = 1
    # If set, the one inner axis `axis` indexes the rows, and each projection takes its own pass.
    is_around: bool = False


def choose_split(
    shape: Shape,
    rank: int,
    as_task: bool,
    around: bool,
    stride_breaks: Shape = (),
    axis: int | None = None,
) -> Split:
    """The cheapest split for a block of this shape, whose axes are in the order of memory.

    Step by step is always allowed, and `as_task` and `around` allow the other two ways. For a block
    that is part of a larger tensor, pass the `axis` that was chosen for that tensor, with `around`
    False. That axis is kept unless it would force a copy. `stride_breaks` are the boundaries
    between axes that a reshape cannot merge without a copy: see `_kernels/masks.py`.
    """
    threads = 0
    if as_task:
        multiplications = 2 * rank * math.prod(shape)
        threads = threads_for(multiplications // _WORK_PER_THREAD)
    return _choose(shape, rank, threads, around, stride_breaks, axis)


@lru_cache(maxsize=4096)
def _choose(
    shape: Shape, rank: int, threads: int, around: bool, stride_breaks: Shape, axis: int | None
) -> Split:
    """The cached part of `choose_split`. With `threads` = 0 no task is considered."""
    axes = list(range(1, len(shape)))
    if axis is not None and not needs_copy(shape, axis, stride_breaks):
        axes = [axis]
    else:
        axis = cheapest_split(shape, PROJECTIONS, stride_breaks)
    longest = shape.index(max(shape))
    if around and _is_cheaper_around(shape, rank, longest, axis):
        return Split(longest, is_around=True)
    if threads:
        part_counts = {min(threads * 2**doublings, shape[0]) for doublings in range(8)}
        tasks = [Split(other, parts, threads) for parts in sorted(part_counts) for other in axes]
        best = min(tasks, key=lambda task: _task_cost(shape, rank, task))
        arithmetic = 2 * rank * math.prod(shape) / threads
        if _task_cost(shape, rank, best) <= _MAX_TASK_OVERHEAD * arithmetic + _PYTHON_COST:
            return best
    return Split(axis)


def _task_cost(shape: Shape, rank: int, task: Split) -> float:
    """The cost of a task for the thread that ends last. Infinite if it needs too much memory."""
    part = task_part(shape, task.parts)
    memory = 2 * rank * sum(task_memory(part, task.axis))
    if memory > _MAX_MEMORY or task.parts * rank * sum(shape) > _MAX_MEMORY:
        return math.inf
    edge_cost = _CACHED_EDGE_COST if memory <= _CACHED_MEMORY else _UNCACHED_EDGE_COST
    part_cost = 2 * math.prod(part) + edge_cost * split_cost(part, task.axis, EVEN) + _PART_COST
    parts_per_thread: float = math.ceil(task.parts / task.threads)
    if task.threads > 1:
        parts_per_thread += _THREAD_IMBALANCE
    return parts_per_thread * rank * part_cost


def _is_cheaper_around(shape: Shape, rank: int, long_axis: int, split: int) -> bool:
    """Whether two passes around `long_axis` clearly beat one pass at `split`.

    A long inner axis makes every split lopsided, so that one projection is large. Costs here are
    in the unit of `costs.py`.
    """
    if not 0 < long_axis < len(shape) - 1:
        return False
    rows, columns = matrix_shape(shape, split)
    one_pass = pass_cost((1, rows, columns), ends=False, rank=2 * rank, compiled=True)
    if max(rows, columns) > shape[long_axis]:
        # The long side has several axes, so its Khatri-Rao product and projection are temporaries.
        one_pass += 2 * TEMPORARY_COST * rank * split_cost(shape, split, EVEN)
    axes = tuple(range(len(shape)))
    other_axes = axes[:long_axis] + axes[long_axis + 1 :]
    two_passes = first_step(axes, shape, (long_axis,), rank, True).cost
    two_passes += first_step(axes, shape, other_axes, rank, True).cost
    return 1.25 * two_passes + 4 * CALL_COST < one_pass


@lru_cache(maxsize=4096)
def split_scratch(shape: Shape, split: int) -> int:
    """For each component, the entries of the Khatri-Rao products and projections at a split."""
    sides = shape[:split], shape[split:]
    # A side of one axis needs neither: they are that axis's factor and its MTTKRP.
    return 2 * sum(math.prod(side) for side in sides if math.prod(side) > max(side))
