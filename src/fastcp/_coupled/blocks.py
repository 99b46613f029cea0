"""The blocks of a call, with the names of their modes and their labels joined. No entry is read."""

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

# A block's place in a list, or its key in a dict.
Key = int | str


class Block(NamedTuple):
    key: Key
    values: Any
    # For each axis: the number of its name, and the index that each slice has in that name's
    # factor. None stands for all indices in their order.
    modes: Modes
    places: tuple[Array | None, ...]


class Blocks(NamedTuple):
    """The `labels` and the `shape` have one mode for each name."""

    parts: list[Block]
    labels: Labels
    shape: Shape
    is_dict: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, self.labels.names))

    def taken(self, mode: int, indices: Array) -> Blocks:
        """The blocks with only some indices of one name."""
        new_places = np.full(self.shape[mode], -1)
        new_places[indices] = np.arange(len(indices))
        parts = [self._part_taken(part, mode, new_places) for part in self.parts]
        shape = (*self.shape[:mode], len(indices), *self.shape[mode + 1 :])
        return Blocks(parts, self.labels.taken(mode, indices), shape, self.is_dict)

    def _part_taken(self, part: Block, mode: int, new_places: Array) -> Block:
        values = part.values
        places = list(part.places)
        for axis in np.flatnonzero(np.equal(part.modes, mode)).tolist():
            own = new_places if places[axis] is None else new_places[places[axis]]
            kept = np.flatnonzero(own >= 0)
            if not len(kept):
                raise ValueError(
                    f"{block_name(part.key)} has too few labels of {self.names[mode]!r} to be "
                    "divided: one of the parts would have none"
                )
            values = take(values, axis, kept)
            is_whole = np.array_equal(own[kept], np.arange(new_places.max() + 1))
            places[axis] = None if is_whole else own[kept]
        return part._replace(values=values, places=tuple(places))


def block_name(key: Key, argument: str = "blocks") -> str:
    return f"{argument}[{key!r}]"


def check_blocks(blocks: Any, modes: Any) -> Blocks:
    """Adapt the blocks, name their modes, and join the labels of each name."""
    if isinstance(blocks, Blocks):
        return blocks
    given = by_key("blocks", blocks)
    keys = list(given)
    operands = [adapt_block(block_name(key), value) for key, value in given.items()]
    named = [None] * len(keys) if modes is None else for_each_block("modes", modes, keys)
    block_names = [
        _names_of(key, operand, own, is_alone=len(keys) == 1)
        for key, operand, own in zip(keys, operands, named, strict=True)
    ]
    _check_connected(keys, block_names)

    names = list(dict.fromkeys(name for own in block_names for name in own))
    axes: dict[str, list[Axis]] = {name: [] for name in names}
    for key, operand, own in zip(keys, operands, block_names, strict=True):
        for axis, name in enumerate(own):
            axes[name].append(axis_of(block_name(key), operand, axis))
    joined = {name: join(name, own) for name, own in axes.items()}

    places = {name: iter(mode.places) for name, mode in joined.items()}
    parts = [
        Block(
            key, operand.values, tuple(map(names.index, own)), tuple(next(places[x]) for x in own)
        )
        for key, operand, own in zip(keys, operands, block_names, strict=True)
    ]
    labels = Labels(tuple(names), tuple(mode.coordinates for mode in joined.values()))
    shape = tuple(mode.length for mode in joined.values())
    return Blocks(parts, labels, shape, isinstance(blocks, Mapping))


def by_key(argument: str, blocks: Any) -> dict[Key, Any]:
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


def adapt_block(name: str, value: Any) -> Operand:
    operand = adapt(name, value)
    check_shape(name, refuse_other_fill(name, operand.values).shape)
    return operand


def axis_of(owner: str, operand: Operand, axis: int) -> Axis:
    """The numbers of the rows of a table without an index are no labels."""
    labels = operand.labels
    coordinates = None if labels.is_numbered(axis) else labels.coordinates[axis]
    return Axis(f"axis {axis} of {owner}", operand.shape[axis], coordinates)


def for_each_block(option: str, value: Any, keys: Sequence[Key]) -> list[Any]:
    """The items of an option that is a list in the order of the blocks, or a dict by their keys."""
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


def _names_of(key: Key, operand: Operand, given: Any, is_alone: bool) -> tuple[str, ...]:
    """The name of each axis: as `given`, or else from the block's labels."""
    order = len(operand.shape)
    own = (None,) * order if has_default_names(operand.labels) else operand.labels.names
    if given is None:
        if not (is_alone or any(own)):
            raise ValueError(
                f"{block_name(key)} has no names for its modes, so it shares none: name the modes "
                "of all blocks, as in modes=['ijk', 'il']"
            )
        prefix = "" if is_alone else f"{key}_"
        return tuple(name or prefix + default_name(axis) for axis, name in enumerate(own))

    names = tuple(given) if isinstance(given, str | LISTS) else ()
    if len(names) != order or not all(isinstance(name, str) and name for name in names):
        raise ValueError(
            f"modes must give {order} names for {block_name(key)}, as {order} letters or a tuple "
            f"of names, got {describe(given)}"
        )
    # An axis keeps its own name, in whatever order the names are listed.
    return tuple(map(str, own)) if set(own) == set(names) and len(set(own)) == order else names


def _check_connected(keys: list[Key], block_names: list[tuple[str, ...]]) -> None:
    reached = set(block_names[0])
    for _ in keys:
        reached.update(*(own for own in block_names if reached.intersection(own)))
    for key, own in zip(keys, block_names, strict=True):
        if not reached.intersection(own):
            raise ValueError(
                f"{block_name(key)} shares no mode with {block_name(keys[0])}, not even through "
                f"other blocks: its modes are {in_words(list(map(repr, own)))}, and theirs are "
                f"{in_words(sorted(map(repr, reached)))}. Give the shared mode one name, or fit "
                "the blocks separately"
            )
