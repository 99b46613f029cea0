"""Passes that put each entry through a function, alone or together with a model's value.

The gradient of any entrywise loss is the all-mode MTTKRP of its derivative. So a block's
derivatives go straight into both projections, (3.9) and (3.10), and `Y` is read once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from .._kernels.entrywise import evaluate, is_compiled, project_formula
from .._kernels.formulas import Formula
from .._storage.block import Block, Job, Projection, scalars
from .._storage.tensor import Tensor
from .._utils.algebra import khatri_rao, outer_sum
from .._utils.split import FORMULAS, cheapest_split, matrix_shape
from .._utils.types import Array, Modes, Rows, Shape
from .contractions import left_modes
from .projections import contract_all_but, each_mode

# The temporaries of a formula in NumPy, in sizes of the block.
_TEMPORARIES = 6

# (y, weights, m or None), for the observed entries in a row -> numbers that add up over blocks.
Summary = Callable[[Array, Array, Array | None], Array]
# (y, weights) -> flags of the entries that are at fault.
Fault = Callable[[Array, Array], Array]


class FormulaSums(NamedTuple):
    """See `_kernels.entrywise.Projected`. There is a product for each mode that was asked for."""

    products: list[Array]
    excess: float
    squares: float


def formula_products(
    tensor: Tensor, formula: Formula, model: Rows, operands: Rows, modes: Modes
) -> FormulaSums:
    """The MTTKRPs, for some modes, of the weighted formula with the `operands`."""
    width = max(len(model[0]), len(operands[0]))
    compiled = is_compiled(tensor.reading.policy, formula)
    compute = partial(_products_block, formula, model, operands, modes)
    job = Job(compute, left_modes(tensor), partial(_scratch, width, compiled), width, compiled)
    *results, sums = tensor.run(job)
    return FormulaSums([result.values for result in results], *sums.values.tolist())


def _scratch(width: int, compiled: bool, sizes: Mapping[int, int]) -> int:
    shape = tuple(sizes.values())
    rows, columns = matrix_shape(shape, cheapest_split(shape, FORMULAS))
    return 2 * width * (rows + 3 * columns) + (0 if compiled else _TEMPORARIES * rows * columns)


def _products_block(
    formula: Formula, model: Rows, operands: Rows, modes: Modes, block: Block
) -> list[Projection]:
    shape = block.values.shape
    split = cheapest_split(shape, FORMULAS)
    sides = block.modes[:split], block.modes[split:]
    thin = khatri_rao(block.cut(model, sides[0])), khatri_rao(block.cut(model, sides[1]))
    wanted = [[mode for mode in side if mode in modes] for side in sides]
    others = thin
    if operands is not model:
        others = (
            khatri_rao(block.cut(operands, sides[0])),
            khatri_rao(block.cut(operands, sides[1])),
        )
    matrix, weights = block.values.reshape(thin[0].shape[1], -1), block.weights_or_flags()
    weights = None if weights is None else weights.reshape(matrix.shape)
    needs = bool(wanted[0]), bool(wanted[1])
    found = project_formula(block.policy, formula, matrix, weights, thin, others, needs)
    factors = dict(zip(block.modes, block.cut(operands, block.modes), strict=True))
    products: dict[int, Array] = {}
    for values, side, own, sizes in zip(
        found[:2], sides, wanted, (shape[:split], shape[split:]), strict=True
    ):
        if values is not None:
            projection = Projection(values.reshape(-1, *sizes), side)
            projection = contract_all_but(projection, tuple(own), factors, block.policy)
            products |= each_mode(projection, tuple(own), factors, block.policy)
    results = (Projection(products[mode], (mode,)) for mode in sorted(products))
    return [*results, scalars(found.excess, found.squares)]


def slice_excess(tensor: Tensor, formula: Formula, model: Rows, mode: int) -> Array:
    """The weighted excess of a loss in each slice along a mode."""
    return _run(tensor, partial(_slice_excess_block, formula, model, mode))[0]


def _slice_excess_block(formula: Formula, model: Rows, mode: int, block: Block) -> list[Projection]:
    values = outer_sum(block.cut(model, block.modes))
    excess, _, _ = evaluate(formula, block.values, block.weights_or_flags(), values)
    axes = tuple(axis for axis, other in enumerate(block.modes) if other != mode)
    return [Projection(np.sum(excess, axis=axes)[None], (mode,))]  # type: ignore[arg-type]


def summarise(tensor: Tensor, summary: Summary, model: Rows | None) -> Array:
    """The sum of a summary over all blocks."""
    return _run(tensor, partial(_summary_block, summary, model))


def _summary_block(summary: Summary, model: Rows | None, block: Block) -> list[Projection]:
    y, weights = _entries(block)
    m = None if model is None else outer_sum(block.cut(model, block.modes)).reshape(-1)
    if block.weights_or_flags() is not None:
        kept = np.flatnonzero(weights)
        y, weights, m = y[kept], weights[kept], None if m is None else m[kept]
    with np.errstate(all="ignore"):
        return [Projection(np.asarray(summary(y, weights, m), float), ())]


def _entries(block: Block) -> tuple[Array, Array]:
    y, weights = np.asarray(block.values, float).reshape(-1), block.weights_or_flags()
    return y, np.ones(len(y)) if weights is None else np.asarray(weights, float).reshape(-1)


def find_fault(tensor: Tensor, fault: Fault) -> tuple[Shape, float, float]:
    """The index of the first observed entry that has a fault, its value and its weight.

    Results can only be added up, so each pass settles one more mode. There must be such an entry.
    """
    index: Shape = ()
    while len(index) < len(tensor.shape):
        counts, *values = _run(tensor, partial(_fault_block, fault, index))
        index = (*index, int(np.flatnonzero(counts)[0]))
    return index, float(values[0][index[-1]]), float(values[1][index[-1]])


def _fault_block(fault: Fault, known: Shape, block: Block) -> list[Projection]:
    (y, weights), shape, mode = _entries(block), block.values.shape, len(known)
    flags = (fault(y, weights) & (weights != 0)).reshape(shape)
    for other, wanted in enumerate(known):
        cut = block.ranges[other]
        sizes = [-1 if m == other else 1 for m in block.modes]
        flags &= (np.arange(cut.start, cut.stop) == wanted).reshape(sizes)
    axes = tuple(axis for axis, other in enumerate(block.modes) if other != mode)
    parts = (np.ones(shape), y.reshape(shape), weights.reshape(shape))
    return [Projection(np.stack([np.sum(part, axes, where=flags) for part in parts]), (mode,))]


def _run(tensor: Tensor, compute: Callable[[Block], list[Projection]]) -> Array:
    return tensor.run(Job(compute, left_modes(tensor), _numpy_scratch))[0].values


def _numpy_scratch(sizes: Mapping[int, int]) -> int:
    return _TEMPORARIES * math.prod(sizes.values())
