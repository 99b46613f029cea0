"""Products of the unfolded tensor with the Khatri-Rao product of the other factors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._core import contractions, listed
from .._core.listed_sums import survey_list
from .._core.schedule import update_order
from .._core.sweep import Sweep, new_sweep
from .._inputs.adapt import in_memory
from .._inputs.labels import Labels
from .._inputs.operands import gather_with_factors
from .._storage.lists import ListTensor, open_list
from .._storage.opening import open_tensor
from .._storage.survey import survey
from .._storage.tensor import Tensor
from .._utils.algebra import to_rows
from .._utils.types import Array, Mode, Modes, TensorLike
from .._utils.validate import all_finite, check_factor, check_mode, check_mode_order
from .operands import threads_for_call, with_factors

_NO_MISSING = "Only cp_gradient and the solvers take missing entries"


def mttkrp_all(Y: TensorLike, factors: Sequence[ArrayLike]) -> list[Array]:
    """Multiply each unfolding of `Y` by the Khatri-Rao product of the other factors.

    This is Algorithm 2 of the paper. It reads `Y` once and never permutes it.

    Parameters
    ----------
    Y : array_like
        A finite tensor of order 2 or more: dense or sparse, in memory, on disk or on Dask.
    factors : list of array_like
        ``factors[n]`` has shape ``(Y.shape[n], R)``. Complex factors are conjugated.

    Returns
    -------
    list of ndarray
        One matrix for each mode, shaped like its factor, in the common type of the inputs.

    See Also
    --------
    mttkrp : One mode alone.
    mttkrp_sweep : For factors that change from mode to mode.

    References
    ----------
    Phan, Tichavský and Cichocki, On fast computation of gradients for CANDECOMP/PARAFAC
    algorithms, arXiv:1204.1586.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> Y = np.ones((2, 3, 4))
    >>> G = fastcp.mttkrp_all(Y, [np.ones((size, 2)) for size in Y.shape])
    >>> G[0]
    array([[12., 12.],
           [12., 12.]])
    """
    tensor, rows, _ = _open_complete(Y, factors)
    with threads_for_call(tensor, len(rows[0])), np.errstate(all="ignore"):
        if isinstance(tensor, ListTensor):
            products, _ = listed.products(tensor, rows, tuple(range(len(rows))))
        else:
            products, _ = contractions.products(tensor, rows)
        return _as_results(tensor, products)


def mttkrp(Y: TensorLike, factors: Sequence[ArrayLike], mode: Mode) -> Array:
    """The product of `mttkrp_all` for one mode, at about half the cost.

    Parameters
    ----------
    Y, factors
        As for `mttkrp_all`. The values of ``factors[mode]`` play no part.
    mode : int or str
        A number, or the name of a dimension of a labelled array.

    Returns
    -------
    ndarray
        Shaped like ``factors[mode]``. Mode 0 of 3 gives G[i, r] = Σ Y[i, j, k] B[j, r] C[k, r].

    See Also
    --------
    mttkrp_all : Every mode, from one read of `Y`.

    Examples
    --------
    >>> import fastcp
    >>> fastcp.mttkrp([[1, 2], [3, 4]], [[1, 1], [1, 0]], 0)
    array([[1.],
           [3.]])
    """
    tensor, rows, labels = _open_complete(Y, factors)
    mode = check_mode("mode", mode, len(rows), labels.dims)
    with threads_for_call(tensor, len(rows[0])), np.errstate(all="ignore"):
        if isinstance(tensor, ListTensor):
            (product,), _ = listed.products(tensor, rows, (mode,))
        else:
            product = contractions.project_tensor(tensor, (mode,), [rows])[0].values
        return _as_results(tensor, [product])[0]


def mttkrp_sweep(
    Y: TensorLike,
    factors: Sequence[ArrayLike],
    *,
    mode_order: Literal["natural", "pivot"] = "natural",
) -> Iterator[tuple[int, Array]]:
    """Yield ``(mode, G)`` for each mode, reading ``factors[mode]`` again after each yield.

    An alternating algorithm gets a whole sweep from two reads of `Y`, as a rule.

    Parameters
    ----------
    Y, factors
        As for `mttkrp_all`. Replace ``factors[mode]``, or change it in place, before asking
        for the next mode. Changes to other factors during the sweep are not seen.
    mode_order : {"natural", "pivot"}
        0 to N − 1, or the paper's order from the split outwards.

    Yields
    ------
    mode : int
    G : ndarray
        The `mttkrp` of that mode, for the factors as they then are.

    Examples
    --------
    One sweep of ALS:

    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = rng.random((4, 5, 6))
    >>> A = [rng.random((size, 2)) for size in Y.shape]
    >>> for n, G in fastcp.mttkrp_sweep(Y, A):
    ...     gram = np.prod([a.T @ a for m, a in enumerate(A) if m != n], axis=0)
    ...     A[n] = np.linalg.solve(gram, G.T).T
    """
    check_mode_order(mode_order)
    tensor, rows, _ = _open_complete(Y, factors)
    order = update_order(tensor.shape, mode_order)
    return _sweep(tensor.for_many_passes(), factors, rows, order)


def _sweep(
    tensor: Tensor | ListTensor, factors: Sequence[ArrayLike], current: list[Array], order: Modes
) -> Iterator[tuple[int, Array]]:
    """The generator behind `mttkrp_sweep`, which is apart so that bad arguments fail at the call.

    `factors` is the user's list, and `current` holds the operands that were last read from it.
    """
    sweep: listed.ListSweep | Sweep
    if isinstance(tensor, ListTensor):
        sweep = listed.ListSweep(tensor)
    else:
        sweep = new_sweep(tensor, order, repeats=False)
    for mode in order:
        with threads_for_call(tensor, len(current[0])), np.errstate(all="ignore"):
            (product,) = _as_results(tensor, sweep.products(mode, [current]))
        yield mode, product
        if mode == order[-1]:
            return
        name = f"factors[{mode}]"
        updated = in_memory(name, factors[mode]).values
        factor = check_factor(name, updated, tensor.shape[mode], len(current[mode]))
        if factor.dtype.kind == "c" and tensor.dtype.kind != "c":
            remedy = "start from complex factors"
            raise TypeError(f"{name} became complex during a real sweep: {remedy}")
        current[mode] = _operands(tensor, [factor])[0]


def _open_complete(Y: Any, factors: Any) -> tuple[Tensor | ListTensor, list[Array], Labels]:
    """The tensor, the operands for it and its labels. A tensor with a mask is refused."""
    inputs, matrices = gather_with_factors(Y, factors)
    tensor: Tensor | ListTensor = open_list(inputs.values) or open_tensor(inputs.values)
    if tensor.has_mask:
        kind = "a list of observations" if isinstance(tensor, ListTensor) else "a masked array"
        raise ValueError(f"Y must be complete, but is {kind}. {_NO_MISSING}")
    tensor, matrices = with_factors(tensor, matrices)
    return tensor, _operands(tensor, matrices), inputs.labels


def _operands(tensor: Tensor | ListTensor, matrices: Sequence[Array]) -> list[Array]:
    """Public I × R factors as conjugated R × I copies in the tensor's type."""
    dtype = tensor.dtype
    rows = to_rows(matrices, dtype)
    return [factor.conj() for factor in rows] if dtype.kind == "c" else rows


def _as_results(tensor: Tensor | ListTensor, products: list[Array]) -> list[Array]:
    """The products as public I × R matrices, which must be finite.

    Any NaN or infinity in Y reaches the products, so Y needs no pass of its own to check it.
    """
    dtype = tensor.dtype
    results = []
    for product in products:
        result = product.T.astype(dtype, order="C")
        if not all_finite(result):
            _refuse_not_finite(tensor)
        results.append(result)
    return results


def _refuse_not_finite(tensor: Tensor | ListTensor) -> NoReturn:
    """Raise the error that says why a product is not finite: NaN, infinity or overflow."""
    found = survey_list(tensor)[0] if isinstance(tensor, ListTensor) else survey(tensor)
    if found.n_nan:
        raise ValueError(f"Y must be finite, but holds {found.n_nan} NaN. {_NO_MISSING}")
    found.refuse_infinite()
    raise ValueError(f"the product of Y and factors overflows {tensor.dtype}: rescale them")
