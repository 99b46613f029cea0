"""A loss of the user's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._kernels.formulas import floored
from .._utils.types import Array
from .._utils.validate import check_flag, describe
from ._loss import Loss

Function = Callable[[Array, Array], Any]
# An m at which a logistic or an exponential link has reached its limit.
_FAR = 40.0


class Custom(Loss):
    """Any smooth loss, from two functions of the data y and the model m.

    Both take arrays of one shape and work entry by entry. They are called from several threads,
    on blocks of the tensor. What they return at missing entries is ignored. A saved model keeps
    its factors and its objective, but not these functions.

    Parameters
    ----------
    value : callable
        ``value(y, m)`` is the loss.
    derivative : callable
        ``derivative(y, m)`` is its derivative by m.
    nonneg : bool
        Whether it needs m ≥ 0. Every mode is then non-negative, and m is never quite zero.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> log_cosh = fastcp.losses.Custom(
    ...     lambda y, m: np.logaddexp(m - y, y - m), lambda y, m: np.tanh(m - y)
    ... )
    >>> fastcp.cp(np.outer([1, 2, 3], [4, 5]), 1, loss=log_cosh).rel_error < 1e-4
    True
    """

    name, includes_least = "custom", True
    value: Function
    derivative: Function

    def __init__(self, value: Function, derivative: Function, *, nonneg: bool = False) -> None:
        for name, function in (("value", value), ("derivative", derivative)):
            if not callable(function):
                raise TypeError(
                    f"{name} of Custom must be a function of (y, m), got {describe(function)}"
                )
        domain = "such that the value of the loss is finite"
        vars(self).update(value=value, derivative=derivative, domain=domain)
        vars(self).update(nonneg=check_flag("nonneg", nonneg))

    def _call(self, name: str, y: Array, m: Array) -> Array:
        # The data may be the caller's own array, and m is used again.
        y, m = y.view(), floored(np.abs(y), m) if self.nonneg else m.view()
        y.flags.writeable = m.flags.writeable = False
        result = np.asarray(getattr(self, name)(y, m))
        if result.shape != m.shape or result.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} of Custom must return a real number for each entry, so shape {m.shape}, "
                f"but returned {result.dtype} of shape {result.shape}"
            )
        return np.asarray(result, float)

    def terms(self, y: Array, m: Array, p: float) -> tuple[Array, Array, Array]:
        return self._call("value", y, m), self._call("derivative", y, m), m

    def curvature(self, y: Array, m: Array, p: float) -> Array:
        """A difference that is wide enough to see a kink."""
        step = 0.1 * (floored(np.abs(y), m) if self.nonneg else np.abs(m) + np.abs(m - y))
        change = self._call("derivative", y, m + step) - self._call("derivative", y, m - step)
        return np.nan_to_num(np.abs(change) / (2 * step), posinf=0.0)

    def least(self, y: Array, p: float) -> Array:
        """The lowest value at the m that the usual links give. It serves to measure progress."""
        places = [y, np.log(np.abs(y) + np.exp(-_FAR)), np.full(y.shape, _FAR)]
        values = np.array([self._call("value", y, m) for m in places])
        return np.fmin.reduce(np.where(np.isfinite(values), values, np.nan))

    def arguments(self) -> dict[str, Any]:
        return {"value": self.value, "derivative": self.derivative, "nonneg": self.nonneg}

    def __str__(self) -> str:
        return f"Custom(…, nonneg={self.nonneg})"


def not_saved(y: Array, m: Array) -> NoReturn:
    raise ValueError(
        "the functions of this Custom loss were not saved with the model: pass the loss again, or "
        "refit from the model with cp(Y, rank, init=model, loss=...)"
    )
