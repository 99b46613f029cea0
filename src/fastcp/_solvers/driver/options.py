"""The options that all solvers share: their types, defaults and documentation."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict, TypeVar

from ..._model.result import CPResult

Solver = TypeVar("Solver", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    init: Any
    rng: Any
    tol: float
    max_iter: int
    mask: Any
    nonneg: bool | Sequence[int]
    fixed_modes: Sequence[int]
    ridge: float | Literal["auto"] | None
    n_starts: int | None
    callback: Callable[[CPResult], object] | None
    progress: bool | None


DEFAULTS: Options = {
    "init": "auto", "rng": None, "tol": 1e-8, "max_iter": 1000, "mask": None, "nonneg": False,
    "fixed_modes": (), "ridge": 0.0, "n_starts": 1, "callback": None, "progress": None,
}  # fmt: skip

_DOCUMENTATION = """\
Y : array_like
    A tensor of order 2 or more: in memory, on disk or on Dask. NaN and masked entries
    are missing. It is never changed.
rank : int
    The number of components.
init : {"auto", "svd", "gevd", "random"}, list of factors or (weights, factors)
    The start. "auto" gives the same result on every call.
rng : int or numpy.random.Generator, optional
    The source of random starts. The global state is never used.
tol : float
    Stop when the relative error changes by less. 0 runs `max_iter` iterations.
max_iter : int
    Reaching it with ``tol > 0`` gives a `ConvergenceWarning`.
mask : array_like, optional
    True, or 1, where `Y` is observed.
nonneg : bool or list of int
    The modes whose factors must be non-negative; True for all.
fixed_modes : list of int
    Modes whose factors in `init` come back bit for bit.
ridge : float or "auto"
    Adds ½·ridge·Σ‖A‖² to the loss, over the factors that are not fixed. "auto" scales it to
    the noise.
n_starts : int
    Keep the best of this many starts: `init`, then random ones.
callback : callable, optional
    Called after each iteration with the `CPResult` so far. Returning True stops.
progress : bool, optional
    A bar on standard error. By default only in a terminal or notebook, after 2 s."""


def with_shared_options(**defaults: Any) -> Callable[[Solver], Solver]:
    """Spell out a solver's `**options` in its signature and docstring."""

    def spell_out(solver: Solver) -> Solver:
        signature = inspect.signature(solver)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in {**DEFAULTS, **defaults}.items()
        ]
        solver.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
        # Python 3.13 strips the indentation of docstrings, and earlier versions do not.
        text = inspect.cleandoc(solver.__doc__ or "")
        solver.__doc__ = text.replace("{shared}", _DOCUMENTATION)
        return solver

    return spell_out
