"""Scores of new samples under a coupled model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._holes.support import compare_with_complete
from .._inputs.adapt import adapt
from .._inputs.align import Target
from .._inputs.coordinates import find
from .._inputs.labels import Operand
from .._inputs.operands import gather_for
from .._kernels.updates import numpy_steps, solve_nonneg_exactly
from .._model.model import CPModel
from .._utils.algebra import add_to_diagonal, gram, hadamard, to_rows
from .._utils.types import Array, RowList
from .._utils.validate import format_first
from .._utils.warnings import DataWarning, DegeneracyWarning, warn
from .blocks import Key, axis_of, block_name, by_key
from .equations import CoupledEquations, Use
from .joining import join
from .layout import Layout
from .problem import balancing_scales
from .weighting import read_block

# A score is undetermined if missing data raise its variance this much more than they would if they
# were spread evenly over the sample.
_MAX_INFLATION = 100.0


class FittedModel(NamedTuple):
    layout: Layout
    models: Mapping[Key, CPModel]
    # In the weighted whole: the blocks × R weights, the logs of the blocks' scales, and the ridge.
    weights: Array
    log_scales: Array
    ridge: float


class _NewBlock(NamedTuple):
    # Its place among the fit's blocks, and the axis of its samples.
    place: int
    axis: int
    operand: Operand
    # For each axis, the rows of the factor that the block has, or None for all.
    places: list[Array | None]


def project_samples(model: FittedModel, new_blocks: Any, mode: int) -> Array:
    """See `CoupledResult.project`."""
    layout = model.layout
    blocks = _check_new_blocks(model, new_blocks, mode)
    names = {place: block_name(key, "new_blocks") for place, key in enumerate(model.models)}
    samples = join(
        _name_of(model, mode), [axis_of(names[x.place], x.operand, x.axis) for x in blocks]
    )

    weighted = []
    for block, own_samples in zip(blocks, samples.places, strict=True):
        data = read_block(names[block.place], block.operand.values, np.dtype(float))
        norm = math.exp(data.log_norm + model.log_scales[block.place]) if data.norm else 0.0
        block.places[block.axis] = own_samples
        uses = map(Use, layout.modes[block.place], block.places)
        weighted.append((data, norm, (*uses, Use(layout.n_names + block.place))))

    # Here every block has a factor of weights, after those of the names.
    rank = model.weights.shape[1]
    rows = _named_rows(model)
    complete = _complete_gram(model, rows, mode)
    rows[mode] = np.zeros((rank, samples.length))
    stacked = [factor[None] for factor in (*rows, *model.weights[:, :, None])]
    matrices, rhs = CoupledEquations(weighted, (mode,), rank).at(mode, stacked)
    _warn_of_open_scores(matrices, complete, samples.length, samples.coordinates)

    matrices = add_to_diagonal(matrices, _ridges_of_scores(model, mode)[None])
    if mode in layout.nonneg:
        return solve_nonneg_exactly(matrices[0], rhs[0]).T
    precision = float(np.finfo(float).eps)
    # The second solve removes the bias that keeps a singular system stable.
    biased = numpy_steps.solve(matrices, rhs, stacked[mode], precision)
    return numpy_steps.solve(matrices, rhs, biased, precision)[0].T


def _check_new_blocks(model: FittedModel, new_blocks: Any, mode: int) -> list[_NewBlock]:
    """The blocks that are given and have the samples' mode, laid along their models."""
    keys = list(model.models)
    given = by_key("new_blocks", new_blocks)
    if not isinstance(new_blocks, Mapping):
        if len(given) != len(keys):
            raise ValueError(
                f"new_blocks must have an item for each of the {len(keys)} blocks, got "
                f"{len(given)}: pass None for a block that was not measured"
            )
        given = dict(zip(keys, given.values(), strict=True))
    if unknown := [key for key in given if key not in keys]:
        raise ValueError(f"the keys of new_blocks must be among {keys}, got {unknown[0]!r}")

    blocks = []
    for place, (key, modes) in enumerate(zip(keys, model.layout.modes, strict=True)):
        if given.get(key) is None or mode not in modes:
            continue
        name = block_name(key, "new_blocks")
        if modes.count(mode) > 1:
            raise ValueError(
                f"{name} has mode {_name_of(model, mode)!r} twice, so its scores are not linear in "
                "the data: project along another mode, or fit the old and new samples together"
            )
        axis = modes.index(mode)
        blocks.append(_NewBlock(place, axis, *_aligned(name, given[key], model.models[key], axis)))
    if not blocks:
        raise ValueError(f"new_blocks has no block with the mode {_name_of(model, mode)!r}")
    return blocks


def _aligned(
    name: str, value: Any, model: CPModel, samples: int
) -> tuple[Operand, list[Array | None]]:
    """A block in the order of its model, and the rows of each factor that it has.

    The model has the joined labels of a shared mode, of which a block may have only some.
    """
    operand = adapt(name, value)
    target = model._target(samples)
    labels = target.labels
    shape = list(target.shape)
    places: list[Array | None] = [None] * len(shape)
    own_labels = dict(zip(*operand.labels, strict=True))
    for axis, (dim, joined) in enumerate(zip(*target.labels, strict=True)):
        own = own_labels.get(dim)
        if axis == samples or own is None or joined is None or len(own) >= len(joined):
            continue
        found = find(own, joined)
        if found.min() >= 0:
            places[axis] = found
            shape[axis] = len(own)
            labels = labels.with_coordinates(axis, own)
    inputs = gather_for(Target(labels, shape, samples=samples), name, operand)
    # The model's names would make the row numbers of a table pass for labels.
    own_samples = inputs.labels.coordinates[samples]
    for axis, own in enumerate(operand.labels.coordinates):
        if own is own_samples and operand.labels.is_numbered(axis):
            own_samples = None
    return Operand(inputs.values, inputs.labels.with_coordinates(samples, own_samples)), places


def _name_of(model: FittedModel, mode: int) -> str:
    pairs = zip(model.layout.modes, model.models.values(), strict=True)
    return next((own.dims or ())[modes.index(mode)] for modes, own in pairs if mode in modes)


def _named_rows(model: FittedModel) -> RowList:
    factors: dict[int, Array] = {}
    for modes, own in zip(model.layout.modes, model.models.values(), strict=True):
        factors.update(zip(modes, own.factors, strict=True))
    return to_rows([factors[name] for name in sorted(factors)], np.dtype(float))


def _complete_gram(model: FittedModel, rows: RowList, mode: int) -> Array:
    """The Γ of a sample that has every entry of every block."""
    total = np.zeros((len(rows[0]),) * 2)
    for modes, weights in zip(model.layout.modes, model.weights, strict=True):
        if mode in modes:
            grams = [gram(rows[name]) for name in modes]
            total += hadamard(grams, (modes.index(mode),)) * np.outer(weights, weights)
    return total


def _ridges_of_scores(model: FittedModel, mode: int) -> Array:
    """What the fit's ridge, which acts on balanced factors, charges for the square of a score."""
    layout = model.layout
    norms = np.ones((model.weights.shape[1], layout.n_factors))
    norms[:, layout.carriers] = np.abs(model.weights).T
    balanced = norms * balancing_scales(norms, layout.rescalings())
    return model.ridge * balanced[:, mode] ** 2


def _warn_of_open_scores(
    matrices: Array, complete: Array, n_samples: int, labels: Array | None
) -> None:
    """`matrices` are the Γ of the new samples, and `complete` is that of a sample without holes."""
    seen, _, inflation, _ = compare_with_complete(matrices, complete, 0.0, np.finfo(float).eps)
    samples = np.arange(n_samples) if labels is None else labels
    is_empty = np.broadcast_to(~seen.any(axis=0), n_samples)
    if is_empty.any():
        listed = format_first(list(samples[is_empty]), 5)
        warn(f"nothing is observed of sample {listed}: its scores are zero", DataWarning)

    # Evenly spread holes that leave a fraction f of the signal raise every variance by 1 / f, and
    # do no harm. Here f is taken from the component of which a sample shows the most.
    is_alive = complete.diagonal() > 0
    fractions = seen[is_alive] / complete.diagonal()[is_alive, None]
    excess = inflation * fractions.max(axis=0, initial=0.0)
    is_open = np.broadcast_to(excess > _MAX_INFLATION, (len(complete), n_samples))
    is_open = is_open & is_alive[:, None]
    if is_open.any():
        components = format_first(np.flatnonzero(is_open.any(axis=1)).tolist(), 5)
        warn(
            f"the data of sample {format_first(samples[is_open.any(axis=0)], 5)} say almost "
            f"nothing about component {components}, so those scores cannot be trusted: give more "
            "of the sample's blocks or entries",
            DegeneracyWarning,
        )
