"""A loss that is made from two of the user's functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

from .._utils.types import Array
from .._utils.validate import check_flag, describe
from . import _derived
from ._loss import Loss

Function = Callable[[Array, Array], Any]


class Custom(Loss):
    """Any smooth loss, from two functions of the data y and the model m.

    Both functions take two arrays of one shape, and work entry by entry. They are called from
    several threads, on blocks of the tensor. What they return at missing entries is ignored.

    A saved model keeps its factors and its objective, but not these functions. To save the loss
    too, write a subclass of `Loss` instead.

    Parameters
    ----------
    value : callable
        ``value(y, m)`` is the loss.
    derivative : callable
        ``derivative(y, m)`` is the derivative of the loss with respect to m.
    nonneg : bool
        Whether the loss needs m ≥ 0. Every mode is then made non-negative, and the functions get
        an m that is just above zero in place of zero.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> log_cosh = fastcp.losses.Custom(
    ...     lambda y, m: np.logaddexp(m - y, y - m), lambda y, m: np.tanh(m - y)
    ... )
    >>> fastcp.cp(np.outer([1, 2, 3], [4, 5]), 1, loss=log_cosh).rel_error < 1e-4
    True
    """

    name = "custom"
    includes_least = True
    terms = _derived.terms
    curvature = _derived.curvature
    least = _derived.least
    value: Function
    derivative: Function

    def __init__(self, value: Function, derivative: Function, *, nonneg: bool = False) -> None:
        for name, function in (("value", value), ("derivative", derivative)):
            if not callable(function):
                raise TypeError(
                    f"{name} of Custom must be a function of (y, m), got {describe(function)}"
                )
        vars(self).update(
            value=value,
            derivative=derivative,
            domain="such that the value of the loss is finite",
            nonneg=check_flag("nonneg", nonneg),
        )

    def arguments(self) -> dict[str, Any]:
        return {"value": self.value, "derivative": self.derivative, "nonneg": self.nonneg}

    def __str__(self) -> str:
        return f"Custom(…, nonneg={self.nonneg})"


def not_saved(y: Array, m: Array) -> NoReturn:
    """Replaces both functions of a loaded `Custom` loss. Released pickles name this function."""
    raise ValueError(
        "the functions of this Custom loss were not saved with the model: pass the loss again, or "
        "refit from the model with cp(Y, rank, init=model, loss=...)"
    )
