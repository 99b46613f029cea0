"""The least-squares update of a factor, and the sweeps of it that make a start ready."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from ..._core.schedule import update_order
from ..._utils.algebra import apply_gram
from ..._utils.types import Array, RowList
from ..problem import Iterate, Problem
from .alternating import Alternating

_SWEEPS_BEFORE_RIDGE = 5


class Start(NamedTuple):
    factors: RowList
    # "given", "random", "svd", "gevd", or "cautious" after `damped_sweeps`.
    kind: str
    n_merged: int = 1


def als_stepper(
    problem: Problem, starts: list[Start], accelerate: bool = True, mode_order: str = "natural"
) -> Alternating:
    data, steps = problem.data, problem.data.steps(problem.rank)
    # A mode's equations have at most as many independent rows as its slices have entries.
    singular = [not problem.ridge and problem.rank > data.size // size for size in data.shape]

    def update(mode: int, gram: Array, target: Array, current: Array) -> Array:
        if mode in problem.nonneg:
            return steps.solve_nonneg(gram, target, current)
        return steps.solve(gram, target, current, data.precision, singular[mode])

    order = update_order(data.shape, mode_order)
    factors = prepared(problem, starts)
    return Alternating(problem, factors, update, order, accelerate)


def prepared(problem: Problem, starts: list[Start]) -> list[RowList]:
    """Least squares takes any start as it is; a bound or a ridge does not."""
    if problem.ridge:
        return warm_up(problem, starts)
    factors = [start.factors for start in starts]
    return to_scale(problem, factors) if problem.nonneg else factors


def warm_up(problem: Problem, starts: list[Start], sweeps: int = 5) -> list[RowList]:
    """Starts that are in scale and balanced, after a few sweeps without a ridge if need be.

    Singular vectors come with arbitrary signs and pairings, which short steps are slow to put
    right. And a ridge shrinks a component that does not yet fit anything to zero, for good.
    """
    raw = [s.kind == "svd" or (s.kind == "random" and problem.ridge > 0) for s in starts]
    ready = [start.factors for start, is_raw in zip(starts, raw, strict=True) if not is_raw]
    scaled, swept = iter(to_scale(problem, ready) if ready else []), iter(list[Iterate]())
    if any(raw):
        stepper = als_stepper(problem._replace(tol=0.0, ridge=0.0), list(compress(starts, raw)))
        for _ in range(sweeps + _SWEEPS_BEFORE_RIDGE * bool(problem.ridge)):
            swept = iter(stepper.step())
    return [problem.balanced(next(swept).factors) if is_raw else next(scaled) for is_raw in raw]


def to_scale(problem: Problem, starts: list[RowList]) -> list[RowList]:
    """Each start times one number, and balanced. A start that is already a fit keeps its scale."""
    first, steps = problem.free[0], problem.data.steps(problem.rank)
    rows = [np.stack(parts) for parts in zip(*starts, strict=True)]
    gram, target = problem.data.normal_equations((first,), problem.rank).at(first, rows)
    overlaps = steps.inners(rows[first], target)
    squares = steps.inners(rows[first], apply_gram(gram, rows[first]))
    rows[first] = rows[first] * np.array(list(map(_scale, overlaps, squares)))[:, None, None]
    return list(map(list, zip(*problem.balanced(rows), strict=True)))


def _scale(overlap: float, squares: float) -> float:
    if not squares > 0 or 0.8 * squares < overlap < 1.25 * squares:
        return 1.0
    # The best multiple of a poor start is nearly zero, a saddle: give it the data's norm.
    return overlap / squares if overlap > 0.5 * squares**0.5 else squares**-0.5
