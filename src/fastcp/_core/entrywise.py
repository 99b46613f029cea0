"""Passes that put each entry through a function, alone or together with a model's value.

The gradient of any entrywise loss is the all-mode MTTKRP of its derivative. A block's derivatives
therefore go straight into both projections, (3.9) and (3.10), and `Y` is read once.

y is an entry of the data, and m the model's value there. The excess of a loss is its value minus
the lowest that any m could give it. See `_kernels/formulas.py`.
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
from .._storage.selection import along
from .._storage.tensor import Tensor
from .._utils.algebra import khatri_rao, outer_sum
from .._utils.split import FORMULAS, cheapest_split, matrix_shape
from .._utils.types import Array, Modes, Rows, Shape
from .contractions import left_modes
from .projections import contract_all_but, each_mode

# A formula in NumPy makes about this many temporaries, each as large as the block.
_TEMPORARIES = 6

# A function of the vectors y, weights and m of some observed entries, whose results add up over
# blocks. m is None if there is no model.
Summary = Callable[[Array, Array, Array | None], Array]
# A function of the vectors y and weights that flags invalid entries, such as negative counts.
Fault = Callable[[Array, Array], Array]


class FormulaSums(NamedTuple):
    """The results of one pass of a formula. The two sums are zero unless it is a loss."""

    # The MTTKRP of the formula's values, for each mode that was asked for.
    products: list[Array]
    # The weighted sum of the excess.
    excess: float
    # The unweighted sum of (y − the expected value under the model)².
    squares: float


def formula_products(
    tensor: Tensor, formula: Formula, model: Rows, operands: Rows, modes: Modes
) -> FormulaSums:
    """The MTTKRPs with `operands`, for `modes`, of the tensor of weights · formula(y, m).

    `model` gives m. For a gradient, the operands are the model's own factors.
    """
    width = max(len(model[0]), len(operands[0]))
    compiled = is_compiled(tensor.reading.policy, formula)
    compute = partial(_products_block, formula, model, operands, modes)
    scratch = partial(_scratch, width, compiled)
    job = Job(compute, left_modes(tensor), scratch, width, needs_large_blocks=compiled)
    *results, sums = tensor.run(job)
    return FormulaSums([result.values for result in results], *sums.values.tolist())


def _scratch(width: int, compiled: bool, sizes: Mapping[int, int]) -> int:
    shape = tuple(sizes.values())
    rows, columns = matrix_shape(shape, cheapest_split(shape, FORMULAS))
    scratch = 2 * width * (rows + 3 * columns)
    if not compiled:
        scratch += _TEMPORARIES * rows * columns
    return scratch


def _products_block(
    formula: Formula, model: Rows, operands: Rows, modes: Modes, block: Block
) -> list[Projection]:
    """A block's MTTKRPs for `modes`, in ascending order of mode, and then its two sums."""
    shape = block.values.shape
    split = cheapest_split(shape, FORMULAS)
    row_modes = block.modes[:split]
    column_modes = block.modes[split:]

    def khatri_rao_pair(factors: Rows) -> tuple[Array, Array]:
        of_rows = khatri_rao(block.cut(factors, row_modes))
        of_columns = khatri_rao(block.cut(factors, column_modes))
        return of_rows, of_columns

    model_pair = khatri_rao_pair(model)
    operand_pair = model_pair if operands is model else khatri_rao_pair(operands)
    matrix = block.values.reshape(model_pair[0].shape[1], -1)
    weights = block.weights_or_flags()
    if weights is not None:
        weights = weights.reshape(matrix.shape)
    wanted_row_modes = tuple(mode for mode in row_modes if mode in modes)
    wanted_column_modes = tuple(mode for mode in column_modes if mode in modes)
    wanted_sides = bool(wanted_row_modes), bool(wanted_column_modes)
    projected = project_formula(
        block.policy, formula, matrix, weights, model_pair, operand_pair, wanted_sides
    )

    factors = dict(zip(block.modes, block.cut(operands, block.modes), strict=True))
    products: dict[int, Array] = {}
    sides = (
        (projected.by_row, row_modes, shape[:split], wanted_row_modes),
        (projected.by_column, column_modes, shape[split:], wanted_column_modes),
    )
    for values, side_modes, sizes, wanted in sides:
        if values is not None:
            projection = Projection(values.reshape(-1, *sizes), side_modes)
            projection = contract_all_but(projection, wanted, factors, block.policy)
            products |= each_mode(projection, wanted, factors, block.policy)
    results = [Projection(products[mode], (mode,)) for mode in sorted(products)]
    return [*results, scalars(projected.excess, projected.squares)]


def slice_excess(tensor: Tensor, formula: Formula, model: Rows, mode: int) -> Array:
    """The weighted excess of a loss in each slice along a mode."""
    return _run(tensor, partial(_slice_excess_block, formula, model, mode))[0]


def _slice_excess_block(formula: Formula, model: Rows, mode: int, block: Block) -> list[Projection]:
    values = outer_sum(block.cut(model, block.modes))
    excess, _, _ = evaluate(formula, block.values, block.weights_or_flags(), values)
    axes = tuple(axis for axis, other in enumerate(block.modes) if other != mode)
    return [Projection(np.sum(excess, axis=axes)[None], (mode,))]  # type: ignore[arg-type]


def summarise(tensor: Tensor, summary: Summary, model: Rows | None) -> Array:
    """The sum of `summary` over the observed entries of all blocks."""
    return _run(tensor, partial(_summary_block, summary, model))


def _summary_block(summary: Summary, model: Rows | None, block: Block) -> list[Projection]:
    y, weights = _flat_entries(block)
    m = None if model is None else outer_sum(block.cut(model, block.modes)).reshape(-1)
    if block.weights_or_flags() is not None:
        kept = np.flatnonzero(weights)
        y = y[kept]
        weights = weights[kept]
        if m is not None:
            m = m[kept]
    with np.errstate(all="ignore"):
        return [Projection(np.asarray(summary(y, weights, m), float), ())]


def _flat_entries(block: Block) -> tuple[Array, Array]:
    """A block's values and their weights as vectors of doubles. Holes have the weight 0."""
    y = np.asarray(block.values, float).reshape(-1)
    weights = block.weights_or_flags()
    if weights is None:
        return y, np.ones(len(y))
    return y, np.asarray(weights, float).reshape(-1)


def find_fault(tensor: Tensor, fault: Fault) -> tuple[Shape, float, float]:
    """The index, the value and the weight of the first observed entry that `fault` flags.

    There must be such an entry. The results of blocks can only be added up, so each pass counts the
    flagged entries by slice and fixes one more coordinate. The last pass has one entry in a slice,
    whose sums are then that entry's value and weight.
    """
    index: Shape = ()
    while len(index) < len(tensor.shape):
        counts, values, weights = _run(tensor, partial(_fault_block, fault, index))
        index = (*index, int(np.flatnonzero(counts)[0]))
    return index, float(values[index[-1]]), float(weights[index[-1]])


def _fault_block(fault: Fault, known: Shape, block: Block) -> list[Projection]:
    """The count, and the sums of values and weights, of flagged entries by slice of the next mode.

    Only entries whose first coordinates are `known` count.
    """
    y, weights = _flat_entries(block)
    shape = block.values.shape
    flags = (fault(y, weights) & (weights != 0)).reshape(shape)
    for mode, coordinate in enumerate(known):
        span = block.ranges[mode]
        flags &= along(np.arange(span.start, span.stop) == coordinate, mode, block.modes)
    next_mode = len(known)
    other_axes = tuple(axis for axis, mode in enumerate(block.modes) if mode != next_mode)
    summands = np.ones(shape), y.reshape(shape), weights.reshape(shape)
    sums = [np.sum(summand, other_axes, where=flags) for summand in summands]
    return [Projection(np.stack(sums), (next_mode,))]


def _run(tensor: Tensor, compute: Callable[[Block], list[Projection]]) -> Array:
    """The one result of a job that is written in NumPy."""
    return tensor.run(Job(compute, left_modes(tensor), _numpy_scratch))[0].values


def _numpy_scratch(sizes: Mapping[int, int]) -> int:
    return _TEMPORARIES * math.prod(sizes.values())
