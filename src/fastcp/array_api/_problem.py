"""A stack of B tensors to be fitted: its sweeps (section 4 of the paper) and its errors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from array_api_compat import array_namespace, device

from ._algebra import frobenius_norm, gram, hadamard, nonzero, row_blocks, squared_norm
from ._algorithm import Array, khatri_rao, transpose, unfold
from ._layout import flattened, is_fortran, reversed_modes, sweep
from ._updates import Update

# For data of norm 1, this ridge leaves only the model 0. A larger one could overflow.
_MAX_RIDGE = 10.0


class Problem(NamedTuple):
    """The factors, each B × R × I, model every tensor divided by its norm.

    No square then overflows, whatever the unit of the data. The division is applied to the
    products with Y, so that Y itself need not be copied.
    """

    Y: Array  # with 0 in place of a missing entry
    observed: Array | None  # 1 or 0 for each entry, or None if nothing is missing
    norm: Array  # B × 1 × 1
    ridge: Array  # B × 1 × 1, as it applies to the divided tensors

    @classmethod
    def of(cls, Y: Array, observed: Array | None, ridge: float) -> Problem:
        xp = array_namespace(Y)
        order = Y.ndim - 1
        norm = frobenius_norm(flattened(Y))
        # The loss goes with the square of the norm, and the penalty with its power 2 / N.
        unit = nonzero(norm) ** (1 - 1 / order)
        # The ridge is capped by way of its square root, which is far from overflowing.
        root = ridge**0.5 / unit
        root = xp.where(root > _MAX_RIDGE**0.5, _MAX_RIDGE**0.5, root)
        return cls(Y, observed, norm, root**2)

    def sweep(self, A: Sequence[Array], update: Update) -> list[Array]:
        """The factors after each has been updated once, from its normal equations Γ A = G."""
        if self.observed is None:
            return self._sweep_complete(list(A), update)
        return self._sweep_incomplete(list(A), update)

    def _sweep_complete(self, A: list[Array], update: Update) -> list[Array]:
        """Γ is the Hadamard product of the other factors' Gram matrices (2.14)."""
        xp = array_namespace(self.Y)
        unit = nonzero(self.norm)
        penalty = self._penalty(A)
        conjugates = [xp.conj(factor) for factor in A]
        grams = [gram(factor) for factor in A]
        for n, G in sweep(self.Y, conjugates):
            gamma = hadamard(grams[:n] + grams[n + 1 :]) + penalty
            A[n] = update(gamma, G / unit, A[n])
            conjugates[n] = xp.conj(A[n])
            grams[n] = gram(A[n])
        return A

    def _sweep_incomplete(self, A: list[Array], update: Update) -> list[Array]:
        """Each index of a mode has its own Γ, which is summed over its observed entries.

        That sum is Algorithm 2 again: on the mask, with R² components that are pairs of the R.
        """
        xp = array_namespace(self.Y)
        unit = nonzero(self.norm)
        penalty = self._penalty(A)[:, None, :, :]
        size, rank, _ = A[0].shape
        conjugates = [xp.conj(factor) for factor in A]
        pairs = [_pairs(factor) for factor in A]
        sweeps = zip(sweep(self.Y, conjugates), sweep(self.observed, pairs), strict=True)
        for (n, G), (_, sums) in sweeps:
            # The indices join the batch, each as a factor with one column.
            gamma = xp.reshape(transpose(sums), (size, -1, rank, rank)) + penalty
            columns = update(gamma, transpose(G / unit)[..., None], transpose(A[n])[..., None])
            A[n] = transpose(columns[..., 0])
            conjugates[n] = xp.conj(A[n])
            pairs[n] = _pairs(A[n])
        return A

    def _penalty(self, A: Sequence[Array]) -> Array:
        """What the ridge adds to Γ."""
        xp = array_namespace(self.Y)
        return self.ridge * xp.eye(A[0].shape[-2], dtype=self.Y.dtype, device=device(self.Y))

    def squared_residual(self, A: Sequence[Array]) -> Array:
        """The square of the relative error (2.12), over the observed entries.

        It is summed from the residuals. The cheaper formula of `squared_error` cancels, and in
        single precision could not tell an error below 0.001 from none.
        """
        Y = self.Y
        observed = self.observed
        if is_fortran(Y, len(A)):
            Y = reversed_modes(Y, len(A))
            if observed is not None:
                observed = reversed_modes(observed, len(A))
            A = A[::-1]
        matrix, split = unfold(Y, A)
        left = transpose(khatri_rao(A[:split]))
        right = khatri_rao(A[split:])
        unit = nonzero(self.norm)
        total = 0
        for rows in row_blocks(matrix):
            residual = matrix[:, rows, :] / unit - left[:, rows, :] @ right
            if observed is not None:
                mask, _ = unfold(observed, A)
                residual = residual * mask[:, rows, :]
            total = total + squared_norm(residual)
        return total


def _pairs(factor: Array) -> Array:
    """The R² × I entrywise products of two components, of which the first is conjugated."""
    xp = array_namespace(factor)
    products = xp.conj(factor)[:, :, None, :] * factor[:, None, :, :]
    return xp.reshape(products, (factor.shape[0], -1, factor.shape[-1]))
