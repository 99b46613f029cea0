"""The loss and its gradient, for an optimiser of the user's own."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._core.entrywise import formula_products
from .._gradients.data import Data
from .._gradients.dense_data import DenseData
from .._gradients.list_data import read_list
from .._gradients.operands import threads_for_call, with_factors
from .._gradients.squared import squared_gradient
from .._inputs.operands import gather_with_factors
from .._storage.lists import ListTensor, open_list
from .._storage.survey import survey
from .._storage.tensor import Tensor
from .._storage.weights import open_weighted
from .._threads.blas_hold import serial_blas
from .._utils.algebra import double_type, to_rows
from .._utils.types import Array, Rows, TensorLike
from .._utils.validate import all_finite
from ._criteria import checked_sums, offers
from ._loss import Loss
from ._option import LossLike, check_loss, check_real_data


def cp_gradient(
    Y: TensorLike,
    factors: Sequence[ArrayLike],
    *,
    mask: TensorLike | None = None,
    loss: LossLike = "squared",
    entry_weights: TensorLike | None = None,
) -> tuple[float, list[Array]]:
    """Compute the loss of a CP model and its gradient, for an optimiser of your own.

    The loss is summed over the observed entries. Its gradient with respect to the factors is the
    `mttkrp_all` of the tensor of the loss's derivatives. For complete data, the loss and the whole
    gradient come from one read of `Y`.

    Parameters
    ----------
    Y : array_like
        A tensor of order 2 or more. NaN and masked entries are missing.
    factors : list of array_like
        ``factors[n]`` has shape ``(Y.shape[n], R)``. They must not be negative under a loss
        that needs a non-negative model.
    mask : array_like, optional
        True, or 1, where `Y` is observed.
    loss : str or object from `fastcp.losses`
        By default ½(m − y)², for an entry y and the model's value m. "huber" estimates its δ from
        the residuals of these factors, so it would change from call to call. In an optimiser, use
        ``Huber(delta)`` instead.
    entry_weights : array_like, optional
        Multiplies each entry's loss, and is broadcast against `Y`. 0 means missing.

    Returns
    -------
    loss : float
    grads : list of ndarray
        Shaped like the factors. For complex factors, ∂/∂Re + i ∂/∂Im.

    See Also
    --------
    cp_lbfgs : A solver that uses it.

    References
    ----------
    Hong, Kolda and Duersch, Generalized canonical polyadic tensor decomposition, arXiv:1808.07452.

    Examples
    --------
    >>> import fastcp
    >>> loss, grads = fastcp.cp_gradient([[1, 2], [3, 4]], [[1, 1], [1, 2]])
    >>> loss, grads[0].ravel()
    (4.0, array([ 0., -6.]))
    """
    loss = check_loss(loss)
    (values, _, mask, weights), matrices = gather_with_factors(Y, factors, mask, entry_weights)
    tensor: Tensor | ListTensor | None = open_list(values, mask, weights)
    weighted = None
    if tensor is None:
        tensor, weighted = open_weighted(values, mask, weights)
    tensor, matrices = with_factors(tensor, matrices)
    dtype = tensor.dtype
    is_weighted = weighted is not None or (isinstance(tensor, ListTensor) and tensor.weighted)
    check_real_data(loss, is_weighted, dtype.kind == "c")
    rows = to_rows(matrices, double_type(dtype))
    if loss.nonneg:
        _check_non_negative(loss, rows)

    is_least_squares = "normal_equations" in offers(loss, is_weighted)
    threads = threads_for_call(tensor, len(rows[0])) if is_least_squares else serial_blas
    with threads, np.errstate(all="ignore"):
        if isinstance(tensor, ListTensor):
            data = read_list(tensor)
            if is_least_squares:
                value, gradient = _sparse_squared_gradient(data, rows)
            else:
                value, gradient = _checked_gradient(data, loss, rows)
        elif is_least_squares:
            value, gradient = squared_gradient(tensor, rows)
        else:
            value, gradient = _dense_gradient(tensor, weighted, loss, rows)
        gradient = [np.array(part.T, dtype, order="C") for part in gradient]

    if not (math.isfinite(value) and all(map(all_finite, gradient))):
        # If the cause is an infinite entry of Y, the error should name that entry.
        if isinstance(tensor, Tensor):
            survey(tensor).refuse_infinite()
        raise ValueError(f"the loss or its gradient overflows {dtype}: rescale Y and factors")
    return value, gradient


def _check_non_negative(loss: Loss, rows: Rows) -> None:
    for mode, factor in enumerate(rows):
        if factor.min() < 0:
            raise ValueError(
                f"the loss {loss!r} needs non-negative factors, but factors[{mode}] has "
                f"{factor.min():g}"
            )


def _dense_gradient(
    tensor: Tensor, weighted: Tensor | None, loss: Loss, rows: Rows
) -> tuple[float, list[Array]]:
    """The loss and its gradient for a dense tensor, in one pass if the data allow it."""
    modes = tuple(range(len(rows)))
    if weighted is None and not loss.is_open:
        # Try without checking the data first. A NaN, or an entry outside the domain of the loss,
        # makes one of the sums non-finite.
        formula = loss.formula(True)
        gradient, value, squares = formula_products(tensor, formula, rows, rows, modes)
        if math.isfinite(value) and not math.isnan(squares):
            return value, gradient
    return _checked_gradient(DenseData(tensor, weighted, many_passes=False), loss, rows)


def _sparse_squared_gradient(data: Data, rows: Rows) -> tuple[float, list[Array]]:
    """½‖Y − Ŷ‖² and its gradient in the user's units. `data` works with Y divided by its norm."""
    # The scaling is undone below, so data that are all zero can be given any norm.
    data.norm = data.norm or 1.0
    unit = data.unit
    factor_unit = unit ** (1 / len(rows))
    scaled = [factor / factor_unit for factor in rows]
    squares, gradient = data.gradient(scaled, True, True)
    return squares / 2 * unit * unit, [part * (unit / factor_unit) * unit for part in gradient]


def _checked_gradient(data: Data, loss: Loss, rows: Rows) -> tuple[float, list[Array]]:
    """The loss and its gradient, after a pass that refuses bad weights and bad entries."""
    modes = tuple(range(len(rows)))
    data.check_formula(loss.formula(), f"the loss {loss!r}")
    checked_sums(data, loss)
    formula = loss.estimated(data, rows).formula(True)
    gradient, value, _ = data.formula_products(formula, rows, rows, modes)
    return value, gradient
