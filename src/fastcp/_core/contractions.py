"""Passes over a whole tensor, each the sum of a contraction over its blocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

from .._storage.block import Block, Compute, Job, Projection, Scratch, block_sized, scalars
from .._storage.tensor import Tensor
from .._utils.types import Array, Modes, Rows
from .costs import best_split, first_step, long_middle, split_scratch
from .projections import all_modes, around_mode, project_block


def left_modes(tensor: Tensor) -> Modes:
    """The modes left of the split n*."""
    return tensor.layout[: best_split(tensor.stored_shape)]


def project_tensor(tensor: Tensor, keep: Modes, channels: Sequence[Rows]) -> list[Projection]:
    """Contract all modes but `keep`: of the data and, given a second channel, of the mask."""
    if tensor.only_block is not None:
        return _project_channels(keep, channels, False, tensor.only_block)
    return tensor.run(projection_job(tensor, keep, channels))


def projection_job(tensor: Tensor, keep: Modes, channels: Sequence[Rows]) -> Job:
    rank, widest = len(channels[0][0]), max(len(factors[0]) for factors in channels)
    compiled = tensor.plans_compiled(rank)
    compute = partial(_project_channels, keep, channels, compiled)
    scratch = partial(_project_scratch, keep, widest, compiled)
    return Job(compute, keep, scratch, rank, threaded=True, only_projects=True)


def _project_channels(
    keep: Modes, channels: Sequence[Rows], compiled: bool, block: Block
) -> list[Projection]:
    projections = [project_block(block, keep, channels[0], compiled)]
    if len(channels) > 1:
        projections.append(project_block(block.pattern(), keep, channels[1], False))
    return projections


def _project_scratch(keep: Modes, rank: int, compiled: bool, sizes: Mapping[int, int]) -> int:
    return first_step(tuple(sizes), tuple(sizes.values()), keep, rank, compiled).scratch


def products(tensor: Tensor, factors: Rows, squares: bool = False) -> tuple[list[Array], float]:
    """The product of the data for every mode, and their sum of squares if asked for."""
    if tensor.only_block is not None:
        return all_modes(tensor.only_block, factors, squares)
    rank, layout = len(factors[0]), tensor.layout
    axis = long_middle(tensor.stored_shape, rank)
    if axis is None or not tensor.in_memory or not tensor.plans_compiled(rank):
        compute, scratch = partial(_products_block, factors, squares), partial(_split_scratch, rank)
    else:
        compute = partial(_around_block, layout[axis], factors, squares)
        scratch = partial(_around_scratch, layout[axis], rank)
    return _run(tensor, compute, scratch, rank, threaded=True)


def _around_block(mode: int, factors: Rows, squares: bool, block: Block) -> list[Projection]:
    return _as_results(around_mode(block, mode, factors), block.squared_norm() if squares else 0.0)


def _around_scratch(mode: int, rank: int, sizes: Mapping[int, int]) -> int:
    keeps = (mode,), tuple(other for other in sizes if other != mode)
    return max(_project_scratch(keep, rank, True, sizes) for keep in keeps)


def _products_block(factors: Rows, squares: bool, block: Block) -> list[Projection]:
    return _as_results(*all_modes(block, factors, squares))


def _as_results(products: list[Array], total: float) -> list[Projection]:
    return [*(Projection(x, (mode,)) for mode, x in enumerate(products)), scalars(total)]


def _split_scratch(rank: int, sizes: Mapping[int, int]) -> int:
    return rank * split_scratch(tuple(sizes.values()))


def residual_products(tensor: Tensor, model: Rows, factors: Rows) -> tuple[list[Array], float]:
    """`products` of the model less the data, over the observed entries."""
    return _run(tensor, partial(_residual_products_block, model, factors), block_sized)


def _residual_products_block(model: Rows, factors: Rows, block: Block) -> list[Projection]:
    return _products_block(factors, True, block.residual(model))


def model_products(tensor: Tensor, model: Rows, factors: Rows) -> tuple[list[Array], float]:
    """`products` of the model alone, over the observed entries."""
    return _run(tensor, partial(_model_products_block, model, factors), block_sized)


def _model_products_block(model: Rows, factors: Rows, block: Block) -> list[Projection]:
    return _products_block(factors, True, block.model(model))


def squared_residual(tensor: Tensor, model: Rows) -> float:
    """Σ|Ŷ − Y|² over the observed entries, summed entry by entry, so without cancellation."""
    return _run(tensor, partial(_squared_residual_block, model), block_sized)[1]


def _squared_residual_block(model: Rows, block: Block) -> list[Projection]:
    return [scalars(block.residual(model).squared_norm())]


def slice_residuals(tensor: Tensor, model: Rows, mode: int) -> Array:
    """`squared_residual` for each slice along a mode."""
    return _run(tensor, partial(_slice_residuals_block, model, mode), block_sized)[0][0][0]


def _slice_residuals_block(model: Rows, mode: int, block: Block) -> list[Projection]:
    return [Projection(block.residual(model).slice_squares(mode)[None], (mode,)), scalars(0.0)]


def _run(
    tensor: Tensor, compute: Compute, scratch: Scratch, rank: int = 1, threaded: bool = False
) -> tuple[list[Array], float]:
    *results, total = tensor.run(Job(compute, left_modes(tensor), scratch, rank, threaded=threaded))
    return [result.values for result in results], float(total.values[0])
