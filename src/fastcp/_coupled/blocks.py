"""Checks the blocks of a call, assigns their axes to modes, and joins each mode's labels.

No entry of the data is read here.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inputs.adapt import LISTS, adapt
from .._inputs.foreign_sparse import refuse_other_fill
from .._inputs.labels import Labels, Operand, default_name, has_default_names
from .._inputs.views import take
from .._utils.printing import in_words
from .._utils.types import Array, Modes, Shape
from .._utils.validate import check_shape, describe
from .joining import Axis, join

# A block's position in a list, or its key in a dict.
Key = int | str


class Block(NamedTuple):
    """One of the user's matrices or tensors."""

    key: Key
    values: Any
    # For each axis, the number of its mode.
    modes: Modes
    # For each axis, the index that each of its slices has in the mode, or None for all in order.
    index_maps: tuple[Array | None, ...]


class Blocks(NamedTuple):
    """All blocks of a call, as `parts`, with the joined `labels` and the length of every mode.

    `is_dict` tells whether the user gave them as a dict, so that results can take the same form.
    """

    parts: list[Block]
    labels: Labels
    shape: Shape
    is_dict: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.labels.names))

    def taken(self, mode: int, indices: Array) -> Blocks:
        """Return the blocks with only these indices of one mode, such as half of the samples."""
        new_indices = np.full(self.shape[mode], -1)
        new_indices[indices] = np.arange(len(indices))
        parts = [self._subset_of(block, mode, new_indices) for block in self.parts]
        shape = (*self.shape[:mode], len(indices), *self.shape[mode + 1 :])
        return Blocks(parts, self.labels.taken(mode, indices), shape, self.is_dict)

    def _subset_of(self, block: Block, mode: int, new_indices: Array) -> Block:
        """Cut one block. `new_indices` renumbers the mode, with -1 for an index that is dropped."""
        values = block.values
        index_maps = list(block.index_maps)
        for axis, axis_mode in enumerate(block.modes):
            if axis_mode != mode:
                continue
            old_map = index_maps[axis]
            renumbered = new_indices if old_map is None else new_indices[old_map]
            kept = np.flatnonzero(renumbered >= 0)
            if not len(kept):
                raise ValueError(
                    f"{block_name(block.key)} has too few labels of {self.names[mode]!r} to be "
                    "divided: one of the parts would have none"
                )
            values = take(values, axis, kept)
            new_map = renumbered[kept]
            is_identity = np.array_equal(new_map, np.arange(new_indices.max() + 1))
            index_maps[axis] = None if is_identity else new_map
        return block._replace(values=values, index_maps=tuple(index_maps))


def block_name(key: Key, argument: str = "blocks") -> str:
    """Return how messages refer to a block, such as "blocks[0]"."""
    return f"{argument}[{key!r}]"


def check_blocks(blocks: Any, modes: Any) -> Blocks:
    """Check the arguments `blocks` and `modes` of `cp_coupled`, and join each mode's labels."""
    if isinstance(blocks, Blocks):
        return blocks
    given = by_key("blocks", blocks)
    keys = list(given)
    operands = [_adapt_block(block_name(key), value) for key, value in given.items()]
    given_names = [None] * len(keys) if modes is None else for_each_block("modes", modes, keys)
    names_by_block = []
    for key, operand, names in zip(keys, operands, given_names, strict=True):
        names_by_block.append(_axis_names(key, operand, names, is_alone=len(keys) == 1))
    _check_connected(keys, names_by_block)

    axes_by_name: dict[str, list[Axis]] = {}
    for key, operand, names in zip(keys, operands, names_by_block, strict=True):
        for axis, name in enumerate(names):
            axes_by_name.setdefault(name, []).append(axis_of(block_name(key), operand, axis))
    joined = {name: join(name, axes) for name, axes in axes_by_name.items()}
    mode_names = tuple(joined)

    # Each mode's index maps are handed out in the order in which its axes were collected.
    remaining_maps = {name: iter(mode.index_maps) for name, mode in joined.items()}
    parts = []
    for key, operand, names in zip(keys, operands, names_by_block, strict=True):
        block_modes = tuple(mode_names.index(name) for name in names)
        index_maps = tuple(next(remaining_maps[name]) for name in names)
        parts.append(Block(key, operand.values, block_modes, index_maps))
    labels = Labels(mode_names, tuple(mode.coordinates for mode in joined.values()))
    shape = tuple(mode.length for mode in joined.values())
    return Blocks(parts, labels, shape, isinstance(blocks, Mapping))


def by_key(argument: str, blocks: Any) -> dict[Key, Any]:
    """Return a list or a dict of blocks as a dict. The keys of a list are its positions."""
    if not isinstance(blocks, Mapping | LISTS):
        raise TypeError(
            f"{argument} must be a list or a dict of matrices and tensors, got "
            f"{describe(blocks)}: pass a single block as [Y]"
        )
    given = dict(blocks) if isinstance(blocks, Mapping) else dict(enumerate(blocks))
    if not given:
        raise ValueError(f"{argument} must hold at least one matrix or tensor, but is empty")
    for key in given:
        if not isinstance(key, str | int):
            raise TypeError(f"the keys of {argument} must be text or integers, got {describe(key)}")
    return given


def _adapt_block(name: str, value: Any) -> Operand:
    """Return the plain values and the labels of one block, after checking its shape."""
    operand = adapt(name, value)
    check_shape(name, refuse_other_fill(name, operand.values).shape)
    return operand


def axis_of(owner: str, operand: Operand, axis: int) -> Axis:
    """Describe one axis of the array called `owner`. A default index of pandas is ignored."""
    labels = operand.labels
    coordinates = None if labels.is_numbered(axis) else labels.coordinates[axis]
    return Axis(f"axis {axis} of {owner}", operand.shape[axis], coordinates)


def for_each_block(option: str, value: Any, keys: Sequence[Key]) -> list[Any]:
    """Return an option's item for each block, from a list in order or a dict by key."""
    if isinstance(value, Mapping):
        if set(value) != set(keys):
            raise ValueError(f"{option} must have the keys {list(keys)}, got {list(value)}")
        return [value[key] for key in keys]
    if isinstance(value, str) or not np.iterable(value):
        raise TypeError(
            f"{option} must be a list or a dict with an item for each block, got {describe(value)}"
        )
    items = list(value)
    if len(items) != len(keys):
        raise ValueError(
            f"{option} must have an item for each of the {len(keys)} blocks, got {len(items)}"
        )
    return items


def _axis_names(key: Key, operand: Operand, given: Any, is_alone: bool) -> tuple[str, ...]:
    """Return the name of each axis of a block: as `given` in `modes`, or else from its labels.

    An axis without a name gets one that no other block has. `is_alone` says that there is no other.
    """
    order = len(operand.shape)
    label_names = (None,) * order if has_default_names(operand.labels) else operand.labels.names
    if given is None:
        if not (is_alone or any(label_names)):
            raise ValueError(
                f"{block_name(key)} has no names for its modes, so it shares none: name the modes "
                "of all blocks, as in modes=['ijk', 'il']"
            )
        prefix = "" if is_alone else f"{key}_"
        return tuple(name or prefix + default_name(axis) for axis, name in enumerate(label_names))

    names = tuple(given) if isinstance(given, str | LISTS) else ()
    if len(names) != order or not all(isinstance(name, str) and name for name in names):
        raise ValueError(
            f"modes must give {order} names for {block_name(key)}, as {order} letters or a tuple "
            f"of names, got {describe(given)}"
        )
    # If the given names are just the block's distinct labelled ones, their order is ignored.
    if set(label_names) == set(names) and len(set(label_names)) == order:
        return tuple(map(str, label_names))
    return names


def _check_connected(keys: list[Key], names_by_block: list[tuple[str, ...]]) -> None:
    """Raise unless shared modes link every block to the first, directly or through others."""
    reached = set(names_by_block[0])
    for _ in keys:
        for names in names_by_block:
            if reached.intersection(names):
                reached.update(names)
    for key, names in zip(keys, names_by_block, strict=True):
        if not reached.intersection(names):
            raise ValueError(
                f"{block_name(key)} shares no mode with {block_name(keys[0])}, not even through "
                f"other blocks: its modes are {in_words(list(map(repr, names)))}, and theirs are "
                f"{in_words(sorted(map(repr, reached)))}. Give the shared mode one name, or fit "
                "the blocks separately"
            )
