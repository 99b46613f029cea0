"""Joining the labels that several axes have for one mode."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inputs.coordinates import are_same, as_categories, find, is_categorical, objects
from .._utils.types import Array
from .._utils.validate import format_first


class Axis(NamedTuple):
    # How messages refer to it.
    description: str
    length: int
    coordinates: Array | None


class JoinedMode(NamedTuple):
    length: int
    coordinates: Array | None
    # For each axis, the index that each of its slices has in the mode. None stands for all indices
    # in their order.
    places: list[Array | None]


def join(name: str, axes: Sequence[Axis]) -> JoinedMode:
    """The mode that has every label of these axes.

    The labels come in the order in which they first appear, or rising if they are numbers or times
    that rise along every axis. An axis without labels is matched by position.
    """
    labelled = [axis for axis in axes if axis.coordinates is not None]
    lists = [axis.coordinates for axis in axes if axis.coordinates is not None]
    if all(are_same(own, lists[0]) for own in lists[1:]):
        _check_lengths(name, axes, axes[0])
        return JoinedMode(axes[0].length, lists[0] if lists else None, [None] * len(axes))

    for axis, own in zip(labelled, lists, strict=True):
        _check_distinct(name, axis, own)
    union = _union(lists)
    _check_overlap(name, labelled, lists, union)
    if len(labelled) < len(axes):
        blank = next(axis for axis in axes if axis.coordinates is None)
        raise ValueError(
            f"{blank.description} has no labels, while those of {name!r} differ between the other "
            "blocks, so it cannot be matched with them: give it labels"
        )
    places = [find(own, union) for own in lists]
    in_order = np.arange(len(union))
    return JoinedMode(
        len(union), union, [None if np.array_equal(x, in_order) else x for x in places]
    )


def _check_lengths(name: str, axes: Sequence[Axis], first: Axis) -> None:
    for axis in axes:
        if axis.length != first.length:
            raise ValueError(
                f"mode {name!r} has two lengths: {first.length} in {first.description}, and "
                f"{axis.length} in {axis.description}. Give different modes different names. For "
                "one mode, give both axes labels, or fill the slices that are lacking with NaN"
            )


def _check_distinct(name: str, axis: Axis, labels: Array) -> None:
    repeats = labels[find(labels, labels) != np.arange(len(labels))]
    if len(repeats):
        raise ValueError(
            f"the labels of {name!r} differ between the blocks, so they must be distinct, but "
            f"{axis.description} repeats {format_first(repeats, 3)}"
        )


def _union(lists: Sequence[Array]) -> Array:
    union = lists[0]
    for labels in lists[1:]:
        added = labels[find(labels, union) < 0]
        if len(added):
            union = _concatenated(union, added)
    kinds = {labels.dtype.kind for labels in lists}
    has_order = kinds <= set("iuf") or kinds in ({"M"}, {"m"})
    if has_order and all((labels[1:] > labels[:-1]).all() for labels in lists):
        union = np.sort(union)
    return as_categories(union) if is_categorical(lists[0]) else union


def _concatenated(first: Array, second: Array) -> Array:
    kinds = {first.dtype.kind, second.dtype.kind}
    if len(kinds) == 1 or kinds <= set("iuf"):
        return np.concatenate([first, second])
    return objects([*first.tolist(), *second.tolist()])


def _check_overlap(name: str, axes: Sequence[Axis], lists: Sequence[Array], union: Array) -> None:
    """Labels in common must link every axis to the first, if only through others."""
    places = [find(labels, union) for labels in lists]
    reached = np.zeros(len(union), bool)
    reached[places[0]] = True
    for own in places * len(places):
        reached[own] |= reached[own].any()
    for axis, labels, own in zip(axes, lists, places, strict=True):
        if not reached[own].any():
            raise ValueError(
                f"the labels of {name!r} have nothing in common: {axes[0].description} has "
                f"{format_first(list(lists[0]), 3)}, and {axis.description} has "
                f"{format_first(list(labels), 3)}. Spell them alike, or give different modes "
                "different names"
            )
