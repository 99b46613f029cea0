"""What the user should know about a fit. Each warning names the first tensor that it concerns."""

import numpy as np
from array_api_compat import array_namespace

from .._utils.warnings import ConvergenceWarning, DataWarning, DegeneracyWarning, warn
from ._algebra import hadamard, row_norms, squared_model_norm
from ._algorithm import Array
from ._iteration import State
from ._problem import Problem

# Two components that are each this many times as large as their sum have a cosine of -0.875.
_CANCELLING_RATIO = 2.0


def first_flagged(flags: Array) -> int:
    """The index of the first True in a vector."""
    xp = array_namespace(flags)
    return int(xp.argmax(xp.astype(flags, xp.int32)))


def name_of(flags: Array, batch: tuple[int, ...]) -> str:
    """The first flagged tensor as the user would index it, and how many others there are."""
    xp = array_namespace(flags)
    if not batch:
        return "Y"
    flags = xp.reshape(flags, (-1,))
    index = ", ".join(map(str, np.unravel_index(first_flagged(flags), batch)))
    n_others = int(xp.count_nonzero(flags)) - 1
    if n_others == 0:
        return f"Y[{index}]"
    return f"Y[{index}] (like {n_others} more of the batch)"


def warn_of_negative_entries(problem: Problem, batch: tuple[int, ...]) -> None:
    xp = array_namespace(problem.Y)
    is_negative = xp.min(problem.Y, axis=tuple(range(1, problem.Y.ndim))) < 0
    if xp.any(is_negative):
        warn(
            f"{name_of(is_negative, batch)} has negative entries, which a non-negative model "
            "cannot follow",
            DataWarning,
        )


def warn_of_empty_slices(problem: Problem, batch: tuple[int, ...]) -> None:
    if problem.observed is None:
        return
    xp = array_namespace(problem.Y)
    is_missing = problem.observed == 0
    axes = range(1, problem.Y.ndim)
    is_blank = xp.all(is_missing, axis=tuple(axes))
    if xp.any(is_blank):
        warn(f"{name_of(is_blank, batch)} is all NaN, so its model is zero", DataWarning)
    for mode, axis in enumerate(axes):
        others = tuple(other for other in axes if other != axis)
        is_empty = xp.all(is_missing, axis=others) & ~is_blank[:, None]
        flags = xp.any(is_empty, axis=1)
        if xp.any(flags):
            index = first_flagged(is_empty[first_flagged(flags), :])
            warn(
                f"{name_of(flags, batch)} has nothing observed at index {index} of mode {mode}, "
                "so the loadings there are zero",
                DataWarning,
            )


def warn_of_no_convergence(state: State, batch: tuple[int, ...], max_iter: int) -> None:
    xp = array_namespace(state.converged)
    if not xp.all(state.converged):
        warn(
            f"the fit of {name_of(~state.converged, batch)} has not converged after "
            f"{max_iter=} sweeps: raise max_iter or tol, or go on from the result with init=",
            ConvergenceWarning,
        )


def warn_of_cancelling(state: State, batch: tuple[int, ...]) -> None:
    """A component can be much larger than the whole model only if others cancel it."""
    xp = array_namespace(*state.A)
    weights = xp.sort(hadamard(map(row_norms, state.A)), axis=1, descending=True)
    is_large = weights**2 > _CANCELLING_RATIO**2 * xp.abs(squared_model_norm(state.A))
    flags = is_large[:, 0, 0]
    if xp.any(flags):
        n_large = int(xp.count_nonzero(is_large[first_flagged(flags), :, 0]))
        warn(
            f"the fit of {name_of(flags, batch)} has components that cancel each other, so they "
            f"have no meaning (those numbered {list(range(n_large))} are over twice as large as "
            "the whole model): try a ridge or a lower rank",
            DegeneracyWarning,
        )
