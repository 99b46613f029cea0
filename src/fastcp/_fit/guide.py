"""The subspaces that guide a search: those of the data, with their holes filled where that is safe.

A rough fit fills the holes first. They are then filled again from the Tucker model of the result,
which has room for every CP model that the search can find, and so favours none of them.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from .._gradients.data import Compressible, Data
from .._holes.absent_fibres import FEW_HOLES, AbsentFibres
from .._starts.cautious import damped_sweeps
from .._starts.kinds import inside_start
from .._starts.subspaces import Subspaces
from .._steps.least_squares import to_scale
from .._steps.problem import Problem
from .._utils.algebra import inner, outer_sum
from .._utils.types import Array, Rows
from . import effort
from .batches import may_depend_on_storage
from .compression import core_width, worth_compressing

_ROUGH_SWEEPS, _MOST_ROUGH_RANK = 6, 10
# Each filling leaves about the holes' share of the last one's error. They go on down to this.
_LEFT_OF_ROUGH_FIT = 0.01
# Holes hide something special, such as a peak, if they hold this many times their share of the
# sum of squares. The many fits of a cross-validation put up with a rougher guide.
_MOST_HIDDEN, _MOST_HIDDEN_IN_FOLD = 3.0, 40.0


def guiding_subspaces(
    problem: Problem, highest_rank: int, fibres: AbsentFibres | None, rng: np.random.Generator
) -> Subspaces:
    """For fits from the problem's rank to the highest. Their data have holes only if they must."""
    rank = max(highest_rank, problem.rank)
    if not problem.data.can_compress:
        return Subspaces(problem.data, rank, rng)
    data = cast(Compressible, problem.data)
    width = max(core_width(data.shape, r) for r in range(problem.rank, rank + 1))
    if not data.masked:
        return Subspaces(data, rank, rng, width=width)
    holes = 1 - data.observed_share
    most = max(FEW_HOLES + data.held_out, effort.MOST_FILLED * may_depend_on_storage(problem))
    to_fill = fibres.scattered if fibres else holes
    if data.can_fill and 0 < to_fill <= most and worth_compressing(data.shape, width):
        model = _rough_fit(problem._replace(rank=min(rank, _MOST_ROUGH_RANK)), rng)
        if _hides_little(data, model, fibres):
            filled = data.filled(model)
            del model
            subspaces = Subspaces(filled, rank, rng, width=width)
            del filled
            for _ in range(int(math.log(_LEFT_OF_ROUGH_FIT, to_fill))):
                core = subspaces.data.tucker_core(subspaces.bases)
                core *= math.exp(subspaces.data.log_norm - data.log_norm)
                # Let go of the last filling before the next is made.
                subspaces.data = data
                subspaces.data = data.filled(_expanded(core, subspaces.bases, data))
            subspaces.sharpen()
            return subspaces
    # Holes blur the subspaces too much for a wide core to be any better.
    return Subspaces(data, rank, rng, width=min(width, 3 * rank))


def _rough_fit(problem: Problem, rng: np.random.Generator) -> Array:
    problem = problem.relaxed()
    start = inside_start(problem, [np.ones((1, size)) for size in problem.data.shape], rng)
    ((_, model),) = damped_sweeps(problem, to_scale(problem, [start.factors]), _ROUGH_SWEEPS)
    return outer_sum([np.asarray(factor, problem.data.pass_dtype) for factor in model])


def _hides_little(data: Compressible, model: Array, fibres: AbsentFibres | None) -> bool:
    """Of the holes that a core would have filled."""
    values = model[np.greater(fibres.mask if fibres else True, data.mask())]
    most = _MOST_HIDDEN_IN_FOLD if data.held_out else _MOST_HIDDEN
    return inner(values, values) < most * values.size / (data.observed_share * data.size) + 1e-3


def _expanded(core: Array, bases: Rows, data: Data) -> Array:
    """The Tucker model as a tensor like the data."""
    model = np.asarray(core, data.pass_dtype)
    for basis in bases:
        model = model.reshape(len(basis), -1).T @ np.asarray(basis, data.pass_dtype)
    return model.reshape(data.shape)
