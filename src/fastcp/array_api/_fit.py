"""The result of a solver."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from array_api_compat import array_namespace

from ._algebra import hadamard, row_norms, unit_rows
from ._algorithm import Array, transpose
from ._iteration import State
from ._problem import Problem


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model, or a batch of them, which unpacks as ``weights, factors``.

    All arrays are of the data's library and on their device, and start with the batch's axes.

    Attributes
    ----------
    weights : array
        Of shape ``(..., R)``: real, not negative, and falling.
    factors : list of arrays
        Of shape ``(..., I_n, R)``. Columns have length 1, but may be zero where the weight is.
    rel_error : array
        ‖Y − Ŷ‖ / ‖Y‖ over the observed entries. It is 0 for a tensor of zeros, and NaN for one of
        which nothing is observed.
    n_iter : array
        The number of sweeps.
    converged : array
        Whether the tolerance was met.
    """

    __module__ = "fastcp.array_api"

    weights: Array
    factors: list[Array]
    rel_error: Array
    n_iter: Array
    converged: Array

    def __iter__(self) -> Iterator[Any]:
        return iter((self.weights, self.factors))

    def __getitem__(self, index: int) -> Any:
        return (self.weights, self.factors)[index]

    def __len__(self) -> int:
        return 2

    def __repr__(self) -> str:
        *batch, rank = self.weights.shape
        shape = tuple(factor.shape[-2] for factor in self.factors)
        if batch:
            n_converged = int(array_namespace(self.converged).count_nonzero(self.converged))
            return f"Fit(batch={tuple(batch)}, {shape=}, {rank=}, {n_converged} converged)"
        return (
            f"Fit({shape=}, {rank=}, rel_error={float(self.rel_error):.6g}, "
            f"n_iter={int(self.n_iter)}, converged={bool(self.converged)})"
        )


def final_fit(problem: Problem, state: State, batch: tuple[int, ...]) -> Fit:
    """The fits in the units of the data, with their components sorted, in the batch's shape."""
    xp = array_namespace(problem.Y)

    def unstacked(stack: Array) -> Array:
        return xp.reshape(stack, (*batch, *stack.shape[1:]))

    weights = problem.norm * hadamard(map(row_norms, state.A))
    falling = xp.argsort(weights, axis=1, descending=True)
    weights = xp.take_along_axis(weights, falling, axis=1)
    A = [xp.take_along_axis(unit_rows(factor), falling, axis=1) for factor in state.A]

    rel_error = state.rel_error
    converged = state.converged
    if problem.observed is not None:
        modes = tuple(range(1, problem.Y.ndim))
        has_data = xp.any(problem.observed != 0, axis=modes)[:, None, None]
        rel_error = xp.where(has_data, rel_error, xp.nan)
        converged = converged & has_data

    return Fit(
        weights=unstacked(weights[:, :, 0]),
        factors=[unstacked(transpose(factor)) for factor in A],
        rel_error=unstacked(rel_error[:, 0, 0]),
        n_iter=unstacked(state.n_iter[:, 0, 0]),
        converged=unstacked(converged[:, 0, 0]),
    )
