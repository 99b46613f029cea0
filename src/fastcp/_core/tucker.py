"""Tucker cores: the tensor projected onto a subspace in each mode.

A basis is a matrix of orthonormal rows, width × I.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from .._storage.block import Block, Job, Projection, block_sized
from .._storage.tensor import Tensor
from .._utils.types import Array, Bases, Modes, Rows

# The bases by mode, for the modes that have one.
_ByMode = Mapping[int, Array]


def core(tensor: Tensor, bases: Bases, model: Rows | None = None) -> Array:
    """The tensor times the conjugate of its basis in each mode. A mode with None is kept whole.

    With a `model`, this is the core of the residual Ŷ − Y, which is zero in the holes.
    """
    matrices = {mode: basis for mode, basis in enumerate(bases) if basis is not None}
    kept = [mode for mode, basis in enumerate(bases) if basis is None]
    (result,) = _run(tensor, partial(_core_block, model), matrices, whole_copy=model is not None)
    # The result has the projected modes flattened into its first axis, and then the kept modes.
    widths = [len(basis) for basis in matrices.values()]
    result = result.reshape(*widths, *result.shape[1:])
    return result.transpose(np.argsort([*matrices, *kept]))


def cores_but_one(tensor: Tensor, bases: Rows) -> list[Array]:
    """For each mode, the unfolding of the tensor projected in all others: (Π widths) × I."""
    return _run(tensor, _cores_but_one_block, dict(enumerate(bases)))


def _run(
    tensor: Tensor,
    compute: Callable[[_ByMode, Block], list[Projection]],
    bases: _ByMode,
    whole_copy: bool = False,
) -> list[Array]:
    """Run `compute` with the conjugated bases. With `whole_copy` it makes a copy of each block."""
    bases = {mode: np.asarray(basis.conj(), tensor.dtype) for mode, basis in bases.items()}
    widths = [len(bases[mode]) if mode in bases else n for mode, n in enumerate(tensor.shape)]
    scratch = block_sized if whole_copy else partial(_scratch, widths)
    # With no side to favour, blocks are contiguous, so any mode can be contracted in place.
    job = Job(partial(compute, bases), (), scratch, needs_large_blocks=True)
    return [result.values for result in tensor.run(job)]


def _scratch(widths: list[int], sizes: Mapping[int, int]) -> int:
    """The entries of the two largest intermediates for a block of these sizes.

    Those arise when the mode that shrinks most is left out, so that the second and the third are
    projected first.
    """
    ratios = sorted(min(1.0, widths[mode] / size) for mode, size in sizes.items())
    second = ratios[1]
    third = ratios[min(2, len(ratios) - 1)]
    return int(math.prod(sizes.values()) * second * (1 + third))


def _by_shrinkage(block: Block, modes: Modes, bases: _ByMode) -> Modes:
    """The modes, sorted so that those whose projection shrinks the block most come first."""
    sizes = dict(zip(block.modes, block.values.shape, strict=True))
    return tuple(sorted(modes, key=lambda mode: len(bases[mode]) / sizes[mode]))


def _project_modes(block: Block, modes: Modes, bases: _ByMode) -> Block:
    """Multiply the block by the bases of `modes` in turn. Each new axis comes to the front."""
    for mode in modes:
        axis = block.modes.index(mode)
        shape = block.values.shape
        cube = (math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))
        values = block.contract_middle(cube, bases[mode][:, block.ranges[mode]])
        block = block._replace(
            values=values.reshape(-1, *shape[:axis], *shape[axis + 1 :]),
            modes=(mode, *block.modes[:axis], *block.modes[axis + 1 :]),
        )
    return block


def _core_block(model: Rows | None, bases: _ByMode, block: Block) -> list[Projection]:
    """A block's term of the core, with the projected modes flattened into the first axis."""
    if model is not None:
        block = block.residual(model)
    kept = tuple(sorted(set(block.modes) - set(bases)))
    modes = tuple(mode for mode in block.modes if mode in bases)
    block = _project_modes(block, _by_shrinkage(block, modes, bases), bases)
    axes = [block.modes.index(mode) for mode in (*sorted(bases), *kept)]
    values = block.values.transpose(axes)
    return [Projection(values.reshape(-1, *values.shape[len(bases) :]), kept)]


def _cores_but_one_block(bases: _ByMode, block: Block) -> list[Projection]:
    """A block's terms of `cores_but_one`. Partial products are reused, as in Algorithm 2."""
    order = _by_shrinkage(block, block.modes, bases)
    results = []
    for position, mode in enumerate(order):
        # `block` is already projected in the modes before this one.
        projected = _project_modes(block, order[position + 1 :], bases)
        other_modes = sorted(set(order) - {mode})
        axes = [projected.modes.index(other) for other in (*other_modes, mode)]
        values = projected.values.transpose(axes)
        results.append(Projection(values.reshape(-1, values.shape[-1]), (mode,)))
        if mode != order[-1]:
            block = _project_modes(block, (mode,), bases)
    return sorted(results, key=lambda result: result.modes)
