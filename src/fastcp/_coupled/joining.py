"""Joins the labels of the axes that share a mode, as an outer join of tables does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inputs.coordinates import are_same, as_categories, find, is_categorical, objects
from .._utils.types import Array
from .._utils.validate import format_first


class Axis(NamedTuple):
    """One axis of one block, with its labels if it has any."""

    # How messages refer to the axis.
    description: str
    length: int
    coordinates: Array | None


class JoinedMode(NamedTuple):
    """A mode's length and labels, and where the slices of each of its axes belong in it."""

    length: int
    coordinates: Array | None
    # For each axis, the index that each of its slices has in the mode. None stands for all indices
    # in their order.
    index_maps: list[Array | None]


def join(name: str, axes: Sequence[Axis]) -> JoinedMode:
    """Return the mode that has every label of these axes.

    The labels come in the order in which they first appear, or rising if they are numbers or times
    that rise along every axis. An axis without labels is matched by position, which is
    possible only if the others all have the same labels.
    """
    labelled = [axis for axis in axes if axis.coordinates is not None]
    label_lists = [axis.coordinates for axis in axes if axis.coordinates is not None]
    if all(are_same(labels, label_lists[0]) for labels in label_lists[1:]):
        _check_lengths(name, axes, axes[0])
        coordinates = label_lists[0] if label_lists else None
        return JoinedMode(axes[0].length, coordinates, [None] * len(axes))

    for axis, labels in zip(labelled, label_lists, strict=True):
        _check_distinct(name, axis, labels)
    union = _union(label_lists)
    _check_overlap(name, labelled, label_lists, union)
    if len(labelled) < len(axes):
        unlabelled = next(axis for axis in axes if axis.coordinates is None)
        raise ValueError(
            f"{unlabelled.description} has no labels, while those of {name!r} differ between the "
            "other blocks, so it cannot be matched with them: give it labels"
        )
    identity = np.arange(len(union))
    index_maps: list[Array | None] = []
    for labels in label_lists:
        index_map = find(labels, union)
        index_maps.append(None if np.array_equal(index_map, identity) else index_map)
    return JoinedMode(len(union), union, index_maps)


def _check_lengths(name: str, axes: Sequence[Axis], first: Axis) -> None:
    for axis in axes:
        if axis.length != first.length:
            raise ValueError(
                f"mode {name!r} has two lengths: {first.length} in {first.description}, and "
                f"{axis.length} in {axis.description}. Give different modes different names. For "
                "one mode, give both axes labels, or fill the slices that are lacking with NaN"
            )


def _check_distinct(name: str, axis: Axis, labels: Array) -> None:
    """Raise if an axis has a label twice, since its slices could then not be matched."""
    is_repeat = find(labels, labels) != np.arange(len(labels))
    repeats = labels[is_repeat]
    if len(repeats):
        raise ValueError(
            f"the labels of {name!r} differ between the blocks, so they must be distinct, but "
            f"{axis.description} repeats {format_first(repeats, 3)}"
        )


def _union(label_lists: Sequence[Array]) -> Array:
    """Return every label once, in the order that `join` describes."""
    union = label_lists[0]
    for labels in label_lists[1:]:
        added = labels[find(labels, union) < 0]
        if len(added):
            union = _concatenated(union, added)
    kinds = {labels.dtype.kind for labels in label_lists}
    are_numbers = kinds <= set("iuf")
    are_times = kinds in ({"M"}, {"m"})
    if (are_numbers or are_times) and all(_is_rising(labels) for labels in label_lists):
        union = np.sort(union)
    return as_categories(union) if is_categorical(label_lists[0]) else union


def _is_rising(labels: Array) -> bool:
    return bool((labels[1:] > labels[:-1]).all())


def _concatenated(first: Array, second: Array) -> Array:
    """Concatenate labels. Mixed kinds become objects, so that NumPy turns no number into text."""
    kinds = {first.dtype.kind, second.dtype.kind}
    if len(kinds) == 1 or kinds <= set("iuf"):
        return np.concatenate([first, second])
    return objects([*first.tolist(), *second.tolist()])


def _check_overlap(
    name: str, axes: Sequence[Axis], label_lists: Sequence[Array], union: Array
) -> None:
    """Raise unless common labels link every axis to the first, directly or through others."""
    index_maps = [find(labels, union) for labels in label_lists]
    reached = np.zeros(len(union), bool)
    reached[index_maps[0]] = True
    for _ in axes:
        for index_map in index_maps:
            if reached[index_map].any():
                reached[index_map] = True
    for axis, labels, index_map in zip(axes, label_lists, index_maps, strict=True):
        if not reached[index_map].any():
            raise ValueError(
                f"the labels of {name!r} have nothing in common: {axes[0].description} has "
                f"{format_first(list(label_lists[0]), 3)}, and {axis.description} has "
                f"{format_first(list(labels), 3)}. Spell them alike, or give different modes "
                "different names"
            )
