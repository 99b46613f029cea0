"""Damped Newton and Gauss-Newton steps for least squares, (2.16), for several models at once.

Each step solves (H + damping) step = −gradient by conjugate gradients (CG), preconditioned by
`GaussNewton`. Sweeps of ALS follow, since the valleys of the loss are curved and a straight step
leaves their floor. The damping adapts as in the Levenberg-Marquardt method.

H is either the Gauss-Newton matrix JᴴJ or the exact Hessian. With the large residuals of real data
only the exact Hessian converges quadratically, so that a step's length is the distance to the
minimum.

Vectors hold the free factors side by side, S × R × ΣI. Steps are in the scaled coordinates of
`GaussNewton`. The *motion* of a step is its largest change of a column, relative to that column's
length.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._utils.algebra import apply_gram, component_squares
from .._utils.types import Array, RowList
from .gauss_newton import MIN_DAMPING, GaussNewton, capacitance_side, factorise_robustly
from .least_squares import least_squares_update
from .problem import (
    NOT_FINITE,
    Iterate,
    Problem,
    SquaredErrorOf,
    gain_in_root,
    stack_models,
    unstack_models,
)

_EPSILON = float(np.finfo(float).eps)
# The sweeps of ALS after a step. One is enough after a short step.
_N_SWEEPS = 2
_MAX_DAMPING = 1e12
# The factor by which the damping rises after a failed step, and falls after a good one.
_DAMPING_FACTOR = 5.0
# The motion to which a step is limited, and the motion below which a step counts as short.
_MAX_MOTION = 0.5
_SHORT_MOTION = 3e-3
# A step that raises the error is shortened by this factor, which is far cheaper than a new solve.
_BACKTRACK_FACTOR = 0.4
_MAX_BACKTRACKS = 3
# A finite difference of gradients over this motion gives a Hessian product to seven digits.
_DIFFERENCE_MOTION = 1e-7

# CG stops at this relative residual if the step is short, and at ten times this otherwise.
_CG_TOLERANCE = 1e-2
# CG also stops once the preconditioned residual is a negligible motion. The block-diagonal
# preconditioner underestimates the motion along a flat valley, so it needs a lower limit.
_NEGLIGIBLE_MOTION = 1e-6
_NEGLIGIBLE_BLOCK_MOTION = 1e-9
# The most CG iterations in a step, with the full preconditioner and with the block-diagonal one.
_MAX_CG = 60
_MAX_BLOCK_CG = 300
# The block-diagonal preconditioner is tried first only if it can be given more iterations than
# this for the cost of factorising the full one.
_MIN_BLOCK_CG = 10
# Truncated CG (Nash and Sofer 1990) stops once an iteration gains less, for its cost, than this
# share of what the whole step gains for its cost.
_MIN_GAIN_RATE = 0.1
# The work of a step outside CG costs about as much as this many CG iterations.
_STEP_COST = 10
# The fixed cost of a CG iteration, in multiplications.
_CG_OVERHEAD = 5e6


class DampedNewton:
    """A `Stepper` for least squares, with or without a ridge and bounds at zero.

    A step that fails leaves its model as it was, and raises its damping.

    Parameters
    ----------
    damping
        The damping of the first step, relative to a diagonal of H that is about 1.
    exact_hessian
        Whether H is the exact Hessian rather than JᴴJ.
    blocks_first
        Whether to begin with the block-diagonal preconditioner, and change to the full one only
        when the CG iterations of a step have cost as much as factorising that.
    """

    # The preconditioner and the scaling of the last step.
    system: GaussNewton

    def __init__(
        self,
        problem: Problem,
        starts: list[RowList],
        damping: float,
        exact_hessian: bool,
        blocks_first: bool,
    ) -> None:
        # Below this, a squared error from the normal equations has lost half its digits, and is
        # recomputed entry by entry.
        self._min_reliable_squares = problem.data.precision**0.5
        # Single precision would hide the gradient along a flat valley.
        problem = problem._replace(data=problem.data.in_double())
        self._problem = problem
        self.equations = problem.normal_equations(problem.free)
        self._update = least_squares_update(problem)
        self._whole_hessian = exact_hessian
        self._steps = problem.data.steps(problem.rank)
        self._factors = problem.balanced(stack_models(starts))
        self._damping = np.full(len(starts), damping)
        # For each model, the function for the squared error on its data, and their sum of squares.
        self._data: list[tuple[SquaredErrorOf, float]]
        self._data = [(problem.data.squared_error, 1.0)] * len(starts)
        self._has_own_data = False
        self._iterates: list[Iterate] = []
        self.n_gradients = 0
        # The limit on CG iterations with the block-diagonal preconditioner. 0 selects the full one.
        self._max_block_cg = _block_cg_budget(problem, len(starts), exact_hessian, blocks_first)
        nonneg = problem.constraints.nonneg
        self._is_bounded = np.concatenate(
            [np.full(problem.data.shape[mode], mode in nonneg) for mode in problem.free]
        )

    def set_data(self, place: int, squared_error: SquaredErrorOf, squares: float) -> None:
        """Give one model data of its own, by their squared error and their sum of squares."""
        self._data[place] = squared_error, squares
        self._has_own_data = True

    def keep(self, places: list[int]) -> None:
        self._factors = [factor[places] for factor in self._factors]
        self._damping = self._damping[places]
        self._data = [self._data[place] for place in places]
        self._iterates = [self._iterates[place] for place in places]

    def step(self) -> list[Iterate]:
        problem = self._problem
        gradient, last_gram, last_rhs = self._gradient(self._factors)
        if not np.isfinite(gradient).all():
            raise FloatingPointError(NOT_FINITE)
        if not self._iterates:
            self._iterates = self._measure(self._factors, last_gram, last_rhs)

        is_full = not self._max_block_cg
        system = factorise_robustly(problem, self._factors, gradient, self._damping, is_full)
        self.system = system
        self._damping = system.damping.copy()
        vector = np.concatenate([self._factors[mode] for mode in problem.free], -1)
        scaled_gradient = system.scale * gradient
        product: Callable[[Array], Array] = self._gauss_newton_times
        if self._whole_hessian:
            product = partial(self._hessian_times, vector, gradient)
        step, are_solved, ran_out = _conjugate_gradients(
            product,
            system,
            scaled_gradient,
            max_iterations=self._max_block_cg or _MAX_CG,
            truncate=not self._whole_hessian and not system.is_full,
        )
        if ran_out and capacitance_side(problem):
            self._max_block_cg = 0

        motions = system.motion(step)
        trials, predicted_gains, are_shortened = self._line_search(
            vector, step, scaled_gradient, motions
        )
        self._iterates = [
            self._accept_or_reject(
                place,
                trial,
                predicted_gain=float(predicted_gains[place]),
                motion=float(motions[place]),
                is_solved=bool(are_solved[place]),
                is_shortened=bool(are_shortened[place]),
            )
            for place, trial in enumerate(trials)
        ]
        self._factors = stack_models([iterate.factors for iterate in self._iterates])
        return self._iterates

    def _line_search(
        self, vector: Array, step: Array, gradient: Array, motions: Array
    ) -> tuple[list[Iterate], Array, Array]:
        """Take each model's step and the sweeps after it, backtracking while its objective rises.

        Returns the trial points, the gains that the quadratic model predicts for them, and whether
        each step had to be shortened by backtracking.
        """
        system = self.system
        n_sweeps = _N_SWEEPS if motions.max() > _SHORT_MOTION else 1
        old_objectives = np.array([iterate.objective for iterate in self._iterates])
        first_lengths = _MAX_MOTION / np.maximum(motions, _MAX_MOTION)
        lengths = first_lengths
        for n_backtracks in range(_MAX_BACKTRACKS + 1):
            taken = lengths[:, None, None] * step
            factors = self._to_factors(self._clipped(vector + system.scale * taken))
            trials = self._sweep(factors, n_sweeps)
            has_risen = np.array([trial.objective for trial in trials]) > old_objectives
            is_too_long = has_risen & (lengths * motions > _SHORT_MOTION)
            if n_backtracks == _MAX_BACKTRACKS or not is_too_long.any():
                break
            lengths = np.where(is_too_long, _BACKTRACK_FACTOR * lengths, lengths)
        # H · step = −gradient − damping · step, so the prediction needs no product with H.
        slope = system.damping_times(taken) - gradient * (2 - lengths[:, None, None])
        return trials, _inners(taken, slope), lengths < first_lengths

    def _accept_or_reject(
        self,
        place: int,
        trial: Iterate,
        predicted_gain: float,
        motion: float,
        is_solved: bool,
        is_shortened: bool,
    ) -> Iterate:
        """One model's next iterate: the trial, unless that is worse. Also adapts its damping."""
        last = self._iterates[place]
        damping = float(self._damping[place])
        gain = last.objective**2 - trial.objective**2
        rounding = 32 * _EPSILON * (1 + component_squares(trial.factors))
        if max(last.error, trial.error) ** 2 < self._min_reliable_squares:
            # Errors that are summed entry by entry do not cancel, so they round far less.
            rounding *= last.error
        # A predicted gain within rounding means a minimum, unless strong damping is its cause.
        is_at_minimum = predicted_gain <= rounding and damping < 1

        if not gain >= -rounding:
            # A damping below the curvature along the step would give nearly the same step again.
            length = max(motion, _SHORT_MOTION) if is_solved else _MAX_MOTION
            curvature = predicted_gain / length**2
            self._damping[place] = min(max(_DAMPING_FACTOR * damping, curvature), _MAX_DAMPING)
            return last._replace(
                expected_gain=0.0 if is_at_minimum else math.inf,
                stalled=predicted_gain <= rounding or damping >= _MAX_DAMPING,
                motion=math.inf,
            )

        gain_ratio = gain / predicted_gain if predicted_gain > rounding else 1.0
        if is_shortened:
            self._damping[place] = min(_DAMPING_FACTOR * damping, _MAX_DAMPING)
        elif gain_ratio > 0.5 and self._whole_hessian and motion < _SHORT_MOTION:
            self._damping[place] = MIN_DAMPING
        elif gain_ratio > 0.5:
            self._damping[place] = max(damping / _DAMPING_FACTOR, MIN_DAMPING)
        elif gain_ratio < 0.25:
            self._damping[place] = min(2 * damping, _MAX_DAMPING)

        # Only a complete, undamped Newton step measures the distance to the minimum.
        measures_distance = is_solved and not is_shortened and damping <= MIN_DAMPING
        return trial._replace(
            objective=min(trial.objective, last.objective),
            expected_gain=0.0 if is_at_minimum else gain_in_root(last.objective**2, predicted_gain),
            stalled=max(gain, predicted_gain) <= rounding,
            motion=motion if measures_distance else math.inf,
        )

    def _clipped(self, vector: Array) -> Array:
        """The vector, projected onto the bounds at zero."""
        return np.where(self._is_bounded & (vector.real < 0), 0, vector)

    def _to_factors(self, vector: Array) -> RowList:
        """The stacked factors of all modes: the free ones from `vector`, and the fixed ones."""
        free = dict(zip(self._problem.free, self.system.split(vector), strict=True))
        return [
            np.ascontiguousarray(free.get(mode, factor))
            for mode, factor in enumerate(self._factors)
        ]

    def _gradient(self, factors: RowList) -> tuple[Array, Array, Array]:
        """The gradient of half the objective, and the Γ and right-hand side of the last mode."""
        self.n_gradients += 1
        parts = []
        for mode in self._problem.free:
            gram, rhs = self.equations.at(mode, factors)
            part = apply_gram(gram, factors[mode]) - rhs
            if self._problem.ridge:
                part += self._problem.ridge * factors[mode]
            parts.append(part)
        return np.concatenate(parts, -1), gram, rhs

    def _gradient_alone(self, factors: RowList) -> Array:
        """The gradient, if possible without the normal equations, which are costly with holes."""
        problem = self._problem
        if len(self._data) > 1 or self._has_own_data:
            return self._gradient(factors)[0]
        self.n_gradients += 1
        _, parts = problem.data.gradient([factor[0] for factor in factors], False, True)
        return np.concatenate([parts[m] + problem.ridge * factors[m] for m in problem.free], -1)

    def _hessian_times(self, vector: Array, gradient: Array, direction: Array) -> Array:
        """The product with the exact Hessian at `vector`, as a finite difference of gradients.

        Every kind of storage and every pattern of holes has a fast gradient.
        """
        scale = self.system.scale
        motions = np.maximum(self.system.motion(direction), 1e-200)
        length = _DIFFERENCE_MOTION / motions[:, None, None]
        moved = self._to_factors(vector + length * direction * scale)
        return (self._gradient_alone(moved) - gradient) * scale / length

    def _gauss_newton_times(self, direction: Array) -> Array:
        """The product with JᴴJ plus the ridge."""
        problem = self._problem
        scale = self.system.scale
        change = scale * direction
        if not problem.data.masked:
            return self.system.times(direction) + problem.ridge * scale * change
        products = [self._masked_product(place, part) for place, part in enumerate(change)]
        return scale * (np.array(products) + problem.ridge * change)

    def _masked_product(self, place: int, change: Array) -> Array:
        """JᴴJ V over the observed entries, for the change V of one model's factors.

        J V is itself a CP model. It has R components for each free mode, in which that mode's
        factor is replaced by its change.
        """
        free = self._problem.free
        factors = [factor[place] for factor in self._factors]
        changes = dict(zip(free, self.system.split(change), strict=True))
        tangent = []
        for mode, factor in enumerate(factors):
            blocks = [changes[mode] if changed == mode else factor for changed in free]
            tangent.append(np.concatenate(blocks))
        products = self._problem.entry_data.model_products(tangent, factors)
        return np.concatenate([products[mode] for mode in free], -1)

    def _sweep(self, factors: RowList, n_sweeps: int) -> list[Iterate]:
        """The iterates after some sweeps of plain ALS, which replace the items of `factors`."""
        for _ in range(n_sweeps):
            for mode in self._problem.free:
                gram, rhs = self.equations.at(mode, factors)
                penalised = self._problem.constraints.penalised_gram(mode, gram, factors)
                factors[mode] = self._update(mode, penalised, rhs, factors)
        return self._measure(factors, gram, rhs)

    def _measure(self, factors: RowList, gram: Array, rhs: Array) -> list[Iterate]:
        """The balanced models with their errors, from the normal equations of the last mode."""
        problem = self._problem
        # ‖Ŷ‖² − 2⟨Y, Ŷ⟩ for each model.
        quadratics = self._steps.changes(gram, rhs, None, factors[problem.free[-1]])
        factors = problem.balanced(factors)
        penalties = problem.penalties(factors)
        iterates = []
        for place, model in enumerate(unstack_models(factors)):
            squared_error, data_squares = self._data[place]
            squares = data_squares + quadratics[place]
            if squares < self._min_reliable_squares:
                squares = squared_error(model)
            objective = math.sqrt(squares + penalties[place])
            iterates.append(Iterate(model, math.sqrt(squares), objective))
        return iterates


def _block_cg_budget(
    problem: Problem, n_models: int, exact_hessian: bool, blocks_first: bool
) -> int:
    """The CG iterations that a step may take with the block-diagonal preconditioner.

    0 means that the full preconditioner is used from the first step.
    """
    side = capacitance_side(problem)
    if not side:
        return _MAX_BLOCK_CG
    iteration_cost = _CG_OVERHEAD / n_models
    if exact_hessian or problem.data.masked:
        # Each product with H then takes a pass over the tensor.
        iteration_cost += 2 * problem.data.work * problem.rank
    break_even = int(side**3 / iteration_cost)
    if blocks_first and break_even > _MIN_BLOCK_CG:
        return min(break_even, _MAX_BLOCK_CG)
    return 0


def _inners(first: Array, second: Array) -> Array:
    """The real inner product of two vectors, for each model."""
    return np.einsum("sri,sri->s", first.conj(), second).real


def _conjugate_gradients(
    product: Callable[[Array], Array],
    system: GaussNewton,
    gradient: Array,
    max_iterations: int,
    truncate: bool,
) -> tuple[Array, Array, bool]:
    """Solve (H + damping) step = −gradient for each model, where `product` multiplies by H.

    A model's iteration ends unsolved if it meets negative curvature or its step grows too long.
    With `truncate` it also ends, and counts as solved, once an iteration gains little.

    Returns the steps, whether each is solved, and whether `max_iterations` stopped any model.
    """
    negligible = _NEGLIGIBLE_MOTION if system.is_full else _NEGLIGIBLE_BLOCK_MOTION
    step = np.zeros_like(gradient)
    residual = -gradient
    direction = system.solve(residual)
    # The squared norm of the residual, in the metric of the preconditioner.
    squares = _inners(residual, direction)
    tolerance = _CG_TOLERANCE**2 * squares
    is_running = squares > 0
    is_sound = np.ones(len(squares), bool)
    # Twice the decrease of the quadratic model.
    total_gain = np.zeros(len(squares))
    for iteration in range(max_iterations):
        image = product(direction) + system.damping_times(direction)
        curvature = _inners(direction, image)
        is_convex = curvature > 0
        # The first direction is the Gauss-Newton step, which descends whatever the curvature.
        nonconvex_length = 1.0 if iteration == 0 else 0.0
        length = np.where(is_convex, squares / np.where(is_convex, curvature, 1), nonconvex_length)
        length *= is_running
        gain = length * squares
        total_gain += gain
        step += length[:, None, None] * direction
        residual -= length[:, None, None] * image
        preconditioned = system.solve(residual)
        last_squares = squares
        squares = _inners(residual, preconditioned)

        motion = system.motion(step)
        is_sound &= ~is_running | (is_convex & (motion < _MAX_MOTION))
        is_running &= is_sound
        is_running &= squares > np.where(motion < _SHORT_MOTION, tolerance, 100 * tolerance)
        is_running &= system.motion(preconditioned) > negligible
        if truncate:
            is_running &= gain * (iteration + _STEP_COST) >= _MIN_GAIN_RATE * total_gain
        if not is_running.any():
            break
        beta = is_running * squares / np.where(is_running, last_squares, 1)
        direction *= beta[:, None, None]
        direction += preconditioned
    return step, is_sound & ~is_running, bool(is_running.any())
