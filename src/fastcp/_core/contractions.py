"""Passes over a whole dense tensor, each the sum of a contraction over its blocks.

`factors` are operands, which are already conjugated. A `model` is a list of factors that are not,
and whose tensor is built block by block.
"""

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
    """The projection that keeps the modes in `keep`, for each channel.

    The first channel of operands is contracted with the data, and a second one with the mask.
    """
    if tensor.only_block is not None:
        return _project_channels(keep, channels, False, tensor.only_block)
    block = tensor.whole_block() if len(channels) == 1 else None
    if block is not None:
        rank = len(channels[0][0])
        compiled = tensor.plans_compiled(rank)
        step = first_step(block.modes, block.values.shape, keep, rank, compiled, ())
        if step.scratch <= tensor.budget(rank):
            return [project_block(block, keep, channels[0], compiled)]
    return tensor.run(projection_job(tensor, keep, channels))


def projection_job(tensor: Tensor, keep: Modes, channels: Sequence[Rows]) -> Job:
    """The job that computes `project_tensor` block by block."""
    rank = len(channels[0][0])
    max_rank = max(len(factors[0]) for factors in channels)
    compiled = tensor.plans_compiled(rank)
    compute = partial(_project_channels, keep, channels, compiled)
    scratch = partial(_project_scratch, keep, max_rank, compiled)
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
    """The MTTKRP of every mode, R × I, and with `squares` the data's sum of squares."""
    rank = len(factors[0])
    is_small = tensor.only_block is not None
    block = tensor.only_block or tensor.whole_block()
    if block is None:
        around = tensor.in_memory and tensor.plans_compiled(rank)
        split = choose_split(tensor.stored_shape, rank, as_task=False, around=around)
    else:
        as_task = takes_all_modes(block.policy, block.values, rank)
        around = not is_small and tensor.plans_compiled(rank)
        split = choose_split(block.values.shape, rank, as_task, around)
        # A compiled task always fits the budget, since it keeps the projections of parts only.
        if is_small or split.parts:
            return all_modes(block, factors, split, squares)
        if _all_modes_scratch(split, rank, _sizes(block)) <= tensor.budget(rank):
            return all_modes(block, factors, split, squares)
    # The tiles of an array in memory are cut to suit its split. A block from a file or from Dask
    # comes in any shape, and chooses its own.
    shared_split = split if tensor.in_memory else None
    compute = partial(_products_block, factors, shared_split, squares)
    scratch = partial(_all_modes_scratch, shared_split, rank)
    side = left_modes(tensor) if split.is_around else tensor.layout[: split.axis]
    return _unpack(tensor.run(Job(compute, side, scratch, rank, threaded=True)))


def _sizes(block: Block) -> dict[int, int]:
    return dict(zip(block.modes, block.values.shape, strict=True))


def _all_modes_scratch(split: Split | None, rank: int, sizes: Mapping[int, int]) -> int:
    """The entries of the temporaries that `all_modes` makes for a block of these sizes."""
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
    """A block's MTTKRP for each mode, and then its sum of squares.

    `split` is that of the whole tensor, or None to leave the choice to each block.
    """
    if split is None or not split.is_around:
        rank = len(factors[0])
        as_task = takes_all_modes(block.policy, block.values, rank)
        axis = None if split is None else split.axis
        split = choose_split(block.values.shape, rank, as_task, False, block.stride_breaks(), axis)
    products, total = all_modes(block, factors, split, squares)
    return [*(Projection(x, (mode,)) for mode, x in enumerate(products)), scalars(total)]


def residual_products(tensor: Tensor, model: Rows, factors: Rows) -> tuple[list[Array], float]:
    """The MTTKRPs and the sum of squares of the residual Ŷ − Y, which is zero in the holes."""
    return _run_on_model(tensor, partial(_residual_products_block, model, factors))


def _residual_products_block(model: Rows, factors: Rows, block: Block) -> list[Projection]:
    return _products_block(factors, None, True, block.residual(model))


def model_products(tensor: Tensor, model: Rows, factors: Rows) -> tuple[list[Array], float]:
    """The MTTKRPs and the sum of squares of a model's tensor, with zeros in the data's holes."""
    return _run_on_model(tensor, partial(_model_products_block, model, factors))


def _model_products_block(model: Rows, factors: Rows, block: Block) -> list[Projection]:
    return _products_block(factors, None, True, block.model(model))


def squared_residual(tensor: Tensor, model: Rows) -> float:
    """Σ|Ŷ − Y|² over the observed entries, summed entry by entry, so without cancellation."""
    _, total = _run_on_model(tensor, partial(_squared_residual_block, model))
    return total


def _squared_residual_block(model: Rows, block: Block) -> list[Projection]:
    return [scalars(block.residual(model).squared_norm())]


def slice_residuals(tensor: Tensor, model: Rows, mode: int) -> Array:
    """`squared_residual` for each slice along a mode."""
    compute = partial(_slice_residuals_block, model, mode)
    (by_slice,), _ = _run_on_model(tensor, compute)
    return by_slice[0]


def _slice_residuals_block(model: Rows, mode: int, block: Block) -> list[Projection]:
    by_slice = block.residual(model).slice_squares(mode)
    return [Projection(by_slice[None], (mode,)), scalars(0.0)]


def _run_on_model(tensor: Tensor, compute: Compute) -> tuple[list[Array], float]:
    """Run a job that builds a model's values, a temporary as large as its block."""
    return _unpack(tensor.run(Job(compute, left_modes(tensor), block_sized)))


def _unpack(results: list[Projection]) -> tuple[list[Array], float]:
    """The arrays and the one final number that the jobs of this module give."""
    *arrays, total = results
    return [result.values for result in arrays], float(total.values[0])
