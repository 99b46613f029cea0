"""Imputation of missing entries where that is safe, so that the search can use a Tucker core.

A rough CP fit fills the holes first. They are then filled again from the Tucker model of the
result, as in EM imputation. That model contains every CP model that the search can find, and so
favours none of them. The finish uses only the observed entries.
"""

from __future__ import annotations

import math

import numpy as np

from .._gradients.dense_data import DenseData
from .._holes.absent_fibres import FEW_HOLES, AbsentFibres
from .._starts.cautious import damped_sweeps
from .._starts.kinds import orthant_start
from .._starts.subspaces import Subspaces
from .._steps.least_squares import scaled_to_data
from .._steps.problem import Problem
from .._utils.algebra import inner, outer_sum
from .._utils.types import Array, Rows
from .batches import may_depend_on_storage
from .tuning import tuning


def imputed(
    problem: Problem,
    data: DenseData,
    fibres: AbsentFibres | None,
    width: int,
    rng: np.random.Generator,
) -> tuple[DenseData, Subspaces] | None:
    """The completed data and their subspaces, or None if the holes are too many or hide a peak.

    The subspaces have `width` vectors in each mode. The wholly missing `fibres` do not count
    towards the limit on the holes.
    """
    missing_share = fibres.scattered if fibres else 1 - data.observed_share
    max_share = FEW_HOLES + data.held_out
    if may_depend_on_storage(problem):
        max_share = max(max_share, tuning().max_imputed_share)
    if not (data.can_fill and 0 < missing_share <= max_share):
        return None
    model = _rough_fit(problem, data, rng)
    if _hides_a_peak(data, model, fibres):
        return None

    filled = data.filled(model)
    del model
    subspaces = Subspaces(filled, problem.rank, rng, width=width)
    subspaces.recover_weak_directions(filled, problem.rank, tuning().weak_direction_steps)
    # Each round multiplies the error of the imputed values by about the missing fraction, and the
    # rounds go on until about 1% of it is left.
    n_rounds = int(math.log(0.01, missing_share))
    for _ in range(n_rounds):
        core = filled.tucker_core(subspaces.bases)
        core *= math.exp(filled.log_norm - data.log_norm)
        # Free the last copy of the data before the next is made.
        del filled
        filled = data.filled(_tucker_tensor(core, subspaces.bases, data))
    subspaces.sharpen(filled)
    return filled, subspaces


def _rough_fit(problem: Problem, data: DenseData, rng: np.random.Generator) -> Array:
    """The tensor of a model of at most ten components, after six damped sweeps."""
    problem = problem.relaxed()._replace(rank=min(problem.rank, 10))
    start = orthant_start(problem, [np.ones((1, size)) for size in data.shape], rng)
    ((_, model),) = damped_sweeps(problem, scaled_to_data(problem, [start.factors]), sweeps=6)
    return outer_sum([np.asarray(factor, data.pass_dtype) for factor in model])


def _hides_a_peak(data: DenseData, model: Array, fibres: AbsentFibres | None) -> bool:
    """Whether the `model` tensor is far larger in the scattered holes than the data are."""
    is_in_present_fibre = fibres.mask if fibres else True
    # For flags, a > b means a and not b.
    is_scattered_hole = np.greater(is_in_present_fibre, data.mask())
    values = model[is_scattered_hole]
    # The sum of squares of as many typical observed entries, since all observed ones have 1.
    expected_energy = values.size / (data.observed_share * data.size)
    limit = tuning().max_hidden_energy_in_fold if data.held_out else tuning().max_hidden_energy
    return inner(values, values) >= limit * expected_energy + 1e-3


def _tucker_tensor(core: Array, bases: Rows, data: DenseData) -> Array:
    """The Tucker model as a tensor of the data's shape and type."""
    model = np.asarray(core, data.pass_dtype)
    for basis in bases:
        model = model.reshape(len(basis), -1).T @ np.asarray(basis, data.pass_dtype)
    return model.reshape(data.shape)
