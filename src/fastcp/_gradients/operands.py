"""Factors, made ready to be contracted with a tensor."""

from __future__ import annotations

from typing import Any, TypeVar, cast

import numpy as np

from .._storage.lists import ListTensor
from .._storage.tensor import Tensor
from .._utils.algebra import float_type
from .._utils.sizes import check_memory
from .._utils.types import Array, RowList, Rows
from .._utils.validate import check_factors

Stored = TypeVar("Stored", bound=Tensor | ListTensor)


def with_factors(tensor: Stored, factors: Any) -> tuple[Stored, list[Array]]:
    """The checked factors, and the tensor set to be read in the type that they share."""
    matrices = check_factors("factors", factors, tensor.shape)
    types = {float_type(matrix.dtype) for matrix in matrices if matrix.dtype.kind in "fc"}
    if types - {tensor.dtype}:
        tensor = cast(Stored, tensor.read_as(dtype=np.result_type(tensor.dtype, *types)))
    rank = matrices[0].shape[1]
    check_memory(f"rank {rank}", 3 * rank * sum(tensor.shape) * tensor.dtype.itemsize)
    return tensor, matrices


def operands(tensor: Tensor | ListTensor, rows: Rows) -> RowList:
    """Factors as the core contracts them: conjugated, and in the tensor's type."""
    return [np.asarray(factor.conj(), tensor.dtype) for factor in rows]


def scaled_model(tensor: Tensor, rows: Rows, scale: float) -> RowList:
    """A model times `scale`, in the tensor's type, to be subtracted from it."""
    return [np.asarray(factor, tensor.dtype) for factor in (rows[0] * scale, *rows[1:])]
