"""Sparse tensors, made dense."""

from __future__ import annotations

import math

import numpy as np

from .._utils.sizes import check_memory
from .._utils.types import Array, Shape
from .._utils.validate import format_shape


def densify(shape: Shape, subscripts: Array, values: Array, base: int) -> Array:
    """Entries that are not listed are zero. Repeated ones add up, as in the Tensor Toolbox."""
    check_memory(f"the dense form of a {format_shape(shape)} tensor", 8 * math.prod(shape))
    indices = subscripts - base
    wrong = ((indices < 0) | (indices >= shape) | (indices != np.floor(indices))).any(axis=1)
    if wrong.any():
        place = int(wrong.argmax())
        index = ", ".join(f"{number:g}" for number in subscripts[place])
        raise ValueError(
            f"entry {place + 1} has the index ({index}), which is not in a "
            f"{format_shape(shape)} tensor counted from {base}"
        )
    tensor = np.zeros(shape, np.result_type(values, float))
    np.add.at(tensor, tuple(indices.astype(np.intp).T), values)
    return tensor
