"""The kinds of start: random ones, singular vectors, and variations of a fitted model.

Factors are R × I, so the column of a component, as the user sees it, is a row here. m is the
model's value at an entry. Where a function takes `fixed`, that holds the factor of each mode that
is not fitted.
"""

from __future__ import annotations

import numpy as np

from .._holes.support import MANY_HOLES
from .._steps.least_squares import Start, scaled_to_data
from .._steps.problem import Problem
from .._utils.algebra import hadamard, row_norms, unit_rows
from .._utils.types import Array, RowList
from .cautious import damped_sweeps
from .subspaces import random_rows

# The norm of a random start under a loss that allows negative m, in the units of the problem.
_SMALL_START_NORM = 0.1


def random_start(problem: Problem, rng: np.random.Generator, fixed: dict[int, Array]) -> Start:
    """Gaussian components of norm about 1, or their absolute values in non-negative modes."""
    known = [fixed.get(mode, np.empty((0, size))) for mode, size in enumerate(problem.data.shape)]
    return Start(_padded(problem, known, rng), "random")


def loss_start(problem: Problem, rng: np.random.Generator, fixed: dict[int, Array]) -> Start:
    """A random start for a fit with entry weights, or with a loss other than the squared one.

    If the loss needs m ≥ 0, the factors are uniform and the model's mean is the best constant.
    Otherwise they are Gaussian and the model is small.
    """
    deviance = problem.deviance
    factors = random_start(problem, rng, fixed).factors
    if deviance.loss.nonneg:
        for mode in problem.free:
            factors[mode] = rng.random((problem.rank, problem.data.shape[mode]))
        mean = float(hadamard([factor.mean(axis=1) for factor in factors]).sum())
        wanted_mean = abs(deviance.constant) / deviance.unit or problem.data.size**-0.5
        scale = wanted_mean / (mean or 1.0)
    else:
        scale = _SMALL_START_NORM / problem.rank**0.5
    factors[problem.free[0]] *= scale
    return Start(feasible(problem, factors), "random")


def varied_start(problem: Problem, model: RowList, number: int, rng: np.random.Generator) -> Start:
    """A copy of `model` in which one component is replaced, to lead out of a local minimum.

    Successive values of `number` cycle through the components. In one cycle of three, the new
    component is a perturbed copy of another, so that the fit can split that one in two. In the
    other cycles it is random. The rank must be at least 2.
    """
    cycle, replaced = divmod(number, problem.rank)
    factors = [factor.copy() for factor in model]
    if cycle % 3 == 1:
        copied = (replaced + rng.integers(1, problem.rank)) % problem.rank
        for factor in factors:
            factor[replaced] = 2 * factor[copied] * rng.random(factor.shape[1])
    else:
        directions = random_start(problem._replace(rank=1), rng, {}).factors
        for factor, direction in zip(factors, directions, strict=True):
            factor[replaced] = direction[0] * (np.linalg.norm(factor[replaced]) or 1.0)
    # The kind "given" makes solvers use the start as it is. A variation is not independent of its
    # model, so it does not count among the starts that have found the same solution.
    return Start(factors, "given", n_agreeing=0)


def has_many_holes(problem: Problem) -> bool:
    return 1 - problem.data.observed_share > MANY_HOLES


def cautious(problem: Problem, starts: list[Start]) -> list[tuple[float, RowList]]:
    """Bring the starts to the scale of the data, and return the result of `damped_sweeps`."""
    return damped_sweeps(problem, scaled_to_data(problem, [start.factors for start in starts]))


def orthant_start(problem: Problem, leading: RowList, rng: np.random.Generator) -> Start:
    """Random components whose signs are those of the first row of `leading` in each mode.

    With the leading singular vectors, all components then lie in the orthant of most of the data,
    and none cancels another.
    """
    factors = []
    for basis in leading:
        signs = np.where(basis[:1].real < 0, -1.0, 1.0)
        factor = signs * rng.random((problem.rank, signs.shape[1]))
        directions, _ = unit_rows(factor.astype(problem.data.dtype))
        factors.append(directions)
    return Start(feasible(problem, factors), "random")


def svd_start(problem: Problem, bases: RowList, rng: np.random.Generator) -> Start:
    """The leading singular vectors of each mode, and random vectors where a mode has too few."""
    return Start(_padded(problem, [basis[: problem.rank] for basis in bases], rng), "svd")


def _padded(problem: Problem, known: RowList, rng: np.random.Generator) -> RowList:
    """The `known` components of each free mode, filled up to the rank with random ones."""
    factors = list(known)
    for mode in problem.free:
        shape = (problem.rank - len(known[mode]), problem.data.shape[mode])
        rows = np.concatenate([known[mode], random_rows(rng, shape, problem.data.dtype)])
        factors[mode] = np.abs(rows) if mode in problem.constraints.nonneg else rows
    return feasible(problem, factors)


def feasible(problem: Problem, factors: RowList) -> RowList:
    """A nearby model that satisfies the bounds at zero, and is zero in slices without data."""
    bounded = [mode for mode in problem.free if mode in problem.constraints.nonneg]
    if any((factors[mode] < 0).any() for mode in bounded):
        factors = _made_non_negative(problem, factors, bounded)
    if problem.data.masked:
        factors = list(factors)
        for mode in problem.free:
            factors[mode] = factors[mode].copy()
            factors[mode][:, problem.data.coverage[mode] == 0] = 0
    return factors


def _made_non_negative(problem: Problem, factors: RowList, bounded: list[int]) -> RowList:
    """In the `bounded` modes, negate each mostly negative component, and then clip at zero."""
    factors = list(factors)
    signs = np.ones((problem.rank, 1))
    for mode in bounded:
        rows = factors[mode]
        is_mostly_negative = row_norms(np.minimum(rows, 0)) > row_norms(np.maximum(rows, 0))
        sign = np.where(is_mostly_negative, -1.0, 1.0)[:, None]
        factors[mode] = np.maximum(rows * sign, 0)
        signs = signs * sign
    # Another mode makes up for the changes of sign. If none may, the solver has to refit the
    # components that were negated.
    unbounded = [mode for mode in problem.free if mode not in bounded]
    if unbounded:
        factors[unbounded[0]] = factors[unbounded[0]] * signs
    return factors
