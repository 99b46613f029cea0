"""Finds the start for the finish: by the search of `cp` on compressed slices, or from the user.

The "finish" is the pipeline's last stage, on the whole slices. The "leading vectors" are the
leading right singular vectors of all slices stacked, which nearly span C.
"""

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
from .gauss_newton import gauss_newton_stepper
from .projected import ProjectedData, projected_data
from .stack import Stack, compress_slice

# The search keeps at most `_VECTORS_PER_COMPONENT` leading vectors for each component, or
# `_MAX_VECTORS` if that is more.
_VECTORS_PER_COMPONENT = 8
_MAX_VECTORS = 50
# Beyond the first 2R, a leading vector is kept only if it explains this fraction of the sum of
# squares that the R-th explains.
_MIN_VECTOR_FRACTION = 0.1
# The most iterations that take the best start to its minimum before the finish.
_MAX_REFINING_STEPS = 300
# With more unknowns, a Gauss-Newton step costs as much as the sweeps that it saves.
_MAX_UNKNOWNS = 400


class SliceSpace(Space):
    """The search space: the slices projected onto the leading vectors, and each reduced by QR.

    The projection is made only if it at least halves the number of columns. With
    `has_slow_finish`, the best start is taken to its minimum here, where iterations are cheap.
    `n_stored` is the number of values that the user's slices store, which limits the memory.
    """

    def __init__(
        self, problem: Problem, rng: np.random.Generator, has_slow_finish: bool, n_stored: int
    ) -> None:
        full = projected_data(problem)
        self._has_slow_finish = has_slow_finish
        self._n_stored = n_stored
        # How the Gauss-Newton steps of the last search ended, if it took any.
        self.gauss_newton_stop: Stop | None = None
        self._basis = _leading_vectors(full.stack, problem.rank, rng)
        self._projects_rows = 2 * len(self._basis) <= full.stack.width
        # C is fitted in the coordinates of the basis, unless it must be non-negative.
        self._is_c_in_basis = self._projects_rows and 2 not in problem.constraints.nonneg

        basis = self._basis if self._projects_rows else None
        stack = _compress_stack(full.stack, problem.rank, basis)
        column_basis = None if self._is_c_in_basis else basis
        self._data = ProjectedData(stack, problem.rank, full.norm, column_basis)
        self._route = []
        if stack is not full.stack:
            self._data.left_out = 1 - float(stack.values @ stack.values)
            step = "compressed: the slices to fewer rows"
            if self._projects_rows:
                n_columns = full.stack.width
                step = f"compressed: all {n_columns} columns to {len(self._basis)} singular vectors"
            self._route.append(f"{step}, for the search only")

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        """Race the starts, and return the best, refined if that will save time in the finish."""
        full = scaling.problem
        problem = full._replace(data=self._data)
        search = self._new_search(problem, settings, is_repeat=bool(warm_starts))
        warm_starts = [
            start._replace(factors=self._restrict(start.factors)) for start in warm_starts
        ]
        best = search.run(warm_starts, self._expand)[0]
        factors = best.iterate.factors
        route = [*self._route, search.describe("the slices")]

        n_sweeps = AlternatingBatch.stride * len(best.objectives)
        was_slow = search.cancels or n_sweeps >= tuning().min_sweeps
        searched = Start(self._expand(factors), "given", best.n_agreeing)
        with finalists_kept_if_interrupted(lambda: Finalists([searched], search.n_tried, route)):
            if (was_slow or self._has_slow_finish) and _suits_gauss_newton(full):
                factors = self._take_gauss_newton_steps(full, searched.factors, settings)
                route.append("best start refined by Gauss-Newton steps on compressed slices")
            else:
                if self._has_slow_finish or self._projects_rows:
                    rule = or_diverging(by_change, 8 * tuning().window)
                    factors = _improved(problem, lbfgs_stepper, factors, _MAX_REFINING_STEPS, rule)
                factors = self._expand(factors)
        return Finalists([searched._replace(factors=factors)], search.n_tried, route)

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        """Return the model after one stage of annealing the ridge, on compressed slices."""
        if _suits_gauss_newton(problem):
            return _annealing_stage(problem, factors)
        small = problem._replace(data=self._data)
        return self._expand(super().improve(small, als_stepper, self._restrict(factors)))

    def _take_gauss_newton_steps(
        self, problem: Problem, factors: RowList, settings: Settings
    ) -> RowList:
        """Return the factors after Gauss-Newton steps, and record why the steps stopped."""
        # These steps are long, so a short window shows whether the model diverges.
        window = tuning().window
        rule = or_diverging(by_change, window)
        factors, stop = _gauss_newton_fit(problem, factors, _MAX_REFINING_STEPS, rule)
        self.gauss_newton_stop = stop
        # A diverging model is followed further if no automatic ridge or slow finish will move it.
        if stop is Stop.DIVERGING and settings.ridge is not None and not self._has_slow_finish:
            rule = or_diverging(by_change, 2 * window)
            factors, _ = _gauss_newton_fit(problem, factors, _MAX_REFINING_STEPS, rule)
        return factors

    def _restrict(self, factors: RowList) -> RowList:
        """Return the factors for the search, where C may be in the basis of the leading vectors."""
        At, Ht, Ct = factors
        if self._is_c_in_basis:
            Ct = Ct @ self._basis.T
        return [At, Ht, Ct]

    def _expand(self, factors: RowList) -> RowList:
        """Return the factors for the whole slices, from those of the search."""
        At, Ht, Ct = factors
        if self._is_c_in_basis:
            Ct = Ct @ self._basis
        return [At, Ht, Ct]

    def _new_search(self, problem: Problem, settings: Settings, is_repeat: bool) -> Search:
        """Return the race among new starts, with its limits on effort and on memory."""
        rank = problem.rank
        leading = np.eye(rank, len(self._basis)) if self._is_c_in_basis else self._basis[:rank]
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
        max_concurrent = max(max_entries // (rank * self._data.stack.height), 1)
        problem = problem._replace(tol=search_tolerance(problem))
        batch = AlternatingBatch(problem)
        return Search(
            problem, batch, starts, settings.n_starts, budget, max_concurrent, settings.rng
        )


class GivenStart(SingleStart):
    """A given PARAFAC2 model as the only start."""

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        if _suits_gauss_newton(problem):
            return _annealing_stage(problem, factors)
        return super().improve(problem, als_stepper, factors)


def pilot_fit(problem: Problem, rng: np.random.Generator) -> Iterate:
    """Return a short fit from the leading vectors. The random generator is left as it is."""
    rng = copy.deepcopy(rng)
    stack = projected_data(problem).stack
    leading = stack.leading_right_vectors(min(problem.rank, stack.width), rng)
    start = next(_starts(problem, leading, with_svd_start=True, rng=rng))
    (end,) = short_fit(problem._replace(tol=tuning().rough_tol), als_stepper, [start], 50)
    return end.iterate


def _suits_gauss_newton(problem: Problem) -> bool:
    """Whether `gauss_newton_stepper` applies: the problem is small, and C is unconstrained."""
    n_slices, rank, width = problem.data.shape
    n_unknowns = rank * (n_slices + 2 * rank)
    return n_unknowns <= _MAX_UNKNOWNS and 1 < rank <= width and 2 not in problem.constraints.nonneg


def _leading_vectors(stack: Stack, rank: int, rng: np.random.Generator) -> Array:
    """Return as rows the leading vectors that could belong to the model, and the first 2R."""
    count = min(max(_VECTORS_PER_COMPONENT * rank, _MAX_VECTORS), stack.width)
    basis = stack.leading_right_vectors(count, rng)
    squares = sum(np.square(rows @ basis.T).sum(axis=0) for rows in stack.row_blocks(count))
    least_of_first = np.min(np.asarray(squares)[:rank])
    n_strong = np.count_nonzero(squares > _MIN_VECTOR_FRACTION * least_of_first)
    return basis[: max(n_strong, 2 * rank)]


def _improved(
    problem: Problem, stepper: NewStepper, factors: RowList, iterations: int, rule: Rule
) -> RowList:
    """Return the factors after at most this many iterations of a stepper."""
    (end,) = short_fit(problem, stepper, [Start(factors, "given")], iterations, rule)
    return end.iterate.factors


def _gauss_newton_fit(
    problem: Problem, factors: RowList, iterations: int, rule: Rule
) -> tuple[RowList, Stop]:
    """Return the factors after Gauss-Newton steps within the span of C, and why they stopped."""
    full = projected_data(problem)
    At, Ht, Ct = factors
    basis = np.linalg.qr(Ct.T)[0].T
    stack = _compress_stack(full.stack, problem.rank, basis)
    data = ProjectedData(stack, problem.rank, full.norm)
    data.left_out = float(full.stack.values @ full.stack.values - stack.values @ stack.values)
    small = problem._replace(data=data)
    start = Start([At, Ht, Ct @ basis.T], "given")
    (end,) = short_fit(small, gauss_newton_stepper, [start], iterations, rule)
    At, Ht, Ct = end.iterate.factors
    return [At, Ht, Ct @ basis], end.stop


def _annealing_stage(problem: Problem, factors: RowList) -> RowList:
    """Run one stage of annealing by Gauss-Newton steps, each of which counts as several sweeps."""
    n_steps = tuning().max_stage_iterations // AlternatingBatch.stride
    improved, _ = _gauss_newton_fit(problem, factors, n_steps, when_slow(tuning().stage_gain))
    return improved


def _compress_stack(stack: Stack, rank: int, basis: Array | None) -> Stack:
    """Return the slices, each with no more rows than it needs, projected onto `basis` if given.

    A slice keeps at least R rows, so that its P_k can have orthonormal columns. If there is no
    basis and nothing to gain, the result is the stack itself.
    """
    width = stack.width if basis is None else len(basis)
    is_sparse = not isinstance(stack.matrix, np.ndarray)
    if basis is None and (is_sparse or max(stack.lengths) <= max(width, rank)):
        return stack
    parts = (stack.matrix[stack.rows_of(k)] for k in range(len(stack.lengths)))
    reduced = parts if basis is None else (part @ basis.T for part in parts)
    lengths = [max(min(length, width), rank) for length in stack.lengths]
    return Stack(map(compress_slice, reduced), lengths, width, is_sparse=False)


def _starts(
    problem: Problem, leading: Array, with_svd_start: bool, rng: np.random.Generator
) -> Iterator[Start]:
    """Yield starts without end, whose C has random combinations of the `leading` vectors.

    With `with_svd_start`, the first start has those vectors themselves as its C.
    """
    n_slices, rank, _ = problem.data.shape
    if with_svd_start and len(leading) >= rank:
        yield _start(problem, np.ones((rank, n_slices)), leading)
    while True:
        At = rng.uniform(0.1, 1, (rank, n_slices))
        yield _start(problem, At, rng.standard_normal((rank, len(leading))) @ leading)


def _start(problem: Problem, At: Array, Ct: Array) -> Start:
    """Return the start with H = I, and with these A and C scaled to about unit size."""
    if 2 in problem.constraints.nonneg:
        Ct = np.abs(Ct)
    factors = [At / np.sqrt(At.size), np.eye(problem.rank), unit_rows(Ct)[0]]
    # Under a ridge, a start of the kind "random" first gets some sweeps without it.
    return Start(feasible(problem, factors), "random")
