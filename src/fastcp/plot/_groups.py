"""The scores of the samples, by group."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._inputs.adapt import labels_of_dims_and_coords, labels_of_table
from .._inputs.align import Target, align
from .._inputs.coordinates import as_coordinates
from .._inputs.export import label_text
from .._inputs.groups import group_numbers
from .._inputs.labels import Labels, Operand
from .._model.model import CPModel
from .._utils.types import Array
from ._axis import ModeAxis
from ._style import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of a column's width over which its samples are spread.
_JITTER = 0.7
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Groups(NamedTuple):
    """The mode of the samples, the number of each sample's group, and the axis of the groups."""

    mode: int
    numbers: Array
    axis: ModeAxis


def check_groups(groups: Any, model: CPModel, modes: tuple[int, ...]) -> Groups:
    """The user's `groups`, sorted by label. The samples lie along one of the candidate `modes`."""
    values = as_coordinates(groups)
    labels_of_groups = Labels.blank(1)
    if values.ndim == 1:
        labels_of_groups = labels_of_dims_and_coords(groups, 1).filled_from(
            labels_of_table(groups, 1)
        )
    mode = _mode_of_samples(model, modes, labels_of_groups.names[0], values.size)
    labels = model._labels.of_axes([mode])
    numbers = group_numbers(groups, labels, model.shape[mode])

    values = align(
        Operand(values, labels_of_groups), Target(labels, [len(numbers)]), "those of groups"
    ).values
    _, first_members = np.unique(numbers, return_index=True)
    # Labels of mixed types have no order, and then stay in that of their first samples.
    with suppress(TypeError):
        order = np.argsort(values[first_members], kind="stable")
        first_members = first_members[order]
        numbers = np.argsort(order)[numbers]
    names = [label_text(Labels((None,), (values,)), 0, first) for first in first_members]
    axis = ModeAxis(Labels(("Group",), (np.array(names),)), 0, len(names))
    return Groups(mode, numbers, axis)


def _mode_of_samples(model: CPModel, modes: tuple[int, ...], name: str | None, size: int) -> int:
    """The mode that the groups' index names, or else the first that has their length."""
    named = [mode for mode in modes if name is not None and model._labels.names[mode] == name]
    of_size = [mode for mode in modes if model.shape[mode] == size]
    return [*named, *of_size, *modes][0]


def draw_groups(
    axes: Axes, groups: Groups, scores: Array, component: int, offset: float, width: float
) -> None:
    """Draw one component's scores as a column of points for each group, with a bar at the median.

    The columns have this `width`, and stand this far beside the places of their groups.
    """
    if np.iscomplexobj(scores):
        scores = np.abs(scores)
    places = groups.numbers + offset
    medians = []
    for group in groups.axis.positions:
        members = np.flatnonzero(groups.numbers == group)
        # Multiples of the golden ratio spread any number of points evenly, and alike on each call.
        spread = (np.arange(len(members)) * _GOLDEN_RATIO + 0.5) % 1 - 0.5
        places[members] += _JITTER * width * spread
        medians.append(np.median(scores[members]))
    point_style = style(component, marked=True)
    point_style.update(linestyle="none", markeredgewidth=0)
    point_style["markersize"] = 4 if len(scores) <= 60 else 2.8
    axes.plot(places, scores, alpha=0.7, **point_style)
    centres = groups.axis.positions + offset
    axes.hlines(medians, centres - 0.45 * width, centres + 0.45 * width, "0.1", linewidth=1.3)
    axes.set_xlim(-0.5, len(centres) - 0.5)
