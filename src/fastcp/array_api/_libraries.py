"""What the standard leaves out. It is done here for the libraries that need it."""

from collections.abc import Callable
from typing import Any

from array_api_compat import (
    array_namespace,
    is_jax_array,
    is_numpy_array,
    is_pydata_sparse_array,
    is_torch_array,
)

from ._algorithm import Array


def is_sparse(x: Array) -> bool:
    """Sparse arrays pass for arrays of the standard, but lack most of its operations."""
    if is_torch_array(x):
        return bool(x.layout != array_namespace(x).strided)
    return is_pydata_sparse_array(x)


def is_contiguous(x: Array) -> bool:
    """Whether the entries lie in C order. Libraries that hide their layout are taken to use it."""
    if is_torch_array(x):
        return bool(x.is_contiguous())
    if is_numpy_array(x):
        return bool(x.flags.c_contiguous)
    return True


def is_on_host(x: Array) -> bool:
    """Whether the array is known to be in the main memory, and not on an accelerator."""
    if is_torch_array(x):
        return bool(x.device.type == "cpu")
    if is_jax_array(x):
        return all(device.platform == "cpu" for device in x.devices())
    return is_numpy_array(x)


def solve(matrix: Array, right_hand_sides: Array) -> Array:
    """PyTorch's plain `solve` makes the host wait for the device, to look for singular matrices."""
    xp = array_namespace(matrix)
    if is_torch_array(matrix):
        return xp.linalg.solve_ex(matrix, right_hand_sides).result
    return xp.linalg.solve(matrix, right_hand_sides)


def without_gradient(x: Array) -> Array:
    """PyTorch would otherwise keep every sweep in memory, for a gradient of the whole fit."""
    if is_torch_array(x):
        return x.detach()
    return x


def compiled(function: Callable[..., Any], like: Array, *static: str) -> Callable[..., Any]:
    """The function as one program if `like` is JAX's. The `static` arguments are no arrays.

    Otherwise JAX would compile each operation by itself, and copy the tensor to transpose it.
    """
    if not is_jax_array(like):
        return function
    import jax

    return jax.jit(function, static_argnames=static)
