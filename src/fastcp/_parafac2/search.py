"""The starts of PARAFAC2, tried by the search of `cp` on slices that are as small as can be."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._fit import effort
from .._fit.guesses import InitialGuesses
from .._fit.iteration import short_fit
from .._fit.search import StartSearch
from .._fit.settings import Settings
from .._fit.stopping import until_flat
from .._starts.kinds import feasible
from .._steps.lbfgs import lbfgs_stepper
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.types import Array, RowList
from .mixing import mixing_stepper
from .projected import Projected
from .stack import Stack, compressed

# Slices are searched in their leading columns: from two for each component up to this many, or
# up to so many in all. Those with less than this share of the R-th one's squares cannot rival it.
_COLUMNS_PER_COMPONENT, _MANY_COLUMNS, _RIVAL = 8, 50, 0.1
_MOST_STEPS = 300
# With more, a Gauss-Newton step costs as much as the sweeps that it saves.
_MOST_UNKNOWNS = 400


def searched(problem: Problem, settings: Settings, polish: bool, n_stored: int) -> InitialGuesses:
    """The best start for the `problem`. With `polish`, it is taken to the minimum of a stand-in."""
    full: Any = problem.data
    rank, rng, stack, steps = problem.rank, settings.rng, full.stack, []
    basis = _leading_columns(stack, rank, rng)
    count, is_wide = len(basis), 2 * len(basis) <= stack.width
    small = _compressed(stack, rank, basis if is_wide else None)
    # A bound needs all the columns of C.
    is_short = is_wide and 2 not in problem.constraints.nonneg
    data: Any = Projected(small, rank, full.norm, basis if is_wide and not is_short else None)
    if small is not stack:
        data.left_out = 1 - float(small.values @ small.values)
        steps.append("compressed: slices" + f" and their {count} leading columns" * is_wide)
    own = problem._replace(data=data)
    leading = np.eye(rank, len(basis)) if is_short else basis[:rank]
    starts = _starts(own, leading, settings.init != "random", rng)
    budget = effort.slices_budget(own)
    # A start holds about four arrays with a profile for each row, and all may take 2/3 of the data.
    room = max(max(n_stored // 6, 2**17) // (rank * small.height), 1)
    search = StartSearch(own, own, data.shape, starts, settings.n_starts, budget, rng, room)
    (best,) = search.run(with_newton=False).finalists(1, 0.0)
    factors, steps = best.factors, [*steps, f"starts: {search.describe('the slices')}"]
    has_crawled = search.diverges or best.sweeps >= effort.LEAST_SWEEPS
    is_small = rank * (data.shape[0] + 2 * rank) <= _MOST_UNKNOWNS and 1 < rank <= stack.width
    mixes = has_crawled and is_small and 2 not in problem.constraints.nonneg
    if not mixes and (polish or is_wide):
        factors = _improved(own, lbfgs_stepper, factors)
    if is_short:
        factors = [*factors[:2], factors[2] @ basis]
    if mixes:
        factors = _mixed(problem, factors)
        steps.append("Gauss-Newton steps within the span of C")
    return InitialGuesses([Start(factors, "given", best.n_agreeing)], search.n_tried, steps)


def _leading_columns(stack: Stack, rank: int, rng: np.random.Generator) -> Array:
    most = min(max(_COLUMNS_PER_COMPONENT * rank, _MANY_COLUMNS), stack.width)
    basis = stack.leading_columns(most, rng)
    squares = sum(np.square(rows @ basis.T).sum(axis=0) for rows in stack.blocks(most))
    rivals = np.count_nonzero(squares > _RIVAL * np.min(np.asarray(squares)[:rank]))
    return basis[: max(rivals, 2 * rank)]


def _improved(problem: Problem, stepper: Any, factors: RowList) -> RowList:
    (end,) = short_fit(problem, stepper, [Start(factors, "given")], _MOST_STEPS, until_flat)
    return end.iterate.factors


def _mixed(problem: Problem, factors: RowList) -> RowList:
    full: Any = problem.data
    basis = np.linalg.qr(factors[2].T)[0].T
    small = _compressed(full.stack, problem.rank, basis)
    data: Any = Projected(small, problem.rank, full.norm)
    data.left_out = 1 - float(small.values @ small.values)
    start = [*factors[:2], factors[2] @ basis.T]
    *others, columns = _improved(problem._replace(data=data), mixing_stepper, start)
    return [*others, columns @ basis]


def _compressed(stack: Stack, rank: int, basis: Array | None) -> Stack:
    width = stack.width if basis is None else len(basis)
    is_sparse = not isinstance(stack.matrix, np.ndarray)
    if basis is None and (is_sparse or max(stack.lengths) <= max(width, rank)):
        return stack
    parts = (stack.matrix[stack.rows_of(k)] for k in range(len(stack.lengths)))
    reduced = parts if basis is None else (part @ basis.T for part in parts)
    lengths = [max(min(length, width), rank) for length in stack.lengths]
    return Stack(map(compressed, reduced), lengths, width, False)


def _starts(
    problem: Problem, leading: Array, has_svd: bool, rng: np.random.Generator
) -> Iterator[Start]:
    """Random mixtures of the leading columns, after those columns themselves."""
    count, rank, _ = problem.data.shape
    turn = np.eye(rank, len(leading)) if has_svd and len(leading) >= rank else None
    while True:
        scores = np.ones((rank, count)) if turn is not None else rng.uniform(0.1, 1, (rank, count))
        columns = (rng.standard_normal((rank, len(leading))) if turn is None else turn) @ leading
        if 2 in problem.constraints.nonneg:
            columns = np.abs(columns)
        factors: RowList = [
            scores / np.sqrt(rank * count),
            np.eye(rank),
            columns / np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-100),
        ]
        yield Start(feasible(problem, factors), "given")
        turn = None
