"""Projections of the tensor onto a subspace in each mode. Bases are orthonormal rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from .._storage.block import Block, Job, Projection, block_sized
from .._storage.tensor import Tensor
from .._utils.types import Array, Modes, Rows


def core(tensor: Tensor, bases: Rows, model: Rows | None = None) -> Array:
    """The tensor, or a model's residual, times the conjugate of a matrix in every mode."""
    (result,) = _run(tensor, partial(_core_block, model), bases, whole_copy=model is not None)
    return result.reshape([len(basis) for basis in bases])


def cores_but_one(tensor: Tensor, bases: Rows) -> list[Array]:
    """For each mode, the unfolding of the tensor projected in all others: (Π widths) × I."""
    return _run(tensor, _cores_but_one_block, bases)


def _run(
    tensor: Tensor,
    compute: Callable[[Rows, Block], list[Projection]],
    bases: Rows,
    whole_copy: bool = False,
) -> list[Array]:
    bases = [np.asarray(basis.conj(), tensor.dtype) for basis in bases]
    scratch = block_sized if whole_copy else partial(_scratch, [len(basis) for basis in bases])
    # With no side to favour, blocks are contiguous, so any mode can be contracted in place.
    return [
        result.values
        for result in tensor.run(Job(partial(compute, bases), (), scratch, roomy=True))
    ]


def _scratch(widths: list[int], sizes: Mapping[int, int]) -> int:
    """The two largest intermediates, those that follow from the second best first product."""
    shares = sorted(min(1.0, widths[mode] / size) for mode, size in sizes.items())
    return int(math.prod(sizes.values()) * shares[1] * (1 + shares[min(2, len(shares) - 1)]))


def _by_shrinkage(block: Block, modes: Modes, bases: Rows) -> Modes:
    """The modes, those whose projection shrinks the block most coming first."""
    sizes = dict(zip(block.modes, block.values.shape, strict=True))
    return tuple(sorted(modes, key=lambda mode: len(bases[mode]) / sizes[mode]))


def _multiply(block: Block, modes: Modes, bases: Rows) -> Block:
    """Project the modes in turn. Each new axis comes to the front."""
    for mode in modes:
        axis, shape = block.modes.index(mode), block.values.shape
        cube = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
        values = block.contract_middle(cube, *block.cut(bases, (mode,)))
        block = block._replace(
            values=values.reshape(-1, *shape[:axis], *shape[axis + 1 :]),
            modes=(mode, *block.modes[:axis], *block.modes[axis + 1 :]),
        )
    return block


def _core_block(model: Rows | None, bases: Rows, block: Block) -> list[Projection]:
    block = block if model is None else block.residual(model)
    block = _multiply(block, _by_shrinkage(block, block.modes, bases), bases)
    return [Projection(block.values.transpose(np.argsort(block.modes)).reshape(-1), ())]


def _cores_but_one_block(bases: Rows, block: Block) -> list[Projection]:
    """Each mode's result shares the products of the modes before it, as in Algorithm 2."""
    order, results = _by_shrinkage(block, block.modes, bases), []
    for place, mode in enumerate(order):
        rest = _multiply(block, order[place + 1 :], bases)
        axes = [rest.modes.index(other) for other in (*sorted(set(order) - {mode}), mode)]
        values = rest.values.transpose(axes)
        results.append(Projection(values.reshape(-1, values.shape[-1]), (mode,)))
        if mode != order[-1]:
            block = _multiply(block, (mode,), bases)
    return sorted(results, key=lambda result: result.modes)
