"""Between the factors that the pipeline works on and the user's `CoupledResult`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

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
from .problem import blocks_of
from .result import CoupledResult, name_of_weights
from .signs import with_standard_signs


def unit_model(layout: Layout, factors: RowList) -> tuple[RowList, Array]:
    """The named factors with unit rows, and the blocks × R weights in the scaled problem."""
    rows, norms = map(list, zip(*map(unit_rows, factors), strict=True))
    # A factor of weights has only a sign left.
    for factor in range(layout.n_names, layout.n_factors):
        norms[factor] = factors[factor][:, 0]
    weights = np.array([hadamard([norms[factor] for factor in own]) for own in layout.factors])
    for name in range(layout.n_names):
        rows[name][norms[name] == 0] = rows[name].shape[1] ** -0.5
    return rows[: layout.n_names], weights


def assembled(blocks: Blocks, data: CoupledData, scaled: CPResult) -> CoupledResult:
    """The user's result, from the pipeline's."""
    layout = data.layout
    factors = to_rows(scaled.factors, data.dtype)
    rows, weights = with_standard_signs(layout, *unit_model(layout, factors))
    tensors = [as_tensor(block.data) for block in data.blocks]
    dtype = np.result_type(*(tensor.pass_dtype for tensor in tensors))

    errors = []
    log_scales = []
    for place, (block, tensor) in enumerate(zip(data.blocks, tensors, strict=True)):
        errors.append(block.rel_error(factors))
        log_scales.append(math.log(block.norm) - tensor.log_norm)
        weights[place] = tensor.in_units(weights[place] / block.norm)
    with np.errstate(over="ignore"):
        weights = weights.astype(dtype)
    if not np.isfinite(weights).all():
        raise ValueError(f"the weights of the model overflow {dtype}: divide a block by a constant")

    return _result(blocks, layout, rows, weights, scaled._keywords(), errors, log_scales)


def zero_model(blocks: Blocks, data: Sequence[Data], layout: Layout, rank: int) -> CoupledResult:
    """The exact model of blocks that are all zero: constant factors, and weights of zero."""
    dtype = np.result_type(*(tensor.pass_dtype for tensor in data))
    rows = [np.full((rank, length), length**-0.5) for length in blocks.shape]
    weights = np.zeros((len(data), rank), dtype)
    reason = "every observed entry is zero"
    account = {
        "rel_error": 0.0,
        "n_iter": 0,
        "converged": True,
        "stop_reason": reason,
        "history": [],
        "solver": "cp_coupled",
        "route": [reason],
        "ridge": 0.0,
        "objective": 0.0,
        "objective_history": [],
        "explained_deviance": 1.0,
        "fixed_modes": (),
    }
    zeros = [0.0] * len(data)
    return _result(blocks, layout, rows, weights, account, errors=zeros, log_scales=zeros)


def _result(
    blocks: Blocks,
    layout: Layout,
    rows: RowList,
    weights: Array,
    account: dict[str, Any],
    errors: Sequence[float],
    log_scales: Sequence[float],
) -> CoupledResult:
    """The labelled result, in the type of the `weights`. `account` has keywords of `CPResult`."""
    keywords = account | blocks.labels.keywords()
    keywords["dims"] = (*blocks.names, name_of_weights(blocks.names))
    nonneg_names = [mode for mode in layout.nonneg if mode < layout.n_names]
    keywords["constraints"] = dict.fromkeys(nonneg_names, (NonNegative(),))
    columns = [factor.T.astype(weights.dtype) for factor in rows]
    ones = np.ones(weights.shape[1], weights.dtype)
    table = CPResult(ones, [*columns, weights], **keywords)
    keys = [part.key for part in blocks.parts] if blocks.is_dict else None
    return CoupledResult(table, layout.modes, keys, errors, log_scales)


def check_init(init: Any, blocks: Blocks, rank: int) -> RowList:
    """The named factors of a start, by rows and in the order of the data's labels."""
    if not isinstance(init, CoupledResult | Mapping):
        raise TypeError(
            "init must be 'auto', 'svd', 'random', a CoupledResult or a dict of factors by name, "
            f"got {describe(init)}"
        )
    factors = init.factors if isinstance(init, CoupledResult) else init
    rows = []
    for mode, name in enumerate(blocks.names):
        if name not in factors:
            raise ValueError(f"init has no factor for mode {name!r}, only for {list(factors)}")
        what = f"the factor {name!r} of init"
        operand = in_memory(what, factors[name])
        factor = check_factor(what, operand.values, None, rank)
        if np.iscomplexobj(factor):
            raise TypeError(f"{what} must be real")
        labels = axis_of(what, operand, 0).coordinates
        if isinstance(init, CoupledResult):
            labels = init.coords.get(name)
        factor = _by_labels(what, factor, labels, blocks.labels.coordinates[mode])
        rows.append(check_factor(what, factor, blocks.shape[mode], rank))
    return [unit_rows(factor)[0] for factor in to_rows(rows, np.dtype(float))]


def _by_labels(what: str, factor: Array, labels: Array | None, wanted: Array | None) -> Array:
    """The rows for the `wanted` labels. A start of zero serves a label that the factor lacks."""
    if labels is None or wanted is None or are_same(labels, wanted):
        return factor
    places = find(wanted, labels)
    if places.max() < 0:
        raise ValueError(f"{what} has none of the labels of the blocks")
    return factor[places] * (places >= 0)[:, None]


def start_from(problem: Problem, blocks: Blocks, init: Any, rows: RowList) -> RowList:
    """A start with the `rows` of `check_init`.

    Its weights are those of `init`, if that is a result for the same blocks, or else the best.
    """
    data = blocks_of(problem)
    layout = data.layout
    factors = rows + [np.ones((problem.rank, 1))] * (layout.n_factors - layout.n_names)
    modes = [tuple(blocks.names[mode] for mode in part.modes) for part in blocks.parts]
    if isinstance(init, CoupledResult) and init._names_by_block() == modes:
        # These weights are free of units, so they suit blocks that have been rescaled too.
        weights = list(init._scaled_weights())
    else:
        weights = [block.best_multiples(factors) for block in data.blocks]
    for carrier, own in zip(layout.carriers, weights, strict=True):
        factors[carrier] = factors[carrier] * own[:, None]
    return problem.balanced(feasible(problem, factors))
