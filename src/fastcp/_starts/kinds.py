"""The points that solvers start from."""

from __future__ import annotations

import numpy as np

from .._holes.support import MANY_HOLES
from .._steps.least_squares import Start, to_scale
from .._steps.problem import Problem
from .._utils.algebra import hadamard, row_norms, unit_rows
from .._utils.types import Array, RowList
from .cautious import damped_sweeps
from .subspaces import random_rows

_SMALL_START = 0.1


def random_start(problem: Problem, rng: np.random.Generator, fixed: dict[int, Array]) -> Start:
    known = [fixed.get(mode, np.empty((0, size))) for mode, size in enumerate(problem.data.shape)]
    return Start(_padded(problem, known, rng), "random")


def loss_start(problem: Problem, rng: np.random.Generator, fixed: dict[int, Array]) -> Start:
    """A random start for any loss: about the best constant if it must be positive, else small."""
    rank, shape, deviance = problem.rank, problem.data.shape, problem.deviance
    factors = random_start(problem, rng, fixed).factors
    scale = _SMALL_START / rank**0.5
    if deviance.loss.nonneg:
        for mode in problem.free:
            factors[mode] = rng.random((rank, shape[mode]))
        mean = float(hadamard([factor.mean(axis=1) for factor in factors]).sum())
        scale = (abs(deviance.constant) / deviance.unit or problem.data.size**-0.5) / (mean or 1.0)
    factors[problem.free[0]] *= scale
    return Start(feasible(problem, factors), "random")


def varied_start(problem: Problem, model: RowList, number: int, rng: np.random.Generator) -> Start:
    """The model with each component in turn replaced: at random, or by half of another."""
    (turn, r), factors = divmod(number, problem.rank), [factor.copy() for factor in model]
    if turn % 3 == 1:
        other = (r + rng.integers(1, problem.rank)) % problem.rank
        for factor in factors:
            factor[r] = 2 * factor[other] * rng.random(factor.shape[1])
    else:
        fresh = random_start(problem._replace(rank=1), rng, {}).factors
        for factor, direction in zip(factors, fresh, strict=True):
            factor[r] = direction[0] * (np.linalg.norm(factor[r]) or 1.0)
    return Start(factors, "given", n_agreeing=0)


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
        factors[mode] = np.abs(rows) if mode in problem.constraints.nonneg else rows
    return feasible(problem, factors)


def feasible(problem: Problem, factors: RowList) -> RowList:
    """A nearby model that keeps the bounds at zero, and is zero where nothing is observed."""
    bound = [mode for mode in problem.free if mode in problem.constraints.nonneg]
    if any((factors[mode] < 0).any() for mode in bound):
        factors = _turned_positive(problem, factors, bound)
    if problem.data.masked:
        factors = list(factors)
        for mode in problem.free:
            factors[mode] = factors[mode].copy()
            factors[mode][:, problem.data.coverage[mode] == 0] = 0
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
