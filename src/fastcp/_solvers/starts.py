"""The points that solvers start from."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._algebra import apply_gram, row_norms, unit_rows
from .._gradients.support import MANY_HOLES
from .._types import Array, RowList
from .gevd import gevd_start
from .holes import damped_sweeps
from .problem import Problem
from .settings import Settings
from .subspaces import Subspaces, random_rows
from .units import Units


class Start(NamedTuple):
    factors: RowList
    # "given", "random", "svd", "gevd", or "cautious" after `damped_sweeps`.
    kind: str
    votes: int = 1


class Lineup(NamedTuple):
    """The starts for the full tensor, how many were tried to find them, and how."""

    starts: list[Start]
    n_tried: int
    route: list[str]


def plain_lineup(units: Units, settings: Settings) -> Lineup:
    """The start that `init` names, then random ones."""
    first, count = first_start(units, settings), settings.n_starts or 1
    others = [random_start(units.problem, settings.rng, units.fixed) for _ in range(count - 1)]
    kind = "svd or random, after cautious sweeps" if first.kind == "cautious" else first.kind
    route = f"start: {kind}"
    if others:
        route += f" and {len(others)} random"
    if settings.init == "gevd" and first.kind != "gevd":
        route += ", since the rank or the order does not suit gevd"
    return Lineup([first, *others], count, [route])


def first_start(units: Units, settings: Settings) -> Start:
    problem, init, rng = units.problem, settings.init, settings.rng
    if not isinstance(init, str):
        return Start(feasible(problem, units.from_user(*init)), "given")
    if init == "random":
        return random_start(problem, rng, units.fixed)
    subspaces = Subspaces(problem.data, problem.rank, rng, steps=2 if init == "gevd" else 1)
    if init == "auto" and has_many_holes(problem):
        rivals = [
            svd_start(problem, subspaces.bases, rng),
            inside_start(problem, subspaces.bases, rng),
        ]
        return Start(min(cautious(problem, rivals), key=lambda pair: pair[0])[1], "cautious")
    if init == "gevd" and (factors := gevd_start(subspaces, problem.rank, rng)) is not None:
        return Start(feasible(problem, problem.balanced(factors)), "gevd")
    return svd_start(problem, subspaces.bases, rng)


def random_start(problem: Problem, rng: np.random.Generator, fixed: dict[int, Array]) -> Start:
    known = [fixed.get(mode, np.empty((0, size))) for mode, size in enumerate(problem.data.shape)]
    return Start(_padded(problem, known, rng), "random")


def has_many_holes(problem: Problem) -> bool:
    return 1 - problem.data.observed_share > MANY_HOLES


def cautious(problem: Problem, starts: list[Start]) -> list[tuple[float, RowList]]:
    """`damped_sweeps` from starts of any scale."""
    return damped_sweeps(problem, to_scale(problem, [start.factors for start in starts]))


def inside_start(problem: Problem, leading: RowList, rng: np.random.Generator) -> Start:
    """Random components with the signs of the `leading` one, so inside the range of most data."""
    signs = [np.where(basis[:1].real < 0, -1.0, 1.0) for basis in leading]
    factors = [(sign * rng.random((problem.rank, sign.shape[1]))) for sign in signs]
    rows = [unit_rows(factor.astype(problem.data.dtype))[0] for factor in factors]
    return Start(feasible(problem, rows), "random")


def svd_start(problem: Problem, bases: RowList, rng: np.random.Generator) -> Start:
    """Leading singular vectors, and random ones where a mode has too few."""
    return Start(_padded(problem, [basis[: problem.rank] for basis in bases], rng), "svd")


def _padded(problem: Problem, known: RowList, rng: np.random.Generator) -> RowList:
    """The known components of each free mode, filled up to the rank with random ones."""
    factors = list(known)
    for mode in problem.free:
        missing = (problem.rank - len(known[mode]), problem.data.shape[mode])
        rows = np.concatenate([known[mode], random_rows(rng, missing, problem.data.dtype)])
        factors[mode] = np.abs(rows) if mode in problem.nonneg else rows
    return feasible(problem, factors)


def feasible(problem: Problem, factors: RowList) -> RowList:
    """A nearby model that meets the constraints, and is zero where nothing is observed."""
    bound = [mode for mode in problem.free if mode in problem.nonneg]
    if any((factors[mode] < 0).any() for mode in bound):
        factors = _turned_positive(problem, factors, bound)
    if problem.data.masked:
        factors = list(factors)
        for mode in problem.free:
            factors[mode] = factors[mode].copy()
            factors[mode][:, problem.data.empty[mode]] = 0
    return factors


def _turned_positive(problem: Problem, factors: RowList, bound: list[int]) -> RowList:
    """Negate each column that is mostly negative, then clip."""
    factors, signs = list(factors), np.ones((problem.rank, 1))
    for mode in bound:
        rows = factors[mode]
        negative = row_norms(np.minimum(rows, 0)) > row_norms(np.maximum(rows, 0))
        sign = np.where(negative, -1.0, 1.0)[:, None]
        factors[mode], signs = np.maximum(rows * sign, 0), signs * sign
    # With no mode left to carry an odd sign, the component's weight is the solver's to mend.
    if loose := [mode for mode in problem.free if mode not in bound]:
        factors[loose[0]] = factors[loose[0]] * signs
    return factors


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
