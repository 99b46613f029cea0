"""A printable account of Algorithm 2 for a shape. Pure arithmetic on shapes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

from .._kernels.choice import current_policy, takes_all_modes, takes_product
from .._storage.tensor import MIN_BUDGET, budget_for
from .._utils.sizes import format_bytes
from .._utils.types import Modes, Shape
from .._utils.validate import check_integer, check_shape, format_shape
from .schedule import Workload, windows
from .split import choose_split


class Step(NamedTuple):
    """One step of a plan."""

    action: str
    equation: str
    multiplications: int


@dataclass(frozen=True, repr=False)
class Plan:
    """What `mttkrp_all` does with a C-ordered float64 tensor of some shape.

    A plan holds for the kernel and the number of threads that are in force.

    Attributes
    ----------
    shape, rank
        As given.
    split : int
        The paper's n*: modes 0 to ``split - 1`` index the rows of the reshaped tensor.
    matrix_shape : tuple of int
        The shape of the reshaped tensor.
    steps : tuple
        Each has an ``action``, the paper's ``equation`` and its ``multiplications``.
    direct_multiplications : int
        The count for Algorithm 1, which unfolds the tensor for each mode.
    workspace : int
        Bytes for the projections, the Khatri-Rao products and the results, at most.
    blocked : bool
        Whether the projections would be so large that they are only ever made in blocks.
    passes_per_sweep : float
        Reads of the tensor in one sweep of ALS, on average.
    is_around : bool
        Whether mode `split` is so long that it indexes the rows by itself, and all other modes the
        columns. Each projection then reads the tensor.
    """

    shape: Shape
    rank: int
    split: int
    matrix_shape: tuple[int, int]
    steps: tuple[Step, ...]
    direct_multiplications: int
    workspace: int
    blocked: bool
    passes_per_sweep: float
    is_around: bool = False

    @property
    def multiplications(self) -> int:
        return sum(step.multiplications for step in self.steps)

    def __repr__(self) -> str:
        width = max(len(step.action) for step in self.steps)
        ours = self.multiplications
        direct = self.direct_multiplications
        if self.is_around:
            place = f"around mode {self.split}"
            n_passes = 2
        else:
            place = f"after mode {self.split - 1}"
            n_passes = 1
        workspace = format_bytes(self.workspace)
        if self.blocked:
            workspace += ", in blocks"
        passes = f"{n_passes} for all modes at once"
        lines = [
            f"Plan for shape {format_shape(self.shape)} at rank {self.rank}",
            f"split: {place}, into a {format_shape(self.matrix_shape)} matrix",
            *(f"  {what:<{width}}  {where:<6} {count:>17,}" for what, where, count in self.steps),
            f"multiplications: {ours:,} against {direct:,} for Algorithm 1 ({direct / ours:.2f}×)",
            f"workspace: {workspace}",
            f"passes over Y: {passes}, {self.passes_per_sweep:.3g} a sweep of ALS",
        ]
        return "\n".join(lines)


Plan.__module__ = "fastcp"


def plan(shape: Sequence[int], rank: int) -> Plan:
    """Show how a tensor of this shape would be contracted, and at what cost.

    Parameters
    ----------
    shape : sequence of int
        The shape of a C-ordered tensor. For Fortran order, give it reversed.
    rank : int

    Returns
    -------
    Plan
        Printable: the split, the steps, the multiplications and the workspace.

    Examples
    --------
    >>> import fastcp
    >>> fastcp.plan((5, 201, 61), 3).matrix_shape
    (1005, 61)
    """
    shape = check_shape("shape", shape)
    rank = check_integer("rank", rank, 1)
    size = math.prod(shape)
    policy = current_policy()
    compiled = takes_product(policy, np.dtype(float), size, rank)
    # The empty array stands in for a contiguous tensor of doubles.
    as_task = takes_all_modes(policy, np.empty(1), rank)
    split = choose_split(shape, rank, as_task, around=compiled and size > MIN_BUDGET)

    modes = tuple(range(len(shape)))
    left = (split.axis,) if split.is_around else modes[: split.axis]
    right = tuple(mode for mode in modes if mode not in left)
    rows = math.prod(shape[mode] for mode in left)
    columns = size // rows
    steps = (
        *_steps_of_side(shape, rank, left[::-1], right, "right", ("3.10", "3.12", "3.20")),
        *_steps_of_side(shape, rank, right, left, "left", ("3.9", "3.16", "3.22")),
    )
    # For each mode, Algorithm 1 forms the Khatri-Rao product of all others and multiplies by it.
    direct_count = 0
    for mode in modes:
        direct_count += size + _khatri_rao_count(shape[:mode] + shape[mode + 1 :])
    # Each side has a Khatri-Rao product and a projection.
    projections = 2 * rank * (rows + columns)
    budget = budget_for(shape, rank)
    sweep_windows = windows(Workload(shape, modes, rank, budget, compiled), modes, repeats=True)
    return Plan(
        shape=shape,
        rank=rank,
        split=split.axis,
        matrix_shape=(rows, columns),
        steps=steps,
        direct_multiplications=rank * direct_count,
        workspace=8 * (min(projections, budget) + 2 * rank * sum(shape)),
        blocked=projections > budget,
        passes_per_sweep=_passes_per_sweep(sweep_windows),
        is_around=split.is_around,
    )


def _khatri_rao_count(sizes: Sequence[int]) -> int:
    """The multiplications in a Kronecker product of vectors of these sizes, taken in this order."""
    return sum(accumulate(sizes, mul)) - sizes[0]


def _steps_of_side(
    shape: Shape, rank: int, served: Modes, contracted: Modes, name: str, equations: Sequence[str]
) -> Iterator[Step]:
    """The steps that contract the modes `contracted` and give the MTTKRPs of the modes `served`.

    `equations` has the paper's numbers for the projection, for an MTTKRP from it, and for the
    next projection from it.
    """
    projection, product, reuse = (f"({number})" for number in equations)
    if len(contracted) > 1:
        count = _khatri_rao_count([shape[mode] for mode in reversed(contracted)])
        yield Step(f"Khatri-Rao product of modes {contracted}", "(3.3)", rank * count)
    yield Step(
        f"{name} projection, keeping {tuple(sorted(served))}", projection, rank * math.prod(shape)
    )
    for place, mode in enumerate(served):
        sizes = [shape[other] for other in served[place:]]
        yield Step(f"G[{mode}]", product, rank * _khatri_rao_count(sizes))
        if len(sizes) > 1:
            yield Step(f"contract mode {mode} out of it", reuse, rank * math.prod(sizes))


def _passes_per_sweep(window_at: dict[int, Modes]) -> float:
    """The average number of passes in a sweep, once the sequence of windows has become periodic."""
    n_modes = len(window_at)
    starts = []
    mode = 0
    while mode not in starts:
        starts.append(mode)
        mode = (mode + len(window_at[mode])) % n_modes
    cycle = starts[starts.index(mode) :]
    n_updates = sum(len(window_at[start]) for start in cycle)
    return len(cycle) * n_modes / n_updates
