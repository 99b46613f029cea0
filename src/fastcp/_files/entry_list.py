"""The entries that a sparse file lists, and their conversion to an array or a `SparseTensor`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._inputs.sparse_tensor import SparseTensor
from .._utils.sizes import check_memory
from .._utils.types import Array, Shape
from .._utils.validate import format_shape


class CooTensor(NamedTuple):
    """A sparse tensor of order N in coordinate (COO) form: n × N indices from 0, and n values.

    Entries that are not listed are zero. Repeated ones add up, as in the Tensor Toolbox. The
    indices are whole numbers, but may have a floating-point type.
    """

    shape: Shape
    indices: Array
    values: Array


def checked_coo(shape: Shape, subscripts: Array, values: Array, base: int) -> CooTensor:
    """A `CooTensor` from subscripts that count from `base`, each of which must lie in the shape."""
    indices = subscripts - base if base else subscripts
    is_outside = (indices < 0) | (indices >= shape)
    is_fractional = indices != np.floor(indices)
    wrong = (is_outside | is_fractional).any(axis=1)
    if wrong.any():
        place = int(wrong.argmax())
        index = ", ".join(f"{number:.15g}" for number in subscripts[place])
        raise ValueError(
            f"entry {place + 1} has the index ({index}), which is not in a "
            f"{format_shape(shape)} tensor counted from {base}"
        )
    return CooTensor(shape, indices, values)


def as_dense(content: Array | CooTensor) -> Array:
    """The content of a file as a dense array, if that fits in memory."""
    if not isinstance(content, CooTensor):
        return content
    shape, indices, values = content
    what = f"without sparse=True, the dense form of a {format_shape(shape)} tensor"
    dtype = np.result_type(values, float)
    check_memory(what, dtype.itemsize * math.prod(shape))
    tensor = np.zeros(shape, dtype)
    np.add.at(tensor, tuple(indices.astype(np.intp).T), values)
    return tensor


def as_sparse_tensor(content: Array | CooTensor) -> SparseTensor:
    """The content of a file as a `SparseTensor`. Of a dense array it lists the non-zeros."""
    if isinstance(content, CooTensor):
        return SparseTensor(content.indices, content.values, content.shape)
    return SparseTensor(np.argwhere(content), content[content != 0], content.shape)
