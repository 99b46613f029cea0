"""Converts between the factors that the pipeline works on and the user's `CoupledResult`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._fit.closed_form import record_of_zero_fit
from .._gradients.data import Data
from .._gradients.source import as_tensor
from .._inputs.adapt import in_memory
from .._inputs.coordinates import are_same, find
from .._model.result import CPResult
from .._starts.kinds import feasible
from .._steps.problem import Problem
from .._utils.algebra import hadamard, to_rows, unit_rows
from .._utils.types import Array, RowList
from .._utils.validate import check_factor, describe
from ..constraints import NonNegative
from .blocks import Blocks, axis_of
from .data import CoupledData
from .layout import Layout
from .problem import coupled_data
from .result import CoupledResult, name_of_weights
from .signs import with_standard_signs


def split_off_weights(layout: Layout, factors: RowList) -> tuple[RowList, Array]:
    """Return the modes' factors with unit rows, and the weights in the joint problem, blocks × R.

    `factors` are all those of the layout. An all-zero component gets constant loadings.
    """
    unit_factors = []
    # For each factor of the layout, what it contributes to the weight of each component.
    scales = []
    for factor in factors[: layout.n_modes]:
        unit_factor, norms = unit_rows(factor)
        unit_factor[norms == 0] = factor.shape[1] ** -0.5
        unit_factors.append(unit_factor)
        scales.append(norms)
    for weight_factor in factors[layout.n_modes :]:
        scales.append(weight_factor[:, 0])

    weights = []
    for factor_indices in layout.block_factors:
        weights.append(hadamard([scales[index] for index in factor_indices]))
    return unit_factors, np.array(weights)


def assemble_result(blocks: Blocks, data: CoupledData, joint_result: CPResult) -> CoupledResult:
    """Return the user's result, with weights in each block's units, from that of the pipeline."""
    layout = data.layout
    factors = to_rows(joint_result.factors, data.dtype)
    unit_factors, weights = split_off_weights(layout, factors)
    unit_factors, weights = with_standard_signs(layout, unit_factors, weights)
    tensors = [as_tensor(block.data) for block in data.blocks]
    dtype = np.result_type(*(tensor.pass_dtype for tensor in tensors))

    errors = []
    log_scales = []
    for block_index, (block, tensor) in enumerate(zip(data.blocks, tensors, strict=True)):
        errors.append(block.rel_error(factors))
        log_scales.append(math.log(block.norm) - tensor.log_norm)
        weights[block_index] = tensor.in_units(weights[block_index] / block.norm)
    with np.errstate(over="ignore"):
        weights = weights.astype(dtype)
    if not np.isfinite(weights).all():
        raise ValueError(f"the weights of the model overflow {dtype}: divide a block by a constant")

    return _result(
        blocks, layout, unit_factors, weights, joint_result._keywords(), errors, log_scales
    )


def zero_model(blocks: Blocks, data: Sequence[Data], layout: Layout, rank: int) -> CoupledResult:
    """Return the exact model of blocks that are all zero: constant factors, and zero weights."""
    dtype = np.result_type(*(tensor.pass_dtype for tensor in data))
    factors = [np.full((rank, length), length**-0.5) for length in blocks.shape]
    weights = np.zeros((len(data), rank), dtype)
    details = record_of_zero_fit("cp_coupled")
    zeros = [0.0] * len(data)
    return _result(blocks, layout, factors, weights, details, errors=zeros, log_scales=zeros)


def _result(
    blocks: Blocks,
    layout: Layout,
    factors: RowList,
    weights: Array,
    details: dict[str, Any],
    errors: Sequence[float],
    log_scales: Sequence[float],
) -> CoupledResult:
    """Return the labelled result, in the dtype of the `weights`.

    `details` is the record of the fit, as keywords of `CPResult`. See `CoupledResult` for `errors`
    and `log_scales`.
    """
    keywords = details | blocks.labels.keywords()
    keywords["dims"] = (*blocks.names, name_of_weights(blocks.names))
    nonneg_modes = [mode for mode in layout.nonneg if mode < layout.n_modes]
    keywords["constraints"] = dict.fromkeys(nonneg_modes, (NonNegative(),))
    public_factors = [factor.T.astype(weights.dtype) for factor in factors]
    ones = np.ones(weights.shape[1], weights.dtype)
    table = CPResult(ones, [*public_factors, weights], **keywords)
    keys = [part.key for part in blocks.parts] if blocks.is_dict else None
    return CoupledResult(table, layout.block_modes, keys, errors, log_scales)


def check_init(init: Any, blocks: Blocks, rank: int) -> RowList:
    """Return the transposed factors of the user's start, with unit rows, in the data's order."""
    if not isinstance(init, CoupledResult | Mapping):
        raise TypeError(
            "init must be 'auto', 'svd', 'random', a CoupledResult or a dict of factors by name, "
            f"got {describe(init)}"
        )
    factors_by_name = init.factors if isinstance(init, CoupledResult) else init
    checked = []
    for mode, name in enumerate(blocks.names):
        if name not in factors_by_name:
            raise ValueError(
                f"init has no factor for mode {name!r}, only for {list(factors_by_name)}"
            )
        description = f"the factor {name!r} of init"
        operand = in_memory(description, factors_by_name[name])
        factor = check_factor(description, operand.values, None, rank)
        if np.iscomplexobj(factor):
            raise TypeError(f"{description} must be real")
        labels = axis_of(description, operand, 0).coordinates
        if isinstance(init, CoupledResult):
            labels = init.coords.get(name)
        factor = _by_labels(description, factor, labels, blocks.labels.coordinates[mode])
        checked.append(check_factor(description, factor, blocks.shape[mode], rank))
    transposed = to_rows(checked, np.dtype(float))
    return [unit_rows(factor)[0] for factor in transposed]


def _by_labels(
    description: str, factor: Array, labels: Array | None, wanted: Array | None
) -> Array:
    """Return the factor's rows for the `wanted` labels, with zeros for a label that it lacks."""
    if labels is None or wanted is None or are_same(labels, wanted):
        return factor
    positions = find(wanted, labels)
    if positions.max() < 0:
        raise ValueError(f"{description} has none of the labels of the blocks")
    return factor[positions] * (positions >= 0)[:, None]


def start_from(problem: Problem, blocks: Blocks, init: Any, unit_factors: RowList) -> RowList:
    """Return all factors of the layout for the user's start, given those from `check_init`.

    The weights are those of `init`, if that is a result for blocks with the same modes. Otherwise
    they are fitted to each block by least squares.
    """
    data = coupled_data(problem)
    layout = data.layout
    factors = unit_factors + [np.ones((problem.rank, 1))] * layout.n_weight_factors
    names_by_block = [tuple(blocks.names[mode] for mode in block.modes) for block in blocks.parts]
    if isinstance(init, CoupledResult) and init._names_by_block() == names_by_block:
        # Weights in the joint problem have no units, so they suit rescaled blocks too.
        weights = list(init._scaled_weights())
    else:
        weights = [block.least_squares_weights(factors) for block in data.blocks]
    for carrier, component_weights in zip(layout.carriers, weights, strict=True):
        factors[carrier] = factors[carrier] * component_weights[:, None]
    return problem.balanced(feasible(problem, factors))
