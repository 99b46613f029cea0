"""The `groups` argument: a label for each slice of a mode, equal for slices of one group."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.types import Array
from .._utils.validate import describe
from .adapt import labels_of_dims_and_coords, labels_of_table
from .align import Target, align
from .coordinates import as_coordinates, find
from .labels import Labels, Operand


def group_numbers(groups: Any, labels: Labels, size: int) -> Array:
    """For each of `size` slices, the number of its group, from 0.

    `labels` are those of the slices' mode alone, and a labelled `groups` is aligned to them.
    """
    values = as_coordinates(groups)
    if values.ndim != 1:
        raise ValueError(
            f"groups must be a list, a vector or a Series, got {describe(groups)}: make a Series "
            "of a dict, and give a label of several parts as a tuple"
        )
    if len(values) != size:
        raise ValueError(
            f"groups must have a label for each of the {size} samples, got {describe(groups)}"
        )
    group_index = labels_of_dims_and_coords(groups, 1).filled_from(labels_of_table(groups, 1))
    values = align(Operand(values, group_index), Target(labels, [size]), "those of groups").values
    is_absent = [x is None or str(x) in ("nan", "NaT", "<NA>") for x in values]
    if any(is_absent):
        raise ValueError(f"groups has no label for sample {is_absent.index(True)}")
    first_with_same_label = find(values, values)
    _, numbers = np.unique(first_with_same_label, return_inverse=True)
    return numbers
