"""Factors and threads, made ready for contractions with a tensor."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar, cast

import numpy as np

from .._inputs.models import check_factors
from .._storage.lists import ListTensor
from .._storage.tensor import Tensor
from .._threads.blas_hold import serial_blas
from .._threads.counts import blas_keeps_limits
from .._utils.algebra import float_type
from .._utils.sizes import check_memory
from .._utils.types import Array, RowList, Rows

Stored = TypeVar("Stored", bound=Tensor | ListTensor)

# In multiplications. Below the first, BLAS starts no threads.
_UNSHARED_WORK, _MIDDLING_WORK = 2**16, 2**24
_NO_HOLD = nullcontext()


def with_factors(tensor: Stored, factors: list[Array]) -> tuple[Stored, list[Array]]:
    """The checked factors, and the tensor set to be read in the type that they share."""
    matrices = check_factors("factors", factors, tensor.shape)
    own = dtype = tensor.dtype
    for matrix in matrices:
        if matrix.dtype != dtype and matrix.dtype.kind in "fc":
            dtype = np.result_type(dtype, float_type(matrix.dtype))
    if dtype != own:
        tensor = cast(Stored, tensor.read_as(dtype=dtype))
    rank = matrices[0].shape[1]
    check_memory(f"rank {rank}", 3 * rank * sum(tensor.shape) * dtype.itemsize)
    return tensor, matrices


def threads_for_call(tensor: Tensor | ListTensor, rank: int) -> AbstractContextManager[None]:
    """The context of one public call: as a rule, BLAS is held at one thread.

    A middling product on BLAS is over before a thread of Python has woken up, so it is left to
    the threads of BLAS, which stay awake between calls.
    """
    work = math.prod(tensor.shape) * rank
    if not tensor.in_memory or work > _MIDDLING_WORK:
        return serial_blas
    is_free = work < _UNSHARED_WORK or (tensor.reading.policy == "blas" and blas_keeps_limits())
    return _NO_HOLD if is_free else serial_blas


def operands(tensor: Tensor | ListTensor, rows: Rows) -> RowList:
    """Factors as the core contracts them: conjugated, and in the tensor's type."""
    dtype = tensor.dtype
    return [np.asarray(factor.conj(), dtype) for factor in rows]


def scaled_model(tensor: Tensor, rows: Rows, scale: float) -> RowList:
    """A model times `scale`, in the tensor's type, to be subtracted from it."""
    return [np.asarray(factor, tensor.dtype) for factor in (rows[0] * scale, *rows[1:])]
