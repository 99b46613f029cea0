"""Choosing the ridge for components that cancel, by lowering it in stages (continuation).

A small ridge would take thousands of sweeps to undo the cancelling. A strong one does so at once,
and at a high rank it also leads to a lower minimum. The *size* of a model is the sum of its
components' squared norms over the squared norm of their sum, which is about 1 if none cancel. The
*shrinkage* is the fraction by which a ridge shrinks a typical component.
"""

from __future__ import annotations

import math
import sys
from typing import NamedTuple

from .._holes.support import noise_variance
from .._utils.types import RowList
from .cancelling import is_oversized, model_size
from .candidate import Stop
from .fit import Fit
from .ridge_strength import ridge_for_shrinkage
from .scaling import RidgeSource, Scaling
from .space import Space
from .terms import terms_of
from .tuning import tuning


class Annealed(NamedTuple):
    """The scaling with the last ridge, and the model to finish under it."""

    scaling: Scaling
    factors: RowList
    # Whether the size is at most about `max_size`, at a tolerable rise of the error.
    has_usable_size: bool
    # Whether the model hardly grew in the last stage, as it would near a non-degenerate minimum.
    has_stable_size: bool


def anneal(space: Space, plain: Fit) -> Annealed:
    """Find a ridge that makes the `plain` fit small, and lower it as far as the size allows."""
    constants = tuning()
    stages = _Stages(space, plain)
    # The squared error of the plain fit estimates the noise, and the final shrinkage is a small
    # fraction of it. It is at least the rounding error, since no factor raises a shrinkage of zero.
    noise = min(max(abs(plain.value), sys.float_info.epsilon**2), 1.0)
    final_shrinkage = constants.last_shrinkage * noise

    if is_oversized(terms_of(plain.task.problem, stages.factors)):
        # At a high rank the model has fitted much of the noise, so the estimate of the noise is
        # corrected for the degrees of freedom.
        problem = plain.task.problem
        n_observed = problem.data.size * problem.data.observed_share
        whole_noise = n_observed * noise_variance(problem.data, problem.rank, math.sqrt(noise))
        stages.run(min(constants.first_shrinkage * whole_noise, constants.max_shrinkage))
    else:
        stages.run(final_shrinkage)

    # Raise the ridge until the model is small enough, and then lower it towards its final value.
    while stages.size > constants.max_size and stages.shrinkage < constants.max_shrinkage:
        stages.run(min(stages.shrinkage * constants.shrinkage_factor, constants.max_shrinkage))
    while stages.shrinkage > 1.01 * final_shrinkage and not stages.should_stop_falling():
        stages.run(max(stages.shrinkage / constants.shrinkage_factor, final_shrinkage))

    # One stage of overshoot is accepted, since `should_stop_falling` sees it only afterwards.
    is_small = stages.size <= constants.max_size or stages.has_just_outgrown()
    has_usable_size = is_small and stages.has_tolerable_error()
    has_stable_size = stages.size < constants.settled_growth * stages.size_before
    factors = stages.factors
    if not has_usable_size:
        # The cancelling may be real, and then the strong ridges have only spoilt the plain model.
        problem = stages.scaling.problem
        plain_factors = problem.balanced(plain.winner.iterate.factors)

        def penalised_loss(model: RowList) -> float:
            return problem.loss.value(model) + problem.penalty(model)

        factors = min(factors, plain_factors, key=penalised_loss)
    return Annealed(stages.scaling, factors, has_usable_size, has_stable_size)


def is_affordable(value: float, value_before: float) -> bool:
    """Whether a ridge has raised the loss only slightly, from `value_before` to `value`.

    The null model has the value 1. The rise must be small relative to the earlier loss, and also to
    what the model explains, which is less in very noisy data.
    """
    scale = min(abs(value_before), abs(1 - value_before))
    # The loss is a squared error, so its relative rise is twice that of the error.
    return value - value_before < 2 * tuning().affordable_error * scale


class _Stages:
    """The state of the annealing: a model that is refitted under one ridge after another."""

    def __init__(self, space: Space, plain: Fit) -> None:
        self._space = space
        self._plain = plain
        self.scaling = plain.task.scaling
        self.factors = plain.winner.iterate.factors
        self.shrinkage = 0.0
        # The model's size after the last stage and after the one before, or NaN.
        self.size = math.nan
        self.size_before = math.nan

    def run(self, shrinkage: float) -> None:
        """Run one stage: a short fit of the current model under the ridge of this shrinkage."""
        task = self._plain.task
        # In very noisy data the components hold only a small share of the sum of squares.
        explained = min(max(1 - self._plain.value, 1e-6), 1.0)
        ridge = ridge_for_shrinkage(task.scaling, shrinkage, explained)
        # A ridge that the holes have called for is never lowered.
        ridge = max(ridge, task.problem.ridge)
        self.scaling = task.scaling.with_ridge(ridge, RidgeSource.CANCELLING)
        self.shrinkage = shrinkage
        self.factors = self._space.improve(self.scaling.problem, task.method.stepper, self.factors)
        self.size_before = self.size
        self.size = model_size(terms_of(task.problem, self.factors))

    def should_stop_falling(self) -> bool:
        """Whether the model is large already, and a weaker ridge would not be worth its growth."""
        if tuning().max_size / 2 <= self.size <= tuning().max_size:
            return is_affordable(self._value(), self._plain.value)
        return self.has_just_outgrown() and self.has_tolerable_error()

    def has_just_outgrown(self) -> bool:
        """Whether the size has risen above `max_size` in the last stage."""
        return self.size_before <= tuning().max_size < self.size

    def has_tolerable_error(self) -> bool:
        """Whether the error exceeds that of the plain fit by no more than `tolerable_error`."""
        max_error = (1 + tuning().tolerable_error) * math.sqrt(abs(self._plain.value))
        has_not_settled = self._plain.winner.stop in (Stop.DIVERGING, Stop.MOVING)
        if self._plain.took_newton_steps and has_not_settled:
            # Exact data without a minimum can be fitted ever more closely, so the plain error may
            # be near zero, and an absolute allowance is added. Shrinking an exact model by a
            # fraction s gives it a relative error of s.
            max_error += tuning().max_shrinkage
        return math.sqrt(abs(self._value())) <= max_error

    def _value(self) -> float:
        return self._plain.task.problem.loss.value(self.factors)
