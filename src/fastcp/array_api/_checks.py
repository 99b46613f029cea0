"""Checks of arrays, and their conversion to the form in which the other modules take them."""

import math
from collections.abc import Iterable, Sequence, Sized
from typing import Any

import numpy as np
from array_api_compat import (
    array_namespace,
    device,
    is_array_api_obj,
    is_dask_array,
    is_jax_array,
    is_numpy_array,
)

from .._utils.sizes import check_memory
from .._utils.validate import check_integer, describe
from ._algebra import in_c_order, largest_magnitude
from ._algorithm import Array, transpose
from ._layout import flattened, is_fortran
from ._libraries import compiled, is_on_host, is_sparse, without_gradient
from ._warnings import name_of


def check_operands(Y: Array, factors: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The tensor and its R × I factors in their common type.

    Leading axes are a batch of problems. The factors are broadcast to the shape of the whole batch.
    """
    if not _is_list(factors):
        raise TypeError(f"factors must be a list of arrays, got {describe(factors)}")
    Y = _as_floats("Y", Y)
    named = {f"factors[{n}]": factor for n, factor in enumerate(factors)}
    A = [_as_rows(name, factor, like=Y) for name, factor in named.items()]
    if not 2 <= len(A) <= Y.ndim:
        raise ValueError(
            f"factors must have a matrix for each of at least 2 modes of Y, but has {len(A)} for "
            f"the shape {tuple(Y.shape)}"
        )
    rank = A[0].shape[-2]
    for name, factor, length in zip(named, A, Y.shape[-len(A) :], strict=True):
        _check_size(name, factor, length, rank)
    batches = [tuple(Y.shape[: -len(A)]), *(tuple(factor.shape[:-2]) for factor in A)]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        raise ValueError(
            f"the leading axes of Y and of the factors are a batch, and must broadcast against "
            f"each other, but have the shapes {batches}"
        ) from None
    xp = array_namespace(Y)
    dtype = xp.result_type(Y, *A)
    A = [xp.astype(factor, dtype, copy=False) for factor in A]
    A = [xp.broadcast_to(factor, (*batch, *factor.shape[-2:])) for factor in A]
    return xp.astype(Y, dtype, copy=False), A


def check_replacement(name: str, factor: Array, old: Array) -> Array:
    """A factor that takes the place of `old`, with its type and in its R × I layout."""
    new = _as_rows(name, factor, like=old)
    *batch, rank, length = old.shape
    _check_size(name, new, length, rank)
    return _conformed(name, new, old.dtype, tuple(batch))


def check_data(Y: Array, batch_dims: int) -> tuple[Array, Array | None, tuple[int, ...]]:
    """The data with 0 for NaN, a mask, and the shape of the first `batch_dims` axes.

    Those axes are merged into one of length B, the number of tensors. The mask is 1 where an entry
    is observed and 0 where it was NaN, or is None if there was no NaN.
    """
    if isinstance(Y, np.ma.MaskedArray):
        Y = np.where(np.ma.getmaskarray(Y), np.nan, _as_floats("Y", Y.data))
    Y = without_gradient(_as_floats("Y", Y))
    if is_dask_array(Y):
        raise TypeError("Y is a Dask array, which cannot solve stacked equations: use fastcp.cp")
    batch_dims = check_integer("batch_dims", batch_dims, 0)
    if Y.ndim - batch_dims < 2:
        raise ValueError(
            f"Y must have at least 2 axes after its {batch_dims=}, but has the shape "
            f"{tuple(Y.shape)}"
        )
    xp = array_namespace(Y)
    if is_numpy_array(Y) and np.finfo(Y.dtype).bits > 64:
        # NumPy cannot solve equations in extended precision.
        Y = Y.astype(complex if np.iscomplexobj(Y) else float)
    batch = tuple(Y.shape[:batch_dims])
    if not is_fortran(Y, Y.ndim - batch_dims):
        # Data in any other order than these two would be copied in every sweep.
        Y = in_c_order(Y)
    Y = xp.reshape(Y, (math.prod(batch), *Y.shape[batch_dims:]))
    largest = compiled(largest_magnitude, Y)(flattened(Y))
    if xp.all(xp.isfinite(largest)):
        return Y, None, batch
    is_infinite = xp.any(xp.isinf(Y), axis=tuple(range(1, Y.ndim)))
    if xp.any(is_infinite):
        raise ValueError(
            f"{name_of(is_infinite, batch)} has an infinite entry: make it NaN if it is missing"
        )
    is_missing = xp.isnan(Y)
    return xp.where(is_missing, 0.0, Y), xp.astype(~is_missing, Y.dtype), batch


def check_workspace(Y: Array, has_holes: bool, rank: int) -> None:
    """Refuse a rank whose sweeps cannot fit in the main memory.

    An accelerator refuses such an allocation at once, but the host might swap or kill the process.
    """
    if not is_on_host(Y):
        return
    size, *shape = Y.shape
    if has_holes:
        # Each index has a Gram matrix, of which an update holds a few copies.
        n_entries = rank**2 * (sum(shape) + 4 * max(shape))
    else:
        n_entries = rank**2 * (len(shape) + 4) + 4 * rank * sum(shape)
    xp = array_namespace(Y)
    # For a complex type, `finfo` describes one of the two parts.
    n_parts = 2 if xp.isdtype(Y.dtype, "complex floating") else 1
    bytes_per_entry = n_parts * xp.finfo(Y.dtype).bits // 8
    check_memory(f"rank {rank}", size * n_entries * bytes_per_entry)


def check_start(init: Any, Y: Array, rank: int, batch: tuple[int, ...]) -> list[Array]:
    """A given model as B × R × I factors for the B tensors in Y. The first takes the weights."""
    xp = array_namespace(Y)
    size, *shape = Y.shape
    weights, factors = _weights_and_factors(init)
    if len(factors) != len(shape):
        raise ValueError(
            f"init must have a factor for each of the {len(shape)} modes, but has {len(factors)}. "
            "If leading axes of Y are a batch, say how many in batch_dims"
        )
    A = []
    for n, length in enumerate(shape):
        name = f"factor {n} of init"
        factor = _as_rows(name, factors[n], like=Y)
        _check_size(name, factor, length, rank)
        A.append(_conformed(name, factor, Y.dtype, batch))
    if weights is not None:
        name = "the weights of init"
        weights = _as_floats(name, weights, like=Y)
        if tuple(weights.shape[-1:]) != (rank,):
            raise ValueError(
                f"{name} must have the shape (..., {rank}), got {tuple(weights.shape)}"
            )
        A[0] = A[0] * _conformed(name, weights[..., None], Y.dtype, batch)
    if not all(xp.all(xp.isfinite(factor)) for factor in A):
        raise ValueError("init must be finite, but holds NaN or infinity")
    return [xp.reshape(without_gradient(factor), (size, rank, -1)) for factor in A]


def _weights_and_factors(init: Any) -> tuple[Array | None, Sequence[Array]]:
    if not _is_list(init):
        raise TypeError(
            "init must be 'auto', 'random', a list of arrays or (weights, factors), "
            f"got {describe(init)}"
        )
    parts = list(init)
    if len(parts) == 2 and _is_list(parts[1]):
        return parts[0], parts[1]
    return None, parts


def _is_list(x: Any) -> bool:
    """In a wide sense, which includes PyTorch's ParameterList and the models of TensorLy."""
    return isinstance(x, Sized) and isinstance(x, Iterable) and not is_array_api_obj(x)


def _as_floats(name: str, x: Array, like: Array | None = None) -> Array:
    """A non-empty array in at least single precision, of the library and device of `like`."""
    if isinstance(x, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array, whose mask would be lost: use filled(np.nan)")
    if like is None and isinstance(x, list):
        x = _from_nested_lists(name, x)
    if not is_array_api_obj(x):
        raise TypeError(
            f"{name} must be an array of NumPy, PyTorch, JAX or another library that follows the "
            f"array API standard, got {describe(x)}"
        )
    if is_sparse(x):
        raise TypeError(f"{name} is sparse: make it dense, or use fastcp's main functions")
    if like is not None:
        _check_same_place(name, x, like)
    if 0 in x.shape:
        raise ValueError(f"{name} must not be empty, but has the shape {tuple(x.shape)}")
    if is_numpy_array(x):
        x = np.asarray(x, x.dtype.newbyteorder("="))
    xp = array_namespace(x)
    if xp.isdtype(x.dtype, ("bool", "integral")):
        defaults = xp.__array_namespace_info__().default_dtypes(device=device(x))
        return xp.astype(x, defaults["real floating"])
    if not xp.isdtype(x.dtype, ("real floating", "complex floating")):
        raise TypeError(f"{name} must hold numbers, but has the type {x.dtype}")
    # Few libraries can solve equations in half precision.
    return xp.astype(x, xp.result_type(x.dtype, xp.float32), copy=False)


def _from_nested_lists(name: str, x: Sequence[Any]) -> Array:
    """Lists belong to no library, so they become an array of NumPy."""
    try:
        return np.asarray(x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be an array, or nested lists of numbers: {error}") from None


def _check_same_place(name: str, x: Array, Y: Array) -> None:
    if array_namespace(x) is not array_namespace(Y):
        raise TypeError(
            f"{name} is from {_library(x)}, but Y is from {_library(Y)}: convert one of them"
        )
    # JAX moves arrays that are not tied to a device by itself, and refuses the others.
    if not is_jax_array(x) and device(x) != device(Y):
        raise ValueError(
            f"{name} is on the device {device(x)}, but Y is on {device(Y)}: move one of them"
        )


def _library(x: Array) -> str:
    return array_namespace(x).__name__.removeprefix("array_api_compat.").partition(".")[0]


def _as_rows(name: str, factor: Array, like: Array) -> Array:
    """An I × R factor as R × I. A vector is a factor of rank 1."""
    factor = _as_floats(name, factor, like)
    if factor.ndim == 0:
        raise ValueError(f"{name} must be a matrix, but is a single number")
    if factor.ndim == 1:
        return factor[None, :]
    return in_c_order(transpose(factor))


def _check_size(name: str, factor: Array, length: int, rank: int) -> None:
    if tuple(factor.shape[-2:]) != (rank, length):
        raise ValueError(
            f"{name} must have a row for each of the {length} indices of its mode and a column "
            f"for each of the {rank} components, but has the shape {tuple(transpose(factor).shape)}"
        )


def _conformed(name: str, matrices: Array, dtype: Any, batch: tuple[int, ...]) -> Array:
    """The matrices in a type and for a batch that are already settled."""
    xp = array_namespace(matrices)
    if xp.isdtype(matrices.dtype, "complex floating") and xp.isdtype(dtype, "real floating"):
        raise TypeError(f"{name} is complex, but Y is real: convert Y to a complex type")
    own = tuple(matrices.shape[:-2])
    pairs = zip(reversed(own), reversed(batch), strict=False)
    if len(own) > len(batch) or any(size not in (1, full) for size, full in pairs):
        raise ValueError(f"{name} has the leading axes {own}, but the batch has the shape {batch}")
    return xp.broadcast_to(xp.astype(matrices, dtype, copy=False), (*batch, *matrices.shape[-2:]))
