"""Alternating least squares, (2.14), and its non-negative form HALS."""

from __future__ import annotations

from functools import partial
from typing import Any, Literal, Unpack

from .._core.schedule import update_order
from .._model.result import CPResult
from .._types import Array, RowList
from .._validate import check_flag, check_mode_order
from .alternating import Alternating
from .driver import Method, solve
from .options import Options, with_shared_options
from .problem import Problem
from .starts import Start, to_scale

_SWEEPS_BEFORE_RIDGE = 5


@with_shared_options()
def cp_als(
    Y: Any,
    rank: int,
    *,
    accelerate: bool = True,
    mode_order: Literal["natural", "pivot"] = "natural",
    **options: Unpack[Options],
) -> CPResult:
    """Fit a CP model by alternating least squares.

    Parameters
    ----------
    {shared}
    accelerate : bool
        Extrapolate between updates, which often saves most sweeps. False is plain ALS.
    mode_order : {"natural", "pivot"}
        Update modes 0 to N − 1, as TensorLy and pyttb do, or from the split outwards.

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (6, 7, 8)]).to_tensor()
    >>> fit = fastcp.cp_als(Y, 2)
    >>> fit.converged, fit.rel_error < 1e-6
    (True, True)
    """
    accelerate = check_flag("accelerate", accelerate)
    check_mode_order(mode_order)
    stepper = partial(als_stepper, accelerate=accelerate, mode_order=mode_order)
    description = "extrapolated ALS" if accelerate else "ALS"
    return solve(Method("cp_als", description, stepper), Y, rank, options)


def als_stepper(
    problem: Problem, starts: list[Start], accelerate: bool = True, mode_order: str = "natural"
) -> Alternating:
    data, steps = problem.data, problem.data.steps(problem.rank)
    # A mode's equations have at most as many independent rows as its slices have entries.
    singular = [not problem.ridge and problem.rank > data.size // size for size in data.shape]

    def update(mode: int, gram: Array, target: Array, current: Array) -> Array:
        if mode in problem.nonneg:
            return steps.solve_nonneg(gram, target, current)
        return steps.solve(gram, target, current, data.precision, singular[mode])

    order = update_order(data.shape, mode_order)
    # Least squares takes any start in its stride; a bound or a ridge does not.
    if problem.ridge:
        factors = [settled(problem, start) for start in starts]
    else:
        factors = [to_scale(problem, s.factors) if problem.nonneg else s.factors for s in starts]
    return Alternating(problem, factors, update, order, accelerate)


def settled(problem: Problem, start: Start, sweeps: int = 5) -> RowList:
    """A start that is in scale and balanced, after a few sweeps without a ridge if need be.

    Singular vectors come with arbitrary signs and pairings, which short steps are slow to put
    right. And a ridge shrinks a component that does not yet fit anything to zero, for good.
    """
    if start.kind != "svd" and not (start.kind == "random" and problem.ridge):
        return to_scale(problem, start.factors)
    if problem.ridge:
        sweeps += _SWEEPS_BEFORE_RIDGE
    stepper = als_stepper(problem._replace(tol=0.0, ridge=0.0), [start])
    for _ in range(sweeps):
        (iterate,) = stepper.step()
    return problem.balanced(iterate.factors)
