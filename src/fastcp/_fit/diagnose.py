"""The last stage: what is wrong with a fit, as values. `warnings.py` puts them into words."""

from __future__ import annotations

import math

import numpy as np

from .._gradients.data import Data
from .._holes.determined import undetermined_loadings
from .._holes.support import Support, grown_in_holes, noise_gain
from .._holes.unmeasured import unmeasured_components
from .._utils.algebra import hadamard, row_norms
from .._utils.types import Array, Modes, Rows
from .cancelling import is_matrix, most_opposed
from .findings import (
    Degeneracy,
    Diagnosis,
    HeldByRidge,
    Mixing,
    RemovedByRidge,
    Unbounded,
    ZeroModel,
)
from .fit import Fit


def diagnose(fit: Fit) -> Diagnosis:
    """Find the degenerate components of a fit, and what its missing entries leave undetermined."""
    # `errors` is the history of the iterations. Without any, the model is just the start.
    if not fit.winner.errors:
        return Diagnosis(fit.winner.stop)
    diagnosis = Diagnosis(fit.winner.stop, _degeneracy(fit))
    if not fit.supports:
        return diagnosis
    problem = fit.task.problem
    # A constraint that ties a mode's loadings together determines those that the data do not.
    modes = tuple(mode for mode in problem.free if mode not in problem.constraints.tied)
    holes = diagnose_holes(problem.entry_data, fit.rows, fit.supports, modes, fit.noise_variance)
    return holes._replace(stop=diagnosis.stop, degeneracy=diagnosis.degeneracy)


def diagnose_holes(
    data: Data, rows: Rows, supports: list[Support], modes: Modes, variance: float
) -> Diagnosis:
    """Diagnose the effects of missing entries on the model `rows` of one tensor.

    `variance` is that of the noise, and `modes` are those whose loadings depend on these data
    alone. The result has no `stop` and no `degeneracy`.
    """
    runaways = grown_in_holes(supports)
    if runaways:
        return Diagnosis(None, runaways=runaways)
    # A component that fits only noise takes any shape, so its position is not examined. Its sum of
    # squares can be a few times what noise alone gives one component.
    noise_level = 10 * variance * noise_gain(data.shape)
    squares = hadamard([row_norms(factor) for factor in rows]) ** 2
    clear_of_noise = [
        part.component for part in supports if squares[part.component] * part.observed > noise_level
    ]
    return Diagnosis(
        None,
        undetermined=undetermined_loadings(data, rows, modes, variance),
        unmeasured=unmeasured_components(data, rows, clear_of_noise),
    )


def _degeneracy(fit: Fit) -> Degeneracy | None:
    """The most serious finding that some components have no meaning, or None."""
    if fit.task.has_bounding_ridge:
        group = fit.cancelling or most_opposed(fit.rows)
        return HeldByRidge(group.components if group else [])
    component = _unbounded_component(fit)
    if component is not None:
        return Unbounded(component)
    if fit.cancelling:
        return fit.cancelling
    removed = removed_by_ridge(fit)
    if removed:
        return RemovedByRidge(removed)
    if not _weights(fit).any():
        return ZeroModel()
    if fit.mixing and not is_matrix(fit.rows):
        return Mixing(list(fit.mixing))
    return None


def removed_by_ridge(fit: Fit) -> list[int]:
    """The components that the ridge has shrunk to zero.

    Iterations only approach zero. The test is therefore whether a component is tiny, and the ridge
    far outweighs its diagonal entry of the Gram matrix in the normal equations.
    """
    problem = fit.task.problem
    weights = _weights(fit)
    is_tiny = weights < 1e-4
    # With a weight w spread evenly over n free modes, that diagonal entry is w^(2 − 2/n).
    gram_diagonal = np.where(is_tiny, weights, 1.0) ** (2 - 2 / len(problem.free))
    is_removed = is_tiny & (1e3 * gram_diagonal < problem.ridge)
    return list(np.flatnonzero(is_removed).tolist())


def _weights(fit: Fit) -> Array:
    return hadamard([row_norms(factor) for factor in fit.rows])


def _unbounded_component(fit: Fit) -> int | None:
    """A component that has grown into the range where the loss is flat, or None.

    Such a component could double at almost no cost, as under separation in logistic regression.
    """
    problem = fit.task.problem
    saturation = problem.loss.loss.saturation
    if saturation == math.inf or problem.constraints.shrinks:
        return None
    effects = problem.deviance.flat_effects(fit.rows, problem.free)
    largest = np.max([part.max(axis=1) for part in effects], axis=0)
    if largest.max() > saturation:
        return int(largest.argmax())
    return None
