"""The all-mode gradient and the loss, for factors that are I × R as everywhere in fastcp."""

from collections.abc import Iterator, Sequence

from array_api_compat import array_namespace

from ._algebra import inner, row_blocks, squared_model_norm, squared_norm
from ._algorithm import Array, khatri_rao, transpose, unfold
from ._checks import check_operands, check_replacement
from ._layout import all_modes, is_fortran, reversed_modes, sweep


def mttkrp_all(Y: Array, factors: Sequence[Array]) -> list[Array]:
    """Multiply each unfolding of `Y` by the Khatri-Rao product of the other factors.

    This is Algorithm 2 of the paper. It takes two matrix products with `Y`, whatever its order.

    Parameters
    ----------
    Y : array
        Of shape ``(..., I_1, …, I_N)``. Its values are not looked at, so a NaN gives NaN.
    factors : list of arrays
        N ≥ 2 matrices of shape ``(..., I_n, R)``. Complex ones are conjugated. Their leading axes
        and those of `Y` are a batch, and are broadcast against each other.

    Returns
    -------
    list of arrays
        One of shape ``(..., I_n, R)`` for each mode, in the common type of the inputs.

    Examples
    --------
    >>> import numpy as np
    >>> from fastcp import array_api
    >>> Y = np.ones((2, 3, 4))
    >>> array_api.mttkrp_all(Y, [np.ones((size, 2)) for size in Y.shape])[0]
    array([[12., 12.],
           [12., 12.]])
    """
    Y, A = check_operands(Y, factors)
    xp = array_namespace(Y)
    G = dict(all_modes(Y, [xp.conj(factor) for factor in A]))
    return [transpose(G[n]) for n in range(len(A))]


def mttkrp_sweep(Y: Array, factors: Sequence[Array]) -> Iterator[tuple[int, Array]]:
    """Yield ``(mode, G)`` for each mode, reading ``factors[mode]`` again after each yield.

    An alternating algorithm gets a whole sweep from two matrix products with `Y`.

    Parameters
    ----------
    Y, factors
        As for `mttkrp_all`. Replace ``factors[mode]``, or change it in place, before asking for
        the next mode, and leave the other factors as they are.

    Yields
    ------
    mode : int
        From 0 to N − 1.
    G : array
        That mode's result of `mttkrp_all`, for the factors as they then are.

    Examples
    --------
    One sweep of ALS:

    >>> import numpy as np
    >>> from fastcp import array_api
    >>> rng = np.random.default_rng(0)
    >>> Y = rng.random((4, 5, 6))
    >>> A = [rng.random((size, 2)) for size in Y.shape]
    >>> for n, G in array_api.mttkrp_sweep(Y, A):
    ...     gram = np.prod([a.T @ a for m, a in enumerate(A) if m != n], axis=0)
    ...     A[n] = np.linalg.solve(gram, G.T).T
    """
    # The checks stand outside the generator, so that bad input fails at the call.
    Y, A = check_operands(Y, factors)
    xp = array_namespace(Y)

    def products() -> Iterator[tuple[int, Array]]:
        conjugates = [xp.conj(factor) for factor in A]
        for n, G in sweep(Y, conjugates):
            yield n, transpose(G)
            conjugates[n] = xp.conj(check_replacement(f"factors[{n}]", factors[n], A[n]))

    return products()


def squared_error(Y: Array, factors: Sequence[Array]) -> Array:
    """The loss ½‖Y − Ŷ‖² of the model Ŷ that the factors make, without forming Ŷ.

    It takes one matrix product with `Y`, and the library's automatic differentiation takes one
    more for the gradients of all factors, as Algorithm 2 does.

    Parameters
    ----------
    Y, factors
        As for `mttkrp_all`.

    Returns
    -------
    array
        One real number for each tensor of the batch. It is ½‖Y‖² − ⟨Y, Ŷ⟩ + ½‖Ŷ‖², so its rounding
        error is relative to ‖Y‖², and can make it negative for an exact fit.

    Examples
    --------
    >>> import numpy as np
    >>> from fastcp import array_api
    >>> float(array_api.squared_error(np.eye(2), [np.ones((2, 1)), np.ones((2, 1))]))
    1.0
    """
    Y, A = check_operands(Y, factors)
    xp = array_namespace(Y)
    if is_fortran(Y, len(A)):
        Y = reversed_modes(Y, len(A))
        A = A[::-1]
    matrix, split = unfold(Y, A)
    right = xp.conj(khatri_rao(A[split:])) @ transpose(matrix)  # (3.10)
    overlap = inner(khatri_rao(A[:split]), right)
    data_squares = sum(squared_norm(matrix[..., rows, :]) for rows in row_blocks(matrix))
    error = data_squares - 2 * overlap + squared_model_norm(A)  # (2.12)
    return (error / 2)[..., 0, 0]
