"""Sweeps until every tensor of a stack has converged, each by its own error."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from array_api_compat import array_namespace

from ._algebra import balanced, squared_norm
from ._algorithm import Array
from ._problem import Problem
from ._updates import Update

# A test of convergence costs about a sweep, and makes the host wait for the device.
SWEEPS_PER_TEST = 10


class State(NamedTuple):
    """Where the B fits stand. All but the factors are B × 1 × 1."""

    A: list[Array]
    rel_error: Array
    penalised_error: Array  # the same with the ridge's penalty, which no sweep raises
    n_iter: Array
    converged: Array

    @classmethod
    def at_start(cls, problem: Problem, A: list[Array]) -> State:
        xp = array_namespace(problem.norm)
        unknown = xp.full_like(problem.norm, xp.inf)
        n_iter = xp.zeros_like(problem.norm, dtype=xp.int32)
        return cls(A, unknown, unknown, n_iter, xp.zeros_like(n_iter, dtype=xp.bool))


def iterate(problem: Problem, state: State, update: Update, tol: float, max_iter: int) -> State:
    """The state after at most `max_iter` more sweeps. A fit that has converged changes no more."""
    xp = array_namespace(problem.Y)
    size = problem.Y.shape[0]
    for n_done in range(0, max_iter, SWEEPS_PER_TEST):
        n_running = int(xp.count_nonzero(~state.converged))
        if n_running == 0:
            break
        if n_running <= size // 2:
            return _iterate_half(problem, state, update, tol, max_iter - n_done)
        advanced = _advance(problem, state, update, tol, min(SWEEPS_PER_TEST, max_iter - n_done))
        state = _map(partial(xp.where, state.converged), state, advanced)
    return state


def _advance(problem: Problem, state: State, update: Update, tol: float, n_sweeps: int) -> State:
    """Some sweeps of all fits, and the test of their convergence."""
    xp = array_namespace(problem.Y)
    A = state.A
    for _ in range(n_sweeps):
        A = problem.sweep(A, update)
    # Balancing keeps the model and lowers the penalty, which the sweeps alone would do slowly.
    A = balanced(A)
    squares = problem.squared_residual(A)
    penalised_error = xp.sqrt(squares + problem.ridge * sum(map(squared_norm, A)))
    # An error that rises has reached its rounding errors, so it counts as converged too.
    fall_per_sweep = (state.penalised_error - penalised_error) / n_sweeps
    converged = (fall_per_sweep < tol) & (tol > 0)
    return State(A, xp.sqrt(squares), penalised_error, state.n_iter + n_sweeps, converged)


def _iterate_half(
    problem: Problem, state: State, update: Update, tol: float, max_iter: int
) -> State:
    """Go on with the half of the stack that holds all running fits, so that a few cost little.

    Halving, unlike dropping each fit when it ends, gives few shapes. JAX compiles for every one.
    """
    xp = array_namespace(problem.Y)
    running_first = xp.argsort(xp.astype(state.converged[:, 0, 0], xp.int32))
    half = running_first.shape[0] // 2
    active = partial(_take, running_first[:half])
    finished = partial(_take, running_first[half:])
    smaller = Problem(*map(active, problem))
    continued = iterate(smaller, _map(active, state), update, tol, max_iter)
    joined = _map(lambda *parts: xp.concat(parts), continued, _map(finished, state))
    return _map(partial(_take, xp.argsort(running_first)), joined)


def _take(indices: Array, stack: Array | None) -> Array | None:
    if stack is None:
        return None
    return array_namespace(stack).take(stack, indices, axis=0)


def _map(function: Callable[..., Array], *states: State) -> State:
    """Apply a function to the arrays that correspond in the states."""
    factors, *others = zip(*states, strict=True)
    return State(list(map(function, *factors)), *(function(*arrays) for arrays in others))
