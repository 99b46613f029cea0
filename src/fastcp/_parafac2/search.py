"""Where PARAFAC2 finds its start: by the search of `cp` on small slices, or from the user."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from .._fit.batches import AlternatingBatch
from .._fit.candidate import Stop
from .._fit.costs import SECOND, Budget, sweep_cost
from .._fit.interrupts import finalists_kept_if_interrupted
from .._fit.race import NewStepper, short_fit
from .._fit.scaling import Scaling
from .._fit.search import Search, search_tolerance
from .._fit.settings import Settings
from .._fit.space import Finalists, SingleStart, Space
from .._fit.stopping import Rule, by_change, or_diverging, when_slow
from .._fit.tuning import tuning
from .._starts.kinds import feasible
from .._steps.lbfgs import lbfgs_stepper
from .._steps.least_squares import Start, als_stepper
from .._steps.problem import Iterate, Problem
from .._utils.algebra import unit_rows
from .._utils.types import Array, RowList
from .mixing import mixing_stepper
from .projected import Projected, slices_of
from .stack import Stack, compressed

# The search keeps at most `_COLUMNS_PER_COMPONENT` leading right singular vectors ("leading
# columns") for each component, or `_MAX_COLUMNS` if that is more.
_COLUMNS_PER_COMPONENT = 8
_MAX_COLUMNS = 50
# Beyond the first 2R, a leading column needs this share of the R-th one's sum of squares to stay.
_RIVAL_SHARE = 0.1
# The most iterations that take the best start to its minimum before the finish.
_MAX_STEPS = 300
# With more unknowns, a Gauss-Newton step costs as much as the sweeps that it saves.
_MAX_UNKNOWNS = 400


class SliceSpace(Space):
    """The search space: each slice reduced by QR, and projected onto the leading columns.

    The slices store `n_stored` numbers. With `polishes`, the best start is taken to its minimum
    here, since the finish on the whole slices will be slow.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, polishes: bool, n_stored: int
    ) -> None:
        full = slices_of(problem)
        self._polishes = polishes
        self._n_stored = n_stored
        # How the Gauss-Newton steps of the last search ended, if it took any.
        self.verdict: Stop | None = None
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
        search = self._new_search(problem, settings, is_repeat=bool(warm_starts))
        warm_starts = [x._replace(factors=self._restrict(x.factors)) for x in warm_starts]
        best = search.run(warm_starts, self._expand)[0]
        factors = best.iterate.factors
        route = [*self._route, search.describe("the slices")]

        n_sweeps = AlternatingBatch.stride * len(best.objectives)
        has_crawled = search.cancels or n_sweeps >= tuning().min_sweeps
        searched = Start(self._expand(factors), "given", best.n_agreeing)
        with finalists_kept_if_interrupted(lambda: Finalists([searched], search.n_tried, route)):
            if (has_crawled or self._polishes) and _suits_gauss_newton(full):
                factors = self._take_gauss_newton_steps(full, searched.factors, settings)
                route.append("Gauss-Newton steps within the span of C")
            else:
                if self._polishes or self._drops_columns:
                    rule = or_diverging(by_change, 8 * tuning().window)
                    factors = _improved(problem, lbfgs_stepper, factors, _MAX_STEPS, rule)
                factors = self._expand(factors)
        return Finalists([searched._replace(factors=factors)], search.n_tried, route)

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        if _suits_gauss_newton(problem):
            return _stage_of_gauss_newton(problem, factors)
        small = problem._replace(data=self._data)
        return self._expand(super().improve(small, als_stepper, self._restrict(factors)))

    def _take_gauss_newton_steps(
        self, problem: Problem, factors: RowList, settings: Settings
    ) -> RowList:
        # These steps are long, so a short window shows whether the model diverges.
        window = tuning().window
        factors, self.verdict = _mixed(
            problem, factors, _MAX_STEPS, or_diverging(by_change, window)
        )
        # A diverging model is followed further if no ridge or slow finish is going to move it.
        if self.verdict is Stop.DIVERGING and settings.ridge is not None and not self._polishes:
            factors, _ = _mixed(problem, factors, _MAX_STEPS, or_diverging(by_change, 2 * window))
        return factors

    def _restrict(self, factors: RowList) -> RowList:
        """The factors for the search, where C may be in the basis of the leading columns."""
        scores, mixing, columns = factors
        return [scores, mixing, columns @ self._basis.T if self._has_short_c else columns]

    def _expand(self, factors: RowList) -> RowList:
        """The factors for the whole slices: the inverse of `_restrict`."""
        scores, mixing, columns = factors
        return [scores, mixing, columns @ self._basis if self._has_short_c else columns]

    def _new_search(self, problem: Problem, settings: Settings, is_repeat: bool) -> Search:
        rank = problem.rank
        leading = np.eye(rank, len(self._basis)) if self._has_short_c else self._basis[:rank]
        starts = _starts(problem, leading, settings.init != "random", settings.rng)
        effort = tuning().search_sweeps * sweep_cost(problem)
        effort = max(effort, tuning().search_seconds / 2 * SECOND)
        if is_repeat:
            # The first search has done most of the work.
            effort *= tuning().cancelling_budget
        # Where components cancel, the finish gains more than further starts would.
        budget = Budget(effort, when_cancelling=0.0)
        # A start holds about four arrays with a profile for each row, and all the starts together
        # may take two thirds of the data's memory.
        max_entries = max(self._n_stored // 6, 2**17)
        room = max(max_entries // (rank * self._data.stack.height), 1)
        problem = problem._replace(tol=search_tolerance(problem))
        batch = AlternatingBatch(problem)
        return Search(problem, batch, starts, settings.n_starts, budget, room, settings.rng)


class GivenStart(SingleStart):
    """A given PARAFAC2 model as the only start."""

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        if _suits_gauss_newton(problem):
            return _stage_of_gauss_newton(problem, factors)
        return super().improve(problem, als_stepper, factors)


def pilot_fit(problem: Problem, rng: np.random.Generator) -> Iterate:
    """A short fit from the leading columns. The random generator is left as it is."""
    rng = copy.deepcopy(rng)
    stack = slices_of(problem).stack
    leading = stack.leading_columns(min(problem.rank, stack.width), rng)
    start = next(_starts(problem, leading, True, rng))
    (end,) = short_fit(problem._replace(tol=tuning().rough_tol), als_stepper, [start], 50)
    return end.iterate


def _suits_gauss_newton(problem: Problem) -> bool:
    """Whether the problem is small enough for `mixing_stepper`, which cannot bound C."""
    n_slices, rank, width = problem.data.shape
    n_unknowns = rank * (n_slices + 2 * rank)
    return n_unknowns <= _MAX_UNKNOWNS and 1 < rank <= width and 2 not in problem.constraints.nonneg


def _leading_columns(stack: Stack, rank: int, rng: np.random.Generator) -> Array:
    """As many leading right singular vectors as could belong to the model, and at least 2R."""
    count = min(max(_COLUMNS_PER_COMPONENT * rank, _MAX_COLUMNS), stack.width)
    basis = stack.leading_columns(count, rng)
    squares = sum(np.square(rows @ basis.T).sum(axis=0) for rows in stack.blocks(count))
    n_rivals = np.count_nonzero(squares > _RIVAL_SHARE * np.min(np.asarray(squares)[:rank]))
    return basis[: max(n_rivals, 2 * rank)]


def _improved(
    problem: Problem, stepper: NewStepper, factors: RowList, iterations: int, rule: Rule
) -> RowList:
    """The factors after at most so many iterations of a stepper."""
    (end,) = short_fit(problem, stepper, [Start(factors, "given")], iterations, rule)
    return end.iterate.factors


def _mixed(problem: Problem, factors: RowList, iterations: int, rule: Rule) -> tuple[RowList, Stop]:
    """A model after Gauss-Newton steps that keep the span of its C, and why they stopped."""
    full = slices_of(problem)
    scores, mixing, columns = factors
    basis = np.linalg.qr(columns.T)[0].T
    stack = _compressed(full.stack, problem.rank, basis)
    data = Projected(stack, problem.rank, full.norm)
    data.left_out = float(full.stack.values @ full.stack.values - stack.values @ stack.values)
    small = problem._replace(data=data)
    start = Start([scores, mixing, columns @ basis.T], "given")
    (end,) = short_fit(small, mixing_stepper, [start], iterations, rule)
    scores, mixing, columns = end.iterate.factors
    return [scores, mixing, columns @ basis], end.stop


def _stage_of_gauss_newton(problem: Problem, factors: RowList) -> RowList:
    """One stage of annealing by Gauss-Newton steps, each of which counts as a batch of sweeps."""
    n_steps = tuning().max_stage_iterations // AlternatingBatch.stride
    mixed, _ = _mixed(problem, factors, n_steps, when_slow(tuning().stage_gain))
    return mixed


def _compressed(stack: Stack, rank: int, basis: Array | None) -> Stack:
    """The slices in a `basis` of columns, each with no more rows than it needs."""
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
    """Random mixtures of the `leading` columns. With `has_svd`, those columns come first."""
    n_slices, rank, _ = problem.data.shape
    if has_svd and len(leading) >= rank:
        yield _start(problem, np.ones((rank, n_slices)), leading)
    while True:
        scores = rng.uniform(0.1, 1, (rank, n_slices))
        yield _start(problem, scores, rng.standard_normal((rank, len(leading))) @ leading)


def _start(problem: Problem, scores: Array, columns: Array) -> Start:
    if 2 in problem.constraints.nonneg:
        columns = np.abs(columns)
    # The start has H = I, and scores and columns of about unit size.
    factors = [scores / np.sqrt(scores.size), np.eye(problem.rank), unit_rows(columns)[0]]
    # Under a ridge, a start of the kind "random" first gets some sweeps without it.
    return Start(feasible(problem, factors), "random")
