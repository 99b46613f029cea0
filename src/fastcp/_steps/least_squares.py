"""The least-squares update of a factor, and the sweeps of it that make a start ready."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from .._core.schedule import update_order
from .._utils.algebra import apply_gram
from .._utils.types import Array, RowList
from .alternating import Alternating, Update
from .problem import Iterate, Problem

_RELAXED_SWEEPS = 5


class Start(NamedTuple):
    factors: RowList
    # "given", "random", "svd", "gevd", "fitted" by least squares, or "cautious".
    kind: str
    # The independent starts that have led to this one.
    n_agreeing: int = 1


def als_stepper(
    problem: Problem, starts: list[Start], accelerate: bool = True, mode_order: str = "natural"
) -> Alternating:
    order, update = update_order(problem.data.shape, mode_order), least_squares_update(problem)
    return Alternating(problem, prepared(problem, starts), update, order, accelerate)


def least_squares_update(problem: Problem) -> Update:
    """The best factor, or a better one, under the mode's constraints. Γ must be `damped`."""
    data, steps = problem.data, problem.data.steps(problem.rank)
    precision = min(data.precision, problem.loss.precision)
    # A mode's equations have at most as many independent rows as its slices have entries.
    singular = [not problem.ridge and problem.rank > data.size // size for size in data.shape]

    def update(mode: int, gram: Array, target: Array, factors: RowList) -> Array:
        if (new := problem.constraints.update(steps, mode, gram, target, factors)) is not None:
            return new
        return steps.solve(gram, target, factors[mode], precision, singular[mode])

    return update


def prepared(problem: Problem, starts: list[Start]) -> list[RowList]:
    """Least squares takes any start as it is; a constraint or a penalty does not."""
    constraints, steps = problem.constraints, problem.data.steps(problem.rank)
    if not constraints.is_simple:
        return [
            constraints.nearest(steps, start, problem.free) for start in warm_up(problem, starts)
        ]
    if constraints.shrinks:
        return warm_up(problem, starts)
    factors = [start.factors for start in starts]
    return to_scale(problem, factors) if constraints.nonneg else factors


def warm_up(problem: Problem, starts: list[Start], sweeps: int = 5) -> list[RowList]:
    """Starts that are in scale and balanced, after a few relaxed sweeps if need be.

    Singular vectors come with arbitrary signs and pairings, which short steps are slow to put
    right. And a penalty or a constraint can end a component that does not yet fit anything.
    """
    harsh = problem.constraints.shrinks or not problem.constraints.is_simple
    raw = [s.kind == "svd" or (s.kind == "random" and harsh) for s in starts]
    ready = [start.factors for start, is_raw in zip(starts, raw, strict=True) if not is_raw]
    scaled, swept = iter(to_scale(problem, ready) if ready else []), iter(list[Iterate]())
    if any(raw):
        stepper = als_stepper(problem.relaxed()._replace(tol=0.0), list(compress(starts, raw)))
        for _ in range(sweeps + _RELAXED_SWEEPS * harsh):
            swept = iter(stepper.step())
    return [problem.balanced(next(swept).factors) if is_raw else next(scaled) for is_raw in raw]


def to_scale(problem: Problem, starts: list[RowList]) -> list[RowList]:
    """Each start times one number, and balanced. A start that is already a fit keeps its scale."""
    first, steps = problem.free[0], problem.data.steps(problem.rank)
    rows = [np.stack(parts) for parts in zip(*starts, strict=True)]
    gram, target = problem.normal_equations((first,)).at(first, rows)
    overlaps = steps.inners(rows[first], target)
    squares = steps.inners(rows[first], apply_gram(gram, rows[first]))
    rows[first] = rows[first] * np.array(list(map(_scale, overlaps, squares)))[:, None, None]
    return list(map(list, zip(*problem.balanced(rows), strict=True)))


def _scale(overlap: float, squares: float) -> float:
    if not squares > 0 or 0.8 * squares < overlap < 1.25 * squares:
        return 1.0
    # The best multiple of a poor start is nearly zero, a saddle: give it the data's norm.
    return overlap / squares if overlap > 0.5 * squares**0.5 else squares**-0.5
