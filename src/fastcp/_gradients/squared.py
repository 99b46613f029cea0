"""The loss ½‖Y − Ŷ‖² and its gradient.

With complete data the gradient for mode n is A Γ − G, where G is the MTTKRP and Γ the
entrywise product of the other factors' Gram matrices. That is (2.13) with the opposite sign. The
loss follows from ‖Y‖² − 2⟨Y, Ŷ⟩ + ‖Ŷ‖², which cancels when the fit is close. In that case, and with
missing data, the residual itself is formed block by block and contracted.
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
    squares, gradient = _accurate_gradient(tensor, rows)
    if tensor.dtype != rows[0].dtype and not _is_representable(squares, tensor.dtype):
        # The pass in single precision went out of range, so it is repeated in the factors' type.
        squares, gradient = _accurate_gradient(tensor.read_as(dtype=rows[0].dtype), rows)
    return squares / 2, gradient


def _is_representable(squares: float, dtype: np.dtype[Any]) -> bool:
    """Whether a sum of squares in `dtype` has neither overflowed nor come near underflow."""
    return 4.0 ** -safe_exponent(dtype) < squares < math.inf


def _accurate_gradient(tensor: Tensor, rows: Rows) -> tuple[float, list[Array]]:
    """‖Y − Ŷ‖² and the gradient of half of it: from the MTTKRPs, or else from the residual."""
    if not tensor.has_mask:
        products, data_squares = contractions.products(tensor, operands(tensor, rows), True)
        squares, gradient = gradient_from_products(products, rows, data_squares)
        # The result stands if half its digits survive the cancellation. NaN fails this test too.
        magnitude = data_squares + component_squares(rows)
        if squares > np.finfo(tensor.dtype).eps ** 0.5 * magnitude:
            return squares, gradient
    return gradient_from_residual(tensor.read_as(nan_is_missing=True), rows)


def gradient_from_products(
    products: Rows, rows: Rows, data_squares: float, fitted: Rows | None = None
) -> tuple[float, list[Array]]:
    """‖Y − Ŷ‖² and the gradient of half of it, from the MTTKRPs of the data.

    `data_squares` is ‖Y‖². With missing data, `fitted` must give the MTTKRPs of the model's
    observed entries.
    """
    if fitted is None:
        grams = [gram(factor) for factor in rows]
        fitted = [hadamard(grams, (n,)) @ rows[n] for n in range(len(rows))]
    gradient = [model - data for model, data in zip(fitted, products, strict=True)]
    # ⟨A, A Γ − 2 G⟩ is ‖Ŷ‖² − 2⟨Y, Ŷ⟩, for any one mode.
    squares = data_squares + inner(rows[0], gradient[0] - products[0])
    return squares, gradient


def gradient_from_residual(
    tensor: Tensor, rows: Rows, scale: float = 1.0
) -> tuple[float, list[Array]]:
    """‖Y / scale − Ŷ‖² over the observed entries, and the gradient of half of it.

    The residual is formed entry by entry, so nothing cancels.
    """
    model = scaled_model(tensor, rows, scale)
    products, squares = contractions.residual_products(tensor, model, operands(tensor, rows))
    gradient = [np.divide(product, scale, dtype=rows[0].dtype) for product in products]
    return squares / scale**2, gradient
