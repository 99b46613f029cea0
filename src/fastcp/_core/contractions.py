"""Passes over a whole tensor, each the sum of a contraction over its blocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

from .._kernels.choice import takes_all_modes
from .._storage.block import Block, Compute, Job, Projection, block_sized, scalars
from .._storage.tensor import Tensor
from .._utils.split import PROJECTIONS, cheapest_split
from .._utils.types import Array, Modes, Rows
from .costs import first_step
from .projections import all_modes, project_block
from .split import Split, choose_split, split_scratch


def left_modes(tensor: Tensor) -> Modes:
    """The modes left of the split n*."""
    return tensor.layout[: cheapest_split(tensor.stored_shape, PROJECTIONS)]


def project_tensor(tensor: Tensor, keep: Modes, channels: Sequence[Rows]) -> list[Projection]:
    """Contract all modes but `keep`: of the data and, given a second channel, of the mask."""
    if tensor.only_block is not None:
        return _project_channels(keep, channels, False, tensor.only_block)
    if len(channels) == 1 and (block := tensor.whole_block()) is not None:
        rank = len(channels[0][0])
        compiled = tensor.plans_compiled(rank)
        step = first_step(block.modes, block.values.shape, keep, rank, compiled, ())
        if step.scratch <= tensor.budget(rank):
            return [project_block(block, keep, channels[0], compiled)]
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
    rank = len(factors[0])
    is_small = tensor.only_block is not None
    block = tensor.only_block or tensor.whole_block()
    if block is None:
        around = tensor.in_memory and tensor.plans_compiled(rank)
        split = choose_split(tensor.stored_shape, rank, False, around)
    else:
        as_task = takes_all_modes(block.policy, block.values, rank)
        around = not is_small and tensor.plans_compiled(rank)
        split = choose_split(block.values.shape, rank, as_task, around)
        # A task keeps only the projections of its parts.
        if is_small or split.parts or _scratch(split, rank, _sizes(block)) <= tensor.budget(rank):
            return all_modes(block, factors, split, squares)
    # The tiles of an array in memory are cut to suit its split. Other blocks come as they are.
    given = split if tensor.in_memory else None
    compute = partial(_products_block, factors, given, squares)
    side = left_modes(tensor) if split.is_around else tensor.layout[: split.axis]
    job = Job(compute, side, partial(_scratch, given, rank), rank, threaded=True)
    return _arrays(tensor.run(job))


def _sizes(block: Block) -> dict[int, int]:
    return dict(zip(block.modes, block.values.shape, strict=True))


def _scratch(split: Split | None, rank: int, sizes: Mapping[int, int]) -> int:
    """Of `all_modes` for a block of these sizes."""
    shape = tuple(sizes.values())
    if split is None:
        return rank * split_scratch(shape, cheapest_split(shape, PROJECTIONS))
    if not split.is_around:
        return rank * split_scratch(shape, split.axis)
    others = list(sizes)
    mode = others.pop(split.axis)
    return max(_project_scratch(keep, rank, True, sizes) for keep in ((mode,), tuple(others)))


def _products_block(
    factors: Rows, split: Split | None, squares: bool, block: Block
) -> list[Projection]:
    """`split` is that of the whole tensor, or None to leave the choice to each block."""
    if split is None or not split.is_around:
        rank = len(factors[0])
        as_task = takes_all_modes(block.policy, block.values, rank)
        axis = None if split is None else split.axis
        split = choose_split(block.values.shape, rank, as_task, False, block.stride_breaks(), axis)
    products, total = all_modes(block, factors, split, squares)
    return [*(Projection(x, (mode,)) for mode, x in enumerate(products)), scalars(total)]


def residual_products(tensor: Tensor, model: Rows, factors: Rows) -> tuple[list[Array], float]:
    """`products` of the model less the data, over the observed entries."""
    return _run(tensor, partial(_residual_products_block, model, factors))


def _residual_products_block(model: Rows, factors: Rows, block: Block) -> list[Projection]:
    return _products_block(factors, None, True, block.residual(model))


def model_products(tensor: Tensor, model: Rows, factors: Rows) -> tuple[list[Array], float]:
    """`products` of the model alone, over the observed entries."""
    return _run(tensor, partial(_model_products_block, model, factors))


def _model_products_block(model: Rows, factors: Rows, block: Block) -> list[Projection]:
    return _products_block(factors, None, True, block.model(model))


def squared_residual(tensor: Tensor, model: Rows) -> float:
    """Σ|Ŷ − Y|² over the observed entries, summed entry by entry, so without cancellation."""
    return _run(tensor, partial(_squared_residual_block, model))[1]


def _squared_residual_block(model: Rows, block: Block) -> list[Projection]:
    return [scalars(block.residual(model).squared_norm())]


def slice_residuals(tensor: Tensor, model: Rows, mode: int) -> Array:
    """`squared_residual` for each slice along a mode."""
    return _run(tensor, partial(_slice_residuals_block, model, mode))[0][0][0]


def _slice_residuals_block(model: Rows, mode: int, block: Block) -> list[Projection]:
    return [Projection(block.residual(model).slice_squares(mode)[None], (mode,)), scalars(0.0)]


def _run(tensor: Tensor, compute: Compute) -> tuple[list[Array], float]:
    """For a job that makes a temporary as large as its block."""
    return _arrays(tensor.run(Job(compute, left_modes(tensor), block_sized)))


def _arrays(results: list[Projection]) -> tuple[list[Array], float]:
    """The last result of a job is one number."""
    *arrays, total = results
    return [result.values for result in arrays], float(total.values[0])
