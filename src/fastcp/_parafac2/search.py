"""The starts of PARAFAC2, tried by the search of `cp` on slices that are as small as can be."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._fit.batches import AlternatingBatch
from .._fit.costs import SECOND, Budget, sweep_cost
from .._fit.race import NewStepper, short_fit
from .._fit.scaling import Scaling
from .._fit.search import Search, search_tolerance
from .._fit.settings import Settings
from .._fit.space import Finalists, Space
from .._fit.stopping import by_change, or_diverging
from .._fit.tuning import tuning
from .._starts.kinds import feasible
from .._steps.lbfgs import lbfgs_stepper
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.types import Array, RowList
from .mixing import mixing_stepper
from .projected import Projected, slices_of
from .stack import Stack, compressed

# Slices are searched in their leading columns: from two for each component up to this many, or
# up to so many in all. Those with less than this share of the R-th one's squares cannot rival it.
_COLUMNS_PER_COMPONENT, _MANY_COLUMNS, _RIVAL = 8, 50, 0.1
_MAX_STEPS = 300
# With more unknowns, a Gauss-Newton step costs as much as the sweeps that it saves.
_MAX_UNKNOWNS = 400

# The stopping rule of PARAFAC2 without a `tol`. Its iterations gain little, so the window is long.
until_still = or_diverging(by_change, window=64)


class GivenStart(Space):
    """The user's own model, as weights and the factors A, H and C."""

    def __init__(self, model: tuple[Array, list[Array]]) -> None:
        self._model = model

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        rows = scaling.from_user(*self._model)
        for mode in scaling.problem.constraints.nonneg:
            rows[mode] = np.abs(rows[mode])
        return Finalists([Start(rows, "given")], 1, ["start: given"])


class SliceSpace(Space):
    """The slices with as few rows as their width needs, and with only their leading columns.

    The slices store `n_stored` numbers. With `polishes`, the best start is taken to its minimum
    here, since the finish on the whole slices will be slow.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, polishes: bool, n_stored: int
    ) -> None:
        full = slices_of(problem)
        self._polishes = polishes
        self._n_stored = n_stored
        self._basis = _leading_columns(full.stack, problem.rank, rng)
        self._drops_columns = 2 * len(self._basis) <= full.stack.width
        # A bound on C needs all its rows, even where the data have lost columns.
        self._has_short_c = self._drops_columns and 2 not in problem.constraints.nonneg

        basis = self._basis if self._drops_columns else None
        stack = _compressed(full.stack, problem.rank, basis)
        self._data = Projected(stack, problem.rank, full.norm, None if self._has_short_c else basis)
        self._route = []
        if stack is not full.stack:
            self._data.left_out = 1 - float(stack.values @ stack.values)
            self._route.append("compressed: slices")
        if self._drops_columns:
            self._route[0] += f" and their {len(self._basis)} leading columns"

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        full = scaling.problem
        problem = full._replace(data=self._data)
        search = self._new_search(problem, settings)
        best = search.run()[0]
        factors = best.iterate.factors
        route = [*self._route, search.describe("the slices")]

        n_sweeps = AlternatingBatch.stride * len(best.objectives)
        has_crawled = search.cancels or n_sweeps >= tuning().min_sweeps
        mixes = has_crawled and _suits_gauss_newton(full)
        if not mixes and (self._polishes or self._drops_columns):
            factors = _improved(problem, lbfgs_stepper, factors)
        if self._has_short_c:
            factors = [*factors[:2], factors[2] @ self._basis]
        if mixes:
            factors = _mixed(full, factors)
            route.append("Gauss-Newton steps within the span of C")
        return Finalists([Start(factors, "given", best.n_agreeing)], search.n_tried, route)

    def _new_search(self, problem: Problem, settings: Settings) -> Search:
        rank = problem.rank
        leading = np.eye(rank, len(self._basis)) if self._has_short_c else self._basis[:rank]
        starts = _starts(problem, leading, settings.init != "random", settings.rng)
        effort = tuning().search_sweeps * sweep_cost(problem)
        effort = max(effort, tuning().search_seconds / 2 * SECOND)
        # Where components cancel, the finish gains more than further starts would.
        budget = Budget(effort, when_cancelling=0.0)
        # A start holds about four arrays with a profile for each row, and all the starts together
        # may take two thirds of the data's memory.
        room = max(max(self._n_stored // 6, 2**17) // (rank * self._data.stack.height), 1)
        problem = problem._replace(tol=search_tolerance(problem))
        batch = AlternatingBatch(problem)
        return Search(problem, batch, starts, settings.n_starts, budget, room, settings.rng)


def _suits_gauss_newton(problem: Problem) -> bool:
    n_slices, rank, width = problem.data.shape
    n_unknowns = rank * (n_slices + 2 * rank)
    return n_unknowns <= _MAX_UNKNOWNS and 1 < rank <= width and 2 not in problem.constraints.nonneg


def _leading_columns(stack: Stack, rank: int, rng: np.random.Generator) -> Array:
    most = min(max(_COLUMNS_PER_COMPONENT * rank, _MANY_COLUMNS), stack.width)
    basis = stack.leading_columns(most, rng)
    squares = sum(np.square(rows @ basis.T).sum(axis=0) for rows in stack.blocks(most))
    rivals = np.count_nonzero(squares > _RIVAL * np.min(np.asarray(squares)[:rank]))
    return basis[: max(rivals, 2 * rank)]


def _improved(problem: Problem, stepper: NewStepper, factors: RowList) -> RowList:
    (end,) = short_fit(problem, stepper, [Start(factors, "given")], _MAX_STEPS, until_still)
    return end.iterate.factors


def _mixed(problem: Problem, factors: RowList) -> RowList:
    full = slices_of(problem)
    basis = np.linalg.qr(factors[2].T)[0].T
    small = _compressed(full.stack, problem.rank, basis)
    data = Projected(small, problem.rank, full.norm)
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
