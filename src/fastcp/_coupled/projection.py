"""Fits the scores of new samples under a coupled model, with all other factors fixed.

Each sample's scores x solve normal equations Γx = rhs, which are summed over its observed entries
in all the blocks that are given. The blocks are scaled as in the joint problem of the fit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._holes.support import effect_of_holes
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
from .data import ScaledBlock
from .equations import CoupledEquations, FactorUse
from .joining import join
from .layout import Layout
from .problem import balancing_scales
from .weighting import read_block

# A score is undetermined if missing data raise its variance this many times as much as they would
# if they were spread evenly over the sample.
_MAX_INFLATION = 100.0


class FittedModel(NamedTuple):
    """What the projection needs of a `CoupledResult`."""

    layout: Layout
    # The model of each block, in the block's units.
    models: Mapping[Key, CPModel]
    # The weights in the joint problem, blocks × R.
    weights: Array
    # For each block, the logarithm of the number by which the joint problem multiplies it.
    log_scales: Array
    # The ridge in the joint problem.
    ridge: float


class _NewBlock(NamedTuple):
    """The new samples' data in one block, with their axes and labels in the order of its model."""

    # How messages refer to the block, and its position among the blocks of the fit.
    name: str
    block_index: int
    sample_axis: int
    operand: Operand
    # The index map of each axis. That of the samples is None, since they are joined later.
    index_maps: list[Array | None]


def project_samples(model: FittedModel, new_blocks: Any, mode: int) -> Array:
    """Return the scores, samples × R, of new samples along `mode`.

    The scores exclude the weights, which differ between the blocks, so they compare with the rows
    of the mode's factor. See `CoupledResult.project` for the arguments.
    """
    layout = model.layout
    blocks = _check_new_blocks(model, new_blocks, mode)
    sample_axes = [axis_of(block.name, block.operand, block.sample_axis) for block in blocks]
    samples = join(_mode_name(model, mode), sample_axes)
    scaled_blocks = []
    for block, sample_map in zip(blocks, samples.index_maps, strict=True):
        scaled_blocks.append(_read_scaled(model, block, sample_map))

    rank = model.weights.shape[1]
    factors = _transposed_factors(model)
    complete_gram = _complete_gram(model, factors, mode)
    factors[mode] = np.zeros((rank, samples.length))
    # Unlike in a fit, every block has a weight factor here. They follow the factors of the modes.
    factors += list(model.weights[:, :, None])
    stacked = [factor[None] for factor in factors]
    grams, rhs = CoupledEquations(scaled_blocks, (mode,), rank).at(mode, stacked)
    _warn_of_undetermined_scores(grams, complete_gram, samples.length, samples.coordinates)

    grams = add_to_diagonal(grams, _ridges_of_scores(model, mode)[None])
    if mode in layout.nonneg:
        return solve_nonneg_exactly(grams[0], rhs[0]).T
    precision = float(np.finfo(float).eps)
    # If Γ is singular, a solve is regularised towards its starting point, which is zero at first.
    # A second solve, from the first solution, makes that bias far smaller (iterated Tikhonov).
    first_solution = numpy_steps.solve(grams, rhs, stacked[mode], precision)
    return numpy_steps.solve(grams, rhs, first_solution, precision)[0].T


def _read_scaled(model: FittedModel, block: _NewBlock, sample_map: Array | None) -> ScaledBlock:
    """Read a new block, and scale it as the fit scaled that block.

    `sample_map` is the index map of the block's samples among those of all new blocks.
    """
    data = read_block(block.name, block.operand.values, np.dtype(float))
    norm = 0.0
    if data.norm:
        norm = math.exp(data.log_norm + model.log_scales[block.block_index])
    index_maps = list(block.index_maps)
    index_maps[block.sample_axis] = sample_map
    modes = model.layout.block_modes[block.block_index]
    uses = [FactorUse(mode, index_map) for mode, index_map in zip(modes, index_maps, strict=True)]
    uses.append(FactorUse(model.layout.n_modes + block.block_index))
    return ScaledBlock(data, norm, tuple(uses))


def _check_new_blocks(model: FittedModel, new_blocks: Any, mode: int) -> list[_NewBlock]:
    """Check the argument `new_blocks`, and align each block with its model.

    A block that lacks the samples' `mode` says nothing about their scores, and is ignored.
    """
    keys = list(model.models)
    given = by_key("new_blocks", new_blocks)
    if not isinstance(new_blocks, Mapping):
        if len(given) != len(keys):
            raise ValueError(
                f"new_blocks must have an item for each of the {len(keys)} blocks, got "
                f"{len(given)}: pass None for a block that was not measured"
            )
        given = dict(zip(keys, given.values(), strict=True))
    unknown = [key for key in given if key not in keys]
    if unknown:
        raise ValueError(f"the keys of new_blocks must be among {keys}, got {unknown[0]!r}")

    blocks = []
    for block_index, (key, modes) in enumerate(zip(keys, model.layout.block_modes, strict=True)):
        if given.get(key) is None or mode not in modes:
            continue
        name = block_name(key, "new_blocks")
        if modes.count(mode) > 1:
            raise ValueError(
                f"{name} has mode {_mode_name(model, mode)!r} twice, so its scores are not linear "
                "in the data: project along another mode, or fit the old and new samples together"
            )
        sample_axis = modes.index(mode)
        operand, index_maps = _align_block(name, given[key], model.models[key], sample_axis)
        blocks.append(_NewBlock(name, block_index, sample_axis, operand, index_maps))
    if not blocks:
        raise ValueError(f"new_blocks has no block with the mode {_mode_name(model, mode)!r}")
    return blocks


def _align_block(
    name: str, value: Any, model: CPModel, sample_axis: int
) -> tuple[Operand, list[Array | None]]:
    """Return a block with its axes and labels in the order of its model, and its index maps.

    The model has all the joined labels of a shared mode. An axis that has only some of them keeps
    its own labels, and gets an index map.
    """
    operand = adapt(name, value)
    target = model._target(sample_axis)
    labels = target.labels
    shape = list(target.shape)
    index_maps: list[Array | None] = [None] * len(shape)
    given_by_name = dict(zip(operand.labels.names, operand.labels.coordinates, strict=True))
    for axis, axis_name in enumerate(target.labels.names):
        given = given_by_name.get(axis_name)
        joined = target.labels.coordinates[axis]
        if axis == sample_axis or given is None or joined is None or len(given) >= len(joined):
            continue
        index_map = find(given, joined)
        if index_map.min() >= 0:
            index_maps[axis] = index_map
            shape[axis] = len(given)
            labels = labels.with_coordinates(axis, given)
    inputs = gather_for(Target(labels, shape, samples=sample_axis), name, operand)

    # A default index of pandas, 0, 1, 2, …, must not be joined as the samples' labels. It is known
    # by its lack of a name, but alignment has given every axis the model's name. So the axis is
    # looked up in the original block, by the identity of its array of labels.
    sample_labels = inputs.labels.coordinates[sample_axis]
    for axis, coordinates in enumerate(operand.labels.coordinates):
        if coordinates is sample_labels and operand.labels.is_numbered(axis):
            sample_labels = None
    aligned_labels = inputs.labels.with_coordinates(sample_axis, sample_labels)
    return Operand(inputs.values, aligned_labels), index_maps


def _mode_name(model: FittedModel, mode: int) -> str:
    names: dict[int, str] = {}
    for modes, block_model in zip(model.layout.block_modes, model.models.values(), strict=True):
        names.update(zip(modes, block_model.dims or (), strict=True))
    return names[mode]


def _transposed_factors(model: FittedModel) -> RowList:
    """Return the factor of each mode, R × I, collected from the models of the blocks."""
    factors: dict[int, Array] = {}
    for modes, block_model in zip(model.layout.block_modes, model.models.values(), strict=True):
        factors.update(zip(modes, block_model.factors, strict=True))
    return to_rows([factors[mode] for mode in sorted(factors)], np.dtype(float))


def _complete_gram(model: FittedModel, factors: RowList, mode: int) -> Array:
    """Return the Γ, R × R, of a sample that has every entry of every block."""
    total = np.zeros((len(factors[0]),) * 2)
    for modes, weights in zip(model.layout.block_modes, model.weights, strict=True):
        if mode in modes:
            grams = [gram(factors[axis_mode]) for axis_mode in modes]
            total += hadamard(grams, (modes.index(mode),)) * np.outer(weights, weights)
    return total


def _ridges_of_scores(model: FittedModel, mode: int) -> Array:
    """Return for each component the ridge on a squared score that equals the ridge of the fit.

    The fit's ridge acts on balanced factors, but scores compare with a factor of unit columns. If
    balancing gives that column the norm n, a score x stands for n·x, and costs ridge · n² · x².
    """
    layout = model.layout
    # R × factors: before balancing every column has norm 1, but for the weights in the carriers.
    norms = np.ones((model.weights.shape[1], layout.n_factors))
    norms[:, layout.carriers] = np.abs(model.weights).T
    balanced_norms = norms * balancing_scales(norms, layout.rescalings())
    return model.ridge * balanced_norms[:, mode] ** 2


def _warn_of_undetermined_scores(
    grams: Array, complete_gram: Array, n_samples: int, labels: Array | None
) -> None:
    """Warn of samples without data, and of scores whose variance the missing data inflate.

    `grams` are the Γ of the new samples, and `complete_gram` is that of a sample without holes.
    """
    precision = float(np.finfo(float).eps)
    effect = effect_of_holes(grams, complete_gram, ridge=0.0, precision=precision)
    observed_squares = effect.observed_squares
    samples = np.arange(n_samples) if labels is None else labels
    is_empty = np.broadcast_to(~observed_squares.any(axis=0), n_samples)
    if is_empty.any():
        listed = format_first(list(samples[is_empty]), 5)
        warn(f"nothing is observed of sample {listed}: its scores are zero", DataWarning)

    # Evenly spread holes that leave a fraction f of the signal raise every variance by 1 / f, and
    # do no harm. Here f is the largest observed fraction of any component in the sample.
    is_nonzero = complete_gram.diagonal() > 0
    fractions = observed_squares[is_nonzero] / complete_gram.diagonal()[is_nonzero, None]
    excess_inflation = effect.inflation * fractions.max(axis=0, initial=0.0)
    is_undetermined = np.broadcast_to(
        excess_inflation > _MAX_INFLATION, (len(complete_gram), n_samples)
    )
    is_undetermined = is_undetermined & is_nonzero[:, None]
    if is_undetermined.any():
        components = format_first(np.flatnonzero(is_undetermined.any(axis=1)).tolist(), 5)
        listed = format_first(samples[is_undetermined.any(axis=0)], 5)
        warn(
            f"the data of sample {listed} say almost nothing about component {components}, so "
            "those scores cannot be trusted: give more of the sample's blocks or entries",
            DegeneracyWarning,
        )
