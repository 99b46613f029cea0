"""How well a model suits the data, as a whole and slice by slice."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._parafac2.result import Parafac2Result
from .._threads.blas_hold import serial_blas
from .._utils.algebra import double_type, live_components, unit_factors
from .._utils.types import Array, Mode, ModelLike, SlicesLike, TensorLike
from .._utils.warnings import one_warning_each
from .cp_kind import refuse_other_loss
from .interfaces import ModelView
from .kinds import view_of


@serial_blas
@one_warning_each()
def core_consistency(
    Y: TensorLike | SlicesLike, model: ModelLike | Parafac2Result, *, mask: TensorLike | None = None
) -> float:
    """The core consistency diagnostic (CORCONDIA) of Bro and Kiers, in percent.

    Near 100 the components need no interactions between them. It is low if the rank is too
    high or CP does not suit the data, but also for a sound model whose components are much alike.
    The weights are taken into mode 0, as TLViz does, however the model spreads them.
    Missing entries take the model's values.
    A fit under another loss than the squared one is refused.
    It says nothing about matrices, and even an exact model falls short of 100 if its rank
    exceeds the size of a mode. For PARAFAC2 it is that of the slices once the shifts of their
    profiles are undone (Kamstrup-Nielsen, Johnsen and Bro 2013).

    Parameters
    ----------
    Y : array_like
        For PARAFAC2, the slices.
    model : CPModel, (weights, factors), list of factors or Parafac2Result
    mask : array_like, optional
        True where `Y` is observed.

    Returns
    -------
    float
        100 · (1 − ‖C − I‖² / R), for the least-squares Tucker core C and the diagonal of ones I.

    See Also
    --------
    select_rank : Tabulates it for several ranks.

    References
    ----------
    Bro and Kiers (2003), A new efficient method for determining the number of components in
    PARAFAC models.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> model = fastcp.CPModel([np.eye(3, 2)] * 3)
    >>> round(fastcp.core_consistency(model.to_tensor(), model), 6)
    100.0
    """
    return _view_for_data(model).core_consistency(Y, mask)


@serial_blas
@one_warning_each()
def explained_variance(
    Y: TensorLike | SlicesLike,
    model: ModelLike | Parafac2Result,
    *,
    mask: TensorLike | None = None,
    entry_weights: TensorLike | None = None,
) -> float:
    """1 − ‖Y − Ŷ‖² / ‖Y‖² over the observed entries, for any data. Nothing is centred.

    For a fit under another loss it is the explained deviance: see `CPResult`.

    Parameters
    ----------
    Y, model, mask
        As for `core_consistency`.
    entry_weights : array_like, optional
        As for the solvers. A fit does not remember its weights.

    Returns
    -------
    float
        At most 1. It is negative if the model is worse than none.

    See Also
    --------
    slice_residuals : The same residual, slice by slice.

    Examples
    --------
    >>> import fastcp
    >>> round(fastcp.explained_variance([[3, 0], [0, 4]], [[0, 4], [0, 1]]), 6)
    0.64
    """
    return _view_for_data(model).explained_variance(Y, mask, entry_weights)


@serial_blas
@one_warning_each()
def slice_residuals(
    Y: TensorLike | SlicesLike,
    model: ModelLike | Parafac2Result,
    mode: Mode = 0,
    *,
    mask: TensorLike | None = None,
    entry_weights: TensorLike | None = None,
) -> Array:
    """The sum of squared residuals of each slice along `mode`, over its observed entries.

    A sample with a large residual is not described by the components. See `leverage`.
    For a fit under another loss it is the slice's deviance: twice the amount by which its loss
    exceeds that of a perfect fit.

    Parameters
    ----------
    Y, model, mask, entry_weights
        As for `explained_variance`.
    mode : int or str
        For PARAFAC2, that of the slices or of the columns.

    Returns
    -------
    ndarray
        One number for each index of the mode, in the model's order. They have the squared
        units of the data.

    See Also
    --------
    leverage : How much each slice steers the model.

    Examples
    --------
    >>> import fastcp
    >>> fastcp.slice_residuals([[3, 0], [0, 4]], [[0, 4], [0, 1]]).round(6)
    array([9., 0.])
    """
    return _view_for_data(model).residuals(Y, mode, mask, entry_weights)


@serial_blas
def leverage(model: ModelLike | Parafac2Result, mode: Mode = 0) -> Array:
    """The influence, from 0 to 1, of each slice along `mode`: the diagonal of A A⁺.

    A sample near 1 has a component to itself. Dead components, below 1e-10 of the largest
    (1e-7 in single precision), do not count. A fit under another loss than the squared one is
    refused. See `slice_residuals`.

    Parameters
    ----------
    model : CPModel, (weights, factors), list of factors or Parafac2Result
    mode : int or str
        For PARAFAC2, that of the slices or of the columns.

    Returns
    -------
    ndarray
        One number for each index of the mode. They add up to the rank of the factor A.

    See Also
    --------
    slice_residuals : How well each slice is described.

    Examples
    --------
    >>> import fastcp
    >>> fastcp.leverage([[3, 4], [1, 1]]).round(6)
    array([0.36, 0.64])
    """
    refuse_other_loss("leverage", model)
    view = view_of(model)
    factor = view.loadings.factors[view.check_mode(mode)]
    (directions,), _ = unit_factors([factor], double_type(factor.dtype))
    rows = directions * live_components(*view.loadings)[:, None]
    _, values, basis = np.linalg.svd(rows, full_matrices=False)
    spanned = values > values[0] * len(rows) * np.finfo(factor.dtype).eps
    return np.sum(np.abs(basis[spanned]) ** 2, axis=0)


def _view_for_data(model: Any) -> ModelView:
    """The view of a model. One array may be a stack of factors, since Y confirms its shape."""
    if isinstance(model, np.ndarray) and model.ndim:
        return view_of(list(model))
    return view_of(model)
