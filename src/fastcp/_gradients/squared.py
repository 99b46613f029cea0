"""The loss ½‖Y − Ŷ‖² and its gradient.

With complete data the gradient for mode n is A Γ − G, where G is the MTTKRP and Γ the
entrywise product of the other factors' Gram matrices: minus (2.13). The loss follows from
‖Y‖² − 2⟨Y, Ŷ⟩ + ‖Ŷ‖², which cancels when the fit is close. Then, and with missing data,
the residual itself is formed block by block and contracted.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core import contractions
from .._storage.survey import safe_exponent
from .._storage.tensor import Tensor
from .._utils.algebra import component_squares, gram, hadamard, inner
from .._utils.types import Array, Rows
from .operands import operands, scaled_model


def squared_gradient(tensor: Tensor, rows: Rows) -> tuple[float, list[Array]]:
    """The loss and its gradient for a tensor that has not been surveyed. NaN is missing."""
    squares, gradient = _trusted_gradient(tensor, rows)
    if tensor.dtype != rows[0].dtype and not _is_representable(squares, tensor.dtype):
        squares, gradient = _trusted_gradient(tensor.read_as(dtype=rows[0].dtype), rows)
    return squares / 2, gradient


def _is_representable(squares: float, dtype: np.dtype[Any]) -> bool:
    """Whether a sum of squares in `dtype` has neither overflowed nor come near underflow."""
    return 4.0 ** -safe_exponent(dtype) < squares < math.inf


def _trusted_gradient(tensor: Tensor, rows: Rows) -> tuple[float, list[Array]]:
    if not tensor.has_mask:
        products, data_squares = contractions.products(tensor, operands(tensor, rows), True)
        squares, gradient = gradient_from_products(products, rows, data_squares)
        # At least half the digits survive the cancellation. NaN fails the test too.
        if squares > np.finfo(tensor.dtype).eps ** 0.5 * (data_squares + component_squares(rows)):
            return squares, gradient
    return gradient_from_residual(tensor.read_as(nan_is_missing=True), rows)


def gradient_from_products(
    products: Rows, rows: Rows, data_squares: float, fitted: Rows | None = None
) -> tuple[float, list[Array]]:
    """‖Y − Ŷ‖² and the gradient of half of it, from the MTTKRPs of the data.

    With missing data it needs those of the model's observed entries too, as `fitted`.
    """
    if fitted is None:
        grams = [gram(factor) for factor in rows]
        fitted = [hadamard(grams, (n,)) @ rows[n] for n in range(len(rows))]
    gradient = [model - data for model, data in zip(fitted, products, strict=True)]
    return data_squares + inner(rows[0], gradient[0] - products[0]), gradient


def gradient_from_residual(
    tensor: Tensor, rows: Rows, scale: float = 1.0
) -> tuple[float, list[Array]]:
    """The same for the tensor divided by `scale`, without cancellation and with any mask."""
    model = scaled_model(tensor, rows, scale)
    products, squares = contractions.residual_products(tensor, model, operands(tensor, rows))
    return squares / scale**2, [np.divide(p, scale, dtype=rows[0].dtype) for p in products]
