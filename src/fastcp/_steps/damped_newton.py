"""Damped steps of second order, (2.16), for several models side by side.

Each step solves (H + damping) step = −gradient by conjugate gradients, with `GaussNewton` as the
preconditioner. The valleys of the loss are curved, so sweeps of ALS then bring the model back to
the floor of its valley.

H is JᴴJ, or near a minimum the whole Hessian. With the residuals of real data only the Hessian
converges quadratically, so that the length of a step tells how far the minimum is.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._utils.algebra import apply_gram, component_squares
from .._utils.types import Array, RowList
from .gauss_newton import LEAST_DAMPING, GaussNewton, factorised, mixing_side
from .least_squares import least_squares_update
from .problem import NOT_FINITE, Iterate, Problem, SquaredErrorOf, gain_in_root

_SWEEPS = 2
_MAX_DAMPING, _DAMPING_CHANGE = 1e12, 5.0
# Lengths of steps, as shares of a column's: the longest, and one that is near the minimum.
_LONGEST, _SHORT = 0.5, 3e-3
# A step that raises the error is cut to this share, which costs far less than a new one.
_CUT, _MAX_CUTS = 0.4, 3
# The change of the gradient over a step this long gives the Hessian's product to seven digits.
_PROBE = 1e-7
_DOUBLE = float(np.finfo(float).eps)
# Conjugate gradients end at this share of the residual, or ten times that in a step that is not
# short, or when the preconditioned residual is a negligible step.
_RESIDUAL_LEFT = 1e-2
# By whether the preconditioner is whole. The blocks alone make a flat valley look steep.
_NEGLIGIBLE = {True: 1e-6, False: 1e-9}
# Limits on the CG iterations of a step, with the whole preconditioner and with its blocks alone.
_MIN_CG, _MAX_CG, _MAX_BLOCK_CG = 10, 60, 300
# Far from the minimum, CG with the blocks alone is truncated (Nash and Sofer 1990): it ends once
# an iteration gains less, for its cost, than this share of what the whole step does.
_MIN_GAIN_RATE = 0.1
# The rest of a step costs about as much as this many CG iterations.
_STEP_COST = 10
# The fixed cost of a CG iteration, in multiplications.
_CG_OVERHEAD = 5e6


class DampedNewton:
    """A `Stepper` for least squares under bounds at zero. A step that fails changes nothing.

    If `frugal`, it factorises the whole of JᴴJ only once the blocks alone have cost as much.
    """

    # Of the last step.
    system: GaussNewton

    def __init__(
        self,
        problem: Problem,
        starts: list[RowList],
        damping: float,
        whole_hessian: bool,
        frugal: bool,
    ) -> None:
        # A squared error below this has lost half its digits, and is summed entry by entry.
        self._cancels = problem.data.precision**0.5
        # Single precision would hide the gradient along a flat valley.
        self._problem = problem = problem._replace(data=problem.data.in_double())
        self.equations = problem.normal_equations(problem.free)
        self._update, self._whole_hessian = least_squares_update(problem), whole_hessian
        self._steps = problem.data.steps(problem.rank)
        self._factors = problem.balanced([np.stack(x) for x in zip(*starts, strict=True)])
        self._damping = np.full(len(starts), damping)
        # For each model, the squared error on its data and their sum of squares.
        self._data: list[tuple[SquaredErrorOf, float]]
        self._data = [(problem.data.squared_error, 1.0)] * len(starts)
        self._has_own_data = False
        self._last: list[Iterate] = []
        self.n_gradients = 0
        # How many CG iterations the blocks alone may still take in a step.
        self._block_iterations = _MAX_BLOCK_CG
        if side := mixing_side(problem):
            passes = 2 * problem.data.work * problem.rank * (whole_hessian or problem.data.masked)
            even = int(side**3 / (passes + _CG_OVERHEAD / len(starts)))
            self._block_iterations = min(even, _MAX_BLOCK_CG) * (frugal and even > _MIN_CG)
        self._bounded = np.concatenate(
            [np.full(problem.data.shape[m], m in problem.constraints.nonneg) for m in problem.free]
        )

    def set_data(self, place: int, squared_error: SquaredErrorOf, squares: float) -> None:
        """Give one model data of its own, by their squared error and their sum of squares."""
        self._data[place] = squared_error, squares
        self._has_own_data = True

    def keep(self, places: list[int]) -> None:
        self._factors, self._damping = [x[places] for x in self._factors], self._damping[places]
        self._data = [self._data[place] for place in places]
        self._last = [self._last[place] for place in places]

    def step(self) -> list[Iterate]:
        gradient, *last_equations = self._gradient(self._factors)
        if not np.isfinite(gradient).all():
            raise FloatingPointError(NOT_FINITE)
        self._last = self._last or self._measured(self._factors, *last_equations)
        self.system = system = factorised(
            self._problem, self._factors, gradient, self._damping, not self._block_iterations
        )
        self._damping = system.damping.copy()
        vector = np.concatenate([self._factors[mode] for mode in self._problem.free], -1)
        slope = system.scale * gradient
        product = (
            partial(self._hessian_times, vector, gradient)
            if self._whole_hessian
            else self._gauss_newton_times
        )
        max_iterations = self._block_iterations or _MAX_CG
        truncate = not self._whole_hessian and not system.is_whole
        step, solved, is_cut_short = _conjugate_gradients(
            product, system, slope, max_iterations, truncate
        )
        if is_cut_short and mixing_side(self._problem):
            self._block_iterations = 0
        motions = system.motion(step)
        trials, expected, are_cut = self._line_search(vector, step, slope, motions)
        flags = solved.tolist(), are_cut.tolist()
        findings = zip(trials, expected.tolist(), motions.tolist(), *flags, strict=True)
        self._last = [self._judge(place, *found) for place, found in enumerate(findings)]
        models = (iterate.factors for iterate in self._last)
        self._factors = [np.stack(parts) for parts in zip(*models, strict=True)]
        return self._last

    def _line_search(
        self, vector: Array, step: Array, slope: Array, motions: Array
    ) -> tuple[list[Iterate], Array, Array]:
        """Each model's trial, the gain expected of it, and whether its step had to be cut."""
        system, first = self.system, _LONGEST / np.maximum(motions, _LONGEST)
        shares = first
        for cuts_left in range(_MAX_CUTS, -1, -1):
            part = shares[:, None, None] * step
            moved = vector + system.scale * part
            moved = self._with(np.where(self._bounded & (moved.real < 0), 0, moved))
            trials = self._swept(moved, _SWEEPS if motions.max() > _SHORT else 1)
            rises = [a.objective > b.objective for a, b in zip(trials, self._last, strict=True)]
            too_long = np.array(rises) & (shares * motions > _SHORT)
            if not (cuts_left and too_long.any()):
                break
            shares = np.where(too_long, _CUT * shares, shares)
        expected = _inners(part, system.damping_times(part) - slope * (2 - shares[:, None, None]))
        return trials, expected, shares < first

    def _judge(
        self, place: int, trial: Iterate, expected: float, motion: float, solved: bool, is_cut: bool
    ) -> Iterate:
        """The trial if it is no worse, and the damping of the next step."""
        last, damping = self._last[place], float(self._damping[place])
        gain = last.objective**2 - trial.objective**2
        rounding = 32 * _DOUBLE * (1 + component_squares(trial.factors))
        rounding *= last.error if max(last.error, trial.error) ** 2 < self._cancels else 1
        # Unless it is the damping that keeps the step short, nothing is left to gain then.
        at_floor = expected <= rounding and damping < 1
        if not gain >= -rounding:
            # A damping below the curvature along the step would leave the step as it is.
            curvature = expected / (max(motion, _SHORT) if solved else _LONGEST) ** 2
            self._damping[place] = min(max(_DAMPING_CHANGE * damping, curvature), _MAX_DAMPING)
            stalled = expected <= rounding or damping >= _MAX_DAMPING
            left = 0.0 if at_floor else math.inf
            return last._replace(expected_gain=left, stalled=stalled, motion=math.inf)
        ratio = gain / expected if expected > rounding else 1.0
        if is_cut:
            self._damping[place] = min(_DAMPING_CHANGE * damping, _MAX_DAMPING)
        elif ratio > 0.5:
            is_near = self._whole_hessian and motion < _SHORT
            self._damping[place] = max(0 if is_near else damping / _DAMPING_CHANGE, LEAST_DAMPING)
        elif ratio < 0.25:
            self._damping[place] = min(2 * damping, _MAX_DAMPING)
        return trial._replace(
            objective=min(trial.objective, last.objective),
            expected_gain=0.0 if at_floor else gain_in_root(last.objective**2, expected),
            stalled=max(gain, expected) <= rounding,
            motion=motion if solved and not is_cut and damping <= LEAST_DAMPING else math.inf,
        )

    def _with(self, vector: Array) -> RowList:
        parts = dict(zip(self._problem.free, self.system.split(vector), strict=True))
        return [np.ascontiguousarray(parts.get(m, x)) for m, x in enumerate(self._factors)]

    def _gradient(self, factors: RowList) -> tuple[Array, Array, Array]:
        """Of half the objective, and then the normal equations of the last mode."""
        parts, self.n_gradients = [], self.n_gradients + 1
        for mode in self._problem.free:
            gram, target = self.equations.at(mode, factors)
            parts.append(apply_gram(gram, factors[mode]) - target)
            if self._problem.ridge:
                parts[-1] += self._problem.ridge * factors[mode]
        return np.concatenate(parts, -1), gram, target

    def _hessian_times(self, vector: Array, gradient: Array, direction: Array) -> Array:
        """From one more gradient, which every kind of storage and of holes has a fast way to."""
        length = _PROBE / np.maximum(self.system.motion(direction), 1e-200)[:, None, None]
        moved = self._with(vector + length * direction * self.system.scale)
        return (self._gradient_alone(moved) - gradient) * self.system.scale / length

    def _gradient_alone(self, factors: RowList) -> Array:
        """One model needs no normal equations for it, which with holes can cost far more."""
        problem = self._problem
        if len(self._data) > 1 or self._has_own_data:
            return self._gradient(factors)[0]
        parts = problem.data.gradient([factor[0] for factor in factors], False, True)[1]
        self.n_gradients += 1
        return np.concatenate([parts[m] + problem.ridge * factors[m] for m in problem.free], -1)

    def _gauss_newton_times(self, direction: Array) -> Array:
        problem, scale = self._problem, self.system.scale
        change = scale * direction
        if not problem.data.masked:
            return self.system.times(direction) + problem.ridge * scale * change
        images = [self._observed_image(*pair) for pair in enumerate(change)]
        return scale * (np.array(images) + problem.ridge * change)

    def _observed_image(self, place: int, change: Array) -> Array:
        """JᴴJ V with holes. J V is itself a CP model: one copy for each mode that moves."""
        free, factors = self._problem.free, [factor[place] for factor in self._factors]
        parts = dict(zip(free, self.system.split(change), strict=True))
        tangent = [
            np.concatenate([part if moved == mode else factor for moved, part in parts.items()])
            for mode, factor in enumerate(factors)
        ]
        products = self._problem.entry_data.model_products(tangent, factors)
        return np.concatenate([products[mode] for mode in free], -1)

    def _swept(self, factors: RowList, sweeps: int) -> list[Iterate]:
        for mode in self._problem.free * sweeps:
            gram, target = self.equations.at(mode, factors)
            damped = self._problem.constraints.damped(mode, gram, factors)
            factors[mode] = self._update(mode, damped, target, factors)
        return self._measured(factors, gram, target)

    def _measured(self, factors: RowList, gram: Array, target: Array) -> list[Iterate]:
        """Balanced, and with their errors, from the normal equations of the last mode."""
        problem, iterates = self._problem, []
        changes = self._steps.changes(gram, target, None, factors[problem.free[-1]])
        factors = problem.balanced(factors)
        for (squared_error, total), change, penalty, *model in zip(
            self._data, changes, problem.penalties(factors), *factors, strict=True
        ):
            if (squares := total + change) < self._cancels:
                squares = squared_error(model)
            iterates.append(Iterate(model, math.sqrt(squares), math.sqrt(squares + penalty)))
        return iterates


def _inners(first: Array, second: Array) -> Array:
    return np.einsum("sri,sri->s", first.conj(), second).real


def _conjugate_gradients(
    product: Callable[[Array], Array],
    system: GaussNewton,
    gradient: Array,
    max_iterations: int,
    truncate: bool,
) -> tuple[Array, Array, bool]:
    """Each model's step, whether it solves its system, and whether the iterations ran out.

    A step ends where the curvature is negative, or when it has grown too long.
    """
    step, residual = np.zeros_like(gradient), -gradient
    direction = system.solve(residual)
    size = _inners(residual, direction)
    goal, running, solved = _RESIDUAL_LEFT**2 * size, size > 0, np.ones(len(size), bool)
    # Twice the decrease of the quadratic model.
    total_gain = np.zeros(len(size))
    for iteration in range(max_iterations):
        image = product(direction) + system.damping_times(direction)
        curvature = _inners(direction, image)
        convex = curvature > 0
        # The first direction is the step of Gauss-Newton, which leads down in any case.
        length = running * np.where(convex, size / np.where(convex, curvature, 1), iteration == 0)
        gain = length * size
        total_gain += gain
        step += length[:, None, None] * direction
        residual -= length[:, None, None] * image
        search, motion = system.solve(residual), system.motion(step)
        size, last_size = _inners(residual, search), size
        solved &= ~running | (convex & (motion < _LONGEST))
        running &= solved & (size > np.where(motion < _SHORT, goal, 100 * goal))
        running &= system.motion(search) > _NEGLIGIBLE[system.is_whole]
        if truncate:
            running &= gain * (iteration + _STEP_COST) >= _MIN_GAIN_RATE * total_gain
        if not running.any():
            break
        direction *= (running * size / np.where(running, last_size, 1))[:, None, None]
        direction += search
    return step, solved & ~running, bool(running.any())
