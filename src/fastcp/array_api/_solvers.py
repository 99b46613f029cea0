"""The public solvers."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from array_api_compat import array_namespace

from .._utils.validate import check_choice, check_integer, check_non_negative, check_rng
from .._utils.warnings import LAST_ITERATE_NOTE, one_warning_each
from ._algorithm import Array
from ._checks import check_data, check_start, check_workspace
from ._fit import Fit, final_fit
from ._iteration import State, iterate
from ._libraries import compiled
from ._problem import Problem
from ._starts import orthogonalised, random_start, ready_for_ridge, rescaled
from ._updates import Update, least_squares, multiplicative
from ._warnings import (
    name_of,
    warn_of_cancelling,
    warn_of_empty_slices,
    warn_of_negative_entries,
    warn_of_no_convergence,
)

Init: TypeAlias = Literal["auto", "random"] | Fit | Sequence[Array]
Seed: TypeAlias = int | np.random.Generator | None


def cp_als(
    Y: Array,
    rank: int,
    *,
    init: Init = "auto",
    rng: Seed = None,
    ridge: float = 0.0,
    tol: float = 1e-8,
    max_iter: int = 1000,
    batch_dims: int = 0,
) -> Fit:
    """Fit a CP model to a tensor, or to each of a batch, by alternating least squares (2.14).

    Each tensor gets one start. From a given one, the iterates are those of
    ``fastcp.cp_als(accelerate=False)``, unless there is a ridge. The fit is not meant to be
    differentiated, and cannot run under ``jax.jit``.

    Parameters
    ----------
    Y : array
        Real or complex, with at least 2 axes after those of the batch. NaN is missing, and so is a
        masked entry of NumPy's. It is never changed.
    rank : int
        The number of components.
    init : {"auto", "random"}, list of factors or (weights, factors)
        "auto" is a random start that is turned towards the data, and is the same on every call
        unless `rng` is given. Factors without the batch's axes serve every tensor.
    rng : int or numpy.random.Generator, optional
        The source of random starts, for every library.
    ridge : float
        Adds ½·ridge·Σ‖A‖² over the factors to the loss ½‖Y − Ŷ‖².
    tol : float
        A tensor has converged when its relative error falls by less in a sweep, on average over
        ten. 0 runs `max_iter` sweeps.
    max_iter : int
        The most sweeps, apart from the few that prepare a start.
    batch_dims : int
        How many leading axes of `Y` count separate tensors.

    Returns
    -------
    Fit
        It unpacks as ``weights, factors``, and has `rel_error`, `n_iter` and `converged`.
        After Ctrl-C, the exception's ``.result`` is the fit at the last test of convergence.

    Warns
    -----
    ConvergenceWarning
        If a fit stops before the tolerance is met.
    DegeneracyWarning
        If some components cancel.
    DataWarning
        If nothing is observed of a slice, or of a whole tensor.

    Examples
    --------
    >>> import numpy as np
    >>> from fastcp import array_api
    >>> rng = np.random.default_rng(0)
    >>> Y = np.einsum("bir,bjr,bkr->bijk", *rng.normal(size=(3, 20, 6, 2)))
    >>> array_api.cp_als(Y, 2, batch_dims=1)
    Fit(batch=(20,), shape=(6, 6, 6), rank=2, 20 converged)
    """
    return _solve(least_squares, Y, rank, init, rng, ridge, tol, max_iter, batch_dims)


def cp_ntf(
    Y: Array,
    rank: int,
    *,
    init: Init = "auto",
    rng: Seed = None,
    ridge: float = 0.0,
    tol: float = 1e-8,
    max_iter: int = 1000,
    batch_dims: int = 0,
) -> Fit:
    """Fit a non-negative CP model by multiplicative updates (2.18).

    The arguments, the result and the warnings are those of `cp_als`, but `Y` must be real and a
    given start must not be negative. "auto" is a positive random start. Negative entries in `Y`
    get a `DataWarning`, and the factors stay non-negative.

    Examples
    --------
    >>> import numpy as np
    >>> from fastcp import array_api
    >>> weights, factors = array_api.cp_ntf(np.outer([3, 4], [0, 2]), 1)
    >>> weights.round(6), factors[0].round(6).T
    (array([10.]), array([[0.6, 0.8]]))
    """
    return _solve(multiplicative, Y, rank, init, rng, ridge, tol, max_iter, batch_dims)


@one_warning_each()
def _solve(
    update: Update,
    Y: Array,
    rank: int,
    init: Init,
    rng: Seed,
    ridge: float,
    tol: float,
    max_iter: int,
    batch_dims: int,
) -> Fit:
    rank = check_integer("rank", rank, 1)
    ridge = check_non_negative("ridge", ridge)
    tol = check_non_negative("tol", tol)
    max_iter = check_integer("max_iter", max_iter, 1)
    Y, observed, batch = check_data(Y, batch_dims)
    xp = array_namespace(Y)
    nonneg = update is multiplicative
    if nonneg and xp.isdtype(Y.dtype, "complex floating"):
        raise TypeError("Y must be real for a non-negative model, but is complex")
    check_workspace(Y, observed is not None, rank)

    problem = compiled(Problem.of, Y, "ridge")(Y, observed, ridge)
    overflows = xp.isinf(problem.norm)
    if xp.any(overflows):
        raise ValueError(f"the norm of {name_of(overflows, batch)} overflows {Y.dtype}: rescale it")
    warn_of_empty_slices(problem, batch)
    if nonneg:
        warn_of_negative_entries(problem, batch)

    A = _start(problem, rank, init, rng, batch, nonneg)
    if ridge:
        A = ready_for_ridge(problem, A, update)
    try:
        state = iterate(problem, State.at_start(problem, A), update, tol, max_iter)
    except KeyboardInterrupt as interrupt:
        attributes = vars(interrupt)
        if "state" in attributes:
            attributes["result"] = final_fit(problem, attributes.pop("state"), batch)
            interrupt.add_note(LAST_ITERATE_NOTE)
        raise

    if tol:
        warn_of_no_convergence(state, batch, max_iter)
    warn_of_cancelling(state, batch)
    return final_fit(problem, state, batch)


def _start(
    problem: Problem, rank: int, init: Init, rng: Seed, batch: tuple[int, ...], nonneg: bool
) -> list[Array]:
    xp = array_namespace(problem.Y)
    generator = check_rng(rng)
    if not isinstance(init, str):
        A = check_start(init, problem.Y, rank, batch)
        if nonneg and any(xp.any(factor < 0) for factor in A):
            raise ValueError("init must not be negative for a non-negative model")
        return [rescaled(factor) for factor in A]

    check_choice("init", init, ("auto", "random"))
    if init == "auto" and rng is None:
        generator = np.random.default_rng(0)
    A = random_start(problem.Y, rank, generator, nonneg)
    if init == "auto" and not nonneg:
        return orthogonalised(problem, A)
    return A
