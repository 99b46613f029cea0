"""Sweeps until every tensor of a stack has converged, each by its own error."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from array_api_compat import array_namespace

from ._algebra import balanced, squared_norm
from ._algorithm import Array
from ._libraries import compiled
from ._problem import Problem
from ._updates import Update

# A test of convergence costs about a sweep, and makes the host wait for the device.
_SWEEPS_PER_TEST = 10
# Up to this many entries, the time of a sweep is mostly that of its calls, whatever the size.
_SMALL_STACK = 2**14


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
    """The state after at most `max_iter` more sweeps. A fit that has converged changes no more.

    On Ctrl-C, the exception's `state` is the state at the last test of convergence.
    """
    xp = array_namespace(problem.Y)
    # JAX compiles these two, if Y is its array. The strings name the arguments that are no arrays.
    sweep = compiled(Problem.sweep, problem.Y, "update")
    tested = compiled(_tested, problem.Y, "tol")
    size = problem.Y.shape[0]
    is_large = math.prod(problem.Y.shape) > _SMALL_STACK
    try:
        for n_done in range(0, max_iter, _SWEEPS_PER_TEST):
            n_running = int(xp.count_nonzero(~state.converged))
            if n_running == 0:
                break
            if n_running <= size // 2 and is_large:
                return _iterate_half(problem, state, update, tol, max_iter - n_done)
            n_sweeps = min(_SWEEPS_PER_TEST, max_iter - n_done)
            A = state.A
            for _ in range(n_sweeps):
                A = sweep(problem, A, update)
            state = tested(problem, state, A, n_sweeps, tol)
    except KeyboardInterrupt as interrupt:
        # `_iterate_half` may have attached a later state.
        vars(interrupt).setdefault("state", state)
        raise
    return state


def _tested(problem: Problem, before: State, A: list[Array], n_sweeps: int, tol: float) -> State:
    """The state that some sweeps have led to. Fits that had converged before keep theirs."""
    xp = array_namespace(problem.Y)
    # Balancing keeps the model and lowers the penalty, which the sweeps alone would do slowly.
    A = balanced(A)
    squares = problem.squared_residual(A)
    penalised_error = xp.sqrt(squares + problem.ridge * sum(map(squared_norm, A)))
    # An error that rises has reached its rounding errors, so it counts as converged too.
    fall_per_sweep = (before.penalised_error - penalised_error) / n_sweeps
    converged = (fall_per_sweep < tol) & (tol > 0)
    after = State(A, xp.sqrt(squares), penalised_error, before.n_iter + n_sweeps, converged)
    return _map(partial(xp.where, before.converged), before, after)


def _iterate_half(
    problem: Problem, state: State, update: Update, tol: float, max_iter: int
) -> State:
    """Go on with the half of the stack that holds all running fits, so that a few cost little.

    Halving, unlike dropping each fit when it ends, gives few shapes. JAX compiles for every one.
    """
    order, smaller, active, finished = compiled(_divided, problem.Y)(problem, state)
    try:
        active = iterate(smaller, active, update, tol, max_iter)
    except KeyboardInterrupt as interrupt:
        attributes = vars(interrupt)
        attributes["state"] = _joined(order, attributes.get("state", active), finished)
        raise
    return compiled(_joined, problem.Y)(order, active, finished)


def _divided(problem: Problem, state: State) -> tuple[Array, Problem, State, State]:
    """An order with the running fits first, the first half's problem, and both halves' states."""
    xp = array_namespace(problem.Y)
    order = xp.argsort(xp.astype(state.converged[:, 0, 0], xp.int32))
    half = order.shape[0] // 2
    first = partial(_take, order[:half])
    second = partial(_take, order[half:])
    return order, Problem(*map(first, problem)), _map(first, state), _map(second, state)


def _joined(order: Array, first: State, second: State) -> State:
    """The halves of `_divided` as one state, in the original order."""
    xp = array_namespace(order)
    places = xp.argsort(order)
    return _map(lambda *halves: _take(places, xp.concat(halves)), first, second)


def _take(indices: Array, stack: Array | None) -> Array | None:
    if stack is None:
        return None
    return array_namespace(stack).take(stack, indices, axis=0)


def _map(function: Callable[..., Array], *states: State) -> State:
    """Apply a function to the arrays that correspond in the states."""
    factors, *others = zip(*states, strict=True)
    return State(list(map(function, *factors)), *(function(*arrays) for arrays in others))
