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
from .._storage.tensor import SMALLEST_BUDGET, budget_for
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

    It holds for the kernel and the number of threads that are in force.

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
        place = f"around mode {self.split}" if self.is_around else f"after mode {self.split - 1}"
        passes = f"{2 if self.is_around else 1} for all modes at once"
        lines = [
            f"Plan for shape {format_shape(self.shape)} at rank {self.rank}",
            f"split: {place}, into a {format_shape(self.matrix_shape)} matrix",
            *(f"  {what:<{width}}  {where:<6} {count:>17,}" for what, where, count in self.steps),
            f"multiplications: {ours:,} against {direct:,} for Algorithm 1 ({direct / ours:.2f}×)",
            f"workspace: {format_bytes(self.workspace)}" + (", in blocks" if self.blocked else ""),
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
    as_task = takes_all_modes(policy, np.empty(1), rank)
    split = choose_split(shape, rank, as_task, around=compiled and size > SMALLEST_BUDGET)

    modes = tuple(range(len(shape)))
    left = (split.axis,) if split.is_around else modes[: split.axis]
    right = tuple(mode for mode in modes if mode not in left)
    rows = math.prod(shape[mode] for mode in left)
    columns = size // rows
    steps = (
        *_side(shape, rank, left[::-1], right, "right", ("3.10", "3.12", "3.20")),
        *_side(shape, rank, right, left, "left", ("3.9", "3.16", "3.22")),
    )
    others = (shape[:mode] + shape[mode + 1 :] for mode in modes)
    projections = 2 * rank * (rows + columns)
    budget = budget_for(shape, rank)
    sweep = windows(Workload(shape, modes, rank, budget, compiled), modes, True)
    return Plan(
        shape=shape,
        rank=rank,
        split=split.axis,
        matrix_shape=(rows, columns),
        steps=steps,
        direct_multiplications=rank * sum(size + _khatri_rao_count(sizes) for sizes in others),
        workspace=8 * (min(projections, budget) + 2 * rank * sum(shape)),
        blocked=projections > budget,
        passes_per_sweep=_passes_per_sweep(sweep),
        is_around=split.is_around,
    )


def _khatri_rao_count(sizes: Sequence[int]) -> int:
    return sum(accumulate(sizes, mul)) - sizes[0]


def _side(
    shape: Shape, rank: int, served: Modes, contracted: Modes, name: str, equations: Sequence[str]
) -> Iterator[Step]:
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


def _passes_per_sweep(choices: dict[int, Modes]) -> float:
    opened, mode = [], 0
    while mode not in opened:
        opened.append(mode)
        mode = (mode + len(choices[mode])) % len(choices)
    cycle = opened[opened.index(mode) :]
    return len(cycle) * len(choices) / sum(len(choices[start]) for start in cycle)
