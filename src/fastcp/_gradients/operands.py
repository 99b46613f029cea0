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

# BLAS starts no threads for a product with fewer multiplications than this.
_MIN_THREADED_WORK = 2**16
# A product with up to this many multiplications is over before a Python thread has woken up.
_MAX_WORK_LEFT_TO_BLAS = 2**24
_NO_HOLD = nullcontext()


def with_factors(tensor: Stored, factors: list[Array]) -> tuple[Stored, list[Array]]:
    """The tensor, set to be read in the common type of data and factors, and the checked factors.

    Integer factors do not widen that type.
    """
    matrices = check_factors("factors", factors, tensor.shape)
    stored_dtype = dtype = tensor.dtype
    for matrix in matrices:
        if matrix.dtype != dtype and matrix.dtype.kind in "fc":
            dtype = np.result_type(dtype, float_type(matrix.dtype))
    if dtype != stored_dtype:
        tensor = cast(Stored, tensor.read_as(dtype=dtype))
    rank = matrices[0].shape[1]
    check_memory(f"rank {rank}", 3 * rank * sum(tensor.shape) * dtype.itemsize)
    return tensor, matrices


def threads_for_call(tensor: Tensor | ListTensor, rank: int) -> AbstractContextManager[None]:
    """The context for one public contraction, which as a rule holds BLAS at one thread.

    A tiny product needs no hold. One of medium size on the BLAS kernel is left to BLAS's threads,
    which stay awake between calls, provided that they respect the user's limits.
    """
    work = math.prod(tensor.shape) * rank
    if not tensor.in_memory or work > _MAX_WORK_LEFT_TO_BLAS:
        return serial_blas
    if work < _MIN_THREADED_WORK:
        return _NO_HOLD
    if tensor.reading.policy == "blas" and blas_keeps_limits():
        return _NO_HOLD
    return serial_blas


def operands(tensor: Tensor | ListTensor, rows: Rows) -> RowList:
    """Factors as `_core` contracts them: conjugated, and in the tensor's type."""
    dtype = tensor.dtype
    return [np.asarray(factor.conj(), dtype) for factor in rows]


def scaled_model(tensor: Tensor, rows: Rows, scale: float) -> RowList:
    """A model's factors in the tensor's type, with the first multiplied by `scale`."""
    return [np.asarray(factor, tensor.dtype) for factor in (rows[0] * scale, *rows[1:])]
