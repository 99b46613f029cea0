"""The least-squares update of a factor, the ALS stepper, and the preparation of its starts."""

from __future__ import annotations

from itertools import compress
from typing import NamedTuple

import numpy as np

from .._core.schedule import update_order
from .._utils.algebra import apply_gram
from .._utils.types import Array, RowList
from .alternating import Alternating, Update
from .problem import Iterate, Problem, stack_models, unstack_models

# The sweeps that `warm_up` adds before a fit under a penalty or a constraint.
_EXTRA_WARM_UP_SWEEPS = 5


class Start(NamedTuple):
    """A model from which a solver begins, and where it came from."""

    factors: RowList
    # "given": used as it is. "random", "svd", "gevd": as for the option `init`. "fitted": a
    # least-squares fit that starts another loss. "cautious": the result of `damped_sweeps`.
    kind: str
    # The number of independent starts that have led to this model.
    n_agreeing: int = 1


def als_stepper(
    problem: Problem, starts: list[Start], accelerate: bool = True, mode_order: str = "natural"
) -> Alternating:
    """The stepper of alternating least squares, with extrapolation if `accelerate`."""
    order = update_order(problem.data.shape, mode_order)
    update = least_squares_update(problem)
    return Alternating(problem, prepared(problem, starts), update, order, accelerate)


def least_squares_update(problem: Problem) -> Update:
    """The update that solves a mode's normal equations, or improves on them under constraints.

    The Γ that it is given must come from `ConstraintSet.damped`.
    """
    data = problem.data
    steps = data.steps(problem.rank)
    precision = min(data.precision, problem.loss.precision)
    # The rank of a mode's Γ is at most the number of entries in one of its slices.
    is_singular = [not problem.ridge and problem.rank > data.size // size for size in data.shape]

    def update(mode: int, gram: Array, rhs: Array, factors: RowList) -> Array:
        constrained = problem.constraints.update(steps, mode, gram, rhs, factors)
        if constrained is not None:
            return constrained
        return steps.solve(gram, rhs, factors[mode], precision, is_singular[mode])

    return update


def prepared(problem: Problem, starts: list[Start]) -> list[RowList]:
    """The factors from which ALS begins.

    Plain ALS is indifferent to the scale of a start. Non-negative ALS needs about the right scale,
    a penalty also needs a `warm_up`, and any other constraint needs a feasible start as well.
    """
    constraints = problem.constraints
    steps = problem.data.steps(problem.rank)
    if not constraints.is_simple:
        models = warm_up(problem, starts)
        return [constraints.nearest(steps, model, problem.free) for model in models]
    if constraints.shrinks:
        return warm_up(problem, starts)
    models = [start.factors for start in starts]
    return scaled_to_data(problem, models) if constraints.nonneg else models


def warm_up(problem: Problem, starts: list[Start], n_sweeps: int = 5) -> list[RowList]:
    """The starts, balanced and at the scale of the data, some of them after a few sweeps of ALS.

    An "svd" start is always swept, since singular vectors come with arbitrary signs and pairings,
    which short steps are slow to correct. Under a penalty or a constraint a "random" start is swept
    too, since either could remove a component that does not fit anything yet. The sweeps ignore the
    penalties, and every constraint but the bounds at zero.
    """
    kinds_to_sweep = ["svd"]
    if problem.constraints.shrinks or not problem.constraints.is_simple:
        kinds_to_sweep.append("random")
        n_sweeps += _EXTRA_WARM_UP_SWEEPS
    needs_sweeps = [start.kind in kinds_to_sweep for start in starts]

    others = [start.factors for start in starts if start.kind not in kinds_to_sweep]
    scaled = scaled_to_data(problem, others) if others else []
    swept: list[Iterate] = []
    if any(needs_sweeps):
        relaxed = problem.relaxed()._replace(tol=0.0)
        stepper = als_stepper(relaxed, list(compress(starts, needs_sweeps)))
        for _ in range(n_sweeps):
            swept = stepper.step()

    # The two groups are merged back into the order of `starts`.
    remaining_swept = iter(swept)
    remaining_scaled = iter(scaled)
    return [
        problem.balanced(next(remaining_swept).factors) if was_swept else next(remaining_scaled)
        for was_swept in needs_sweeps
    ]


def scaled_to_data(problem: Problem, starts: list[RowList]) -> list[RowList]:
    """Multiply each start by one number that brings it to the scale of the data, and balance it."""
    mode = problem.free[0]
    steps = problem.data.steps(problem.rank)
    factors = stack_models(starts)
    gram, rhs = problem.normal_equations((mode,)).at(mode, factors)
    overlaps = steps.inners(factors[mode], rhs)
    squares = steps.inners(factors[mode], apply_gram(gram, factors[mode]))
    multipliers = np.array(list(map(_multiplier, overlaps, squares)))
    factors[mode] = factors[mode] * multipliers[:, None, None]
    return unstack_models(problem.balanced(factors))


def _multiplier(overlap: float, squares: float) -> float:
    """The number to multiply a model by, given `overlap` = ⟨Y, Ŷ⟩ and `squares` = ‖Ŷ‖²."""
    # A model that is at about the right scale, such as an earlier fit, is left exactly as it is.
    if not squares > 0 or 0.8 * squares < overlap < 1.25 * squares:
        return 1.0
    if overlap > 0.5 * squares**0.5:
        return overlap / squares
    # The least-squares multiple of a poor start is nearly zero, which is a saddle point. Such a
    # start gets the norm of the data instead.
    return squares**-0.5
