"""The last stage: what is wrong with a fit, as values. `warnings.py` puts them into words."""

from __future__ import annotations

import math

import numpy as np

from .._gradients.data import Data
from .._holes.determined import undetermined_loadings
from .._holes.support import Support, doubtful, noise_gain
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
    if not fit.winner.errors:
        return Diagnosis(fit.winner.stop)
    diagnosis = Diagnosis(fit.winner.stop, _degeneracy(fit))
    if not fit.supports:
        return diagnosis
    problem = fit.task.problem
    # A constraint settles the loadings of its own mode.
    modes = tuple(mode for mode in problem.free if mode not in problem.constraints.tied)
    holes = diagnose_holes(problem.entry_data, fit.rows, fit.supports, modes, fit.noise_variance)
    return holes._replace(stop=diagnosis.stop, degeneracy=diagnosis.degeneracy)


def diagnose_holes(
    data: Data, rows: Rows, supports: list[Support], modes: Modes, variance: float
) -> Diagnosis:
    """What its holes have done to the model of one tensor, whose noise has this `variance`.

    `modes` are those whose loadings depend on these data alone.
    """
    if runaways := doubtful(supports):
        return Diagnosis(None, runaways=runaways)
    # A spare component takes any shape, and holds a few times what noise alone can give one.
    noise_level = 10 * variance * noise_gain(data.shape)
    squares = hadamard([row_norms(factor) for factor in rows]) ** 2
    clear_of_noise = [
        part.component for part in supports if squares[part.component] * part.observed > noise_level
    ]
    return Diagnosis(
        None,
        open_loadings=undetermined_loadings(data, rows, modes, variance),
        unmeasured=unmeasured_components(data, rows, clear_of_noise),
    )


def _degeneracy(fit: Fit) -> Degeneracy | None:
    """The gravest sign that some components have no meaning."""
    if fit.task.is_bounding:
        group = fit.cancelling or most_opposed(fit.rows)
        return HeldByRidge(group.components if group else [])
    if (component := _unbounded_component(fit)) is not None:
        return Unbounded(component)
    if fit.cancelling:
        return fit.cancelling
    if removed := removed_by_ridge(fit):
        return RemovedByRidge(removed)
    if not _weights(fit).any():
        return ZeroModel()
    if fit.mixing and not is_matrix(fit.rows):
        return Mixing(list(fit.mixing))
    return None


def removed_by_ridge(fit: Fit) -> list[int]:
    """The components that are a mere trace, and that the ridge holds at zero.

    Iterations only approach zero, so the test is whether the ridge far outweighs the curvature that
    the data give one factor of the component.
    """
    problem = fit.task.problem
    weights = _weights(fit)
    is_trace = weights < 1e-4
    curvature = np.where(is_trace, weights, 1.0) ** (2 - 2 / len(problem.free))
    return list(np.flatnonzero(is_trace & (1e3 * curvature < problem.ridge)).tolist())


def _weights(fit: Fit) -> Array:
    return hadamard([row_norms(factor) for factor in fit.rows])


def _unbounded_component(fit: Fit) -> int | None:
    """A component that takes the model to where the loss is flat, and could as well double."""
    problem = fit.task.problem
    saturation = problem.loss.loss.saturation
    if saturation == math.inf or problem.constraints.shrinks:
        return None
    effects = problem.deviance.flat_effects(fit.rows, problem.free)
    largest = np.max([part.max(axis=1) for part in effects], axis=0)
    return int(largest.argmax()) if largest.max() > saturation else None
