"""The options that all solvers share: their types and defaults."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np

from .._model.result import CPResult
from .._utils.types import Mode, ModelLike, TensorLike
from ..constraints._option import ConstraintsLike
from ..losses._option import LossLike

Solver = TypeVar("Solver", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """The types of the shared options, for a solver's `**options`."""

    init: Literal["auto", "svd", "gevd", "random"] | ModelLike
    rng: int | np.random.Generator | np.random.RandomState | None
    tol: float | None
    max_iter: int
    mask: TensorLike | None
    loss: LossLike
    entry_weights: TensorLike | None
    nonneg: bool | Sequence[Mode]
    constraints: ConstraintsLike | None
    fixed_modes: Sequence[Mode]
    ridge: float | Literal["auto"] | None
    n_starts: int | None
    callback: Callable[[CPResult], object] | None
    progress: bool | None


DEFAULTS: Options = {
    "init": "auto", "rng": None, "tol": 1e-8, "max_iter": 1000, "mask": None, "nonneg": False,
    "fixed_modes": (), "ridge": 0.0, "n_starts": 1, "callback": None, "progress": None,
    "constraints": None, "loss": "squared", "entry_weights": None,
}  # fmt: skip


def with_shared_options(**defaults: Any) -> Callable[[Solver], Solver]:
    """A decorator that replaces `**options` in a solver's signature by the shared options.

    It changes only what `inspect.signature` and `help` show. `defaults` override `DEFAULTS` there.
    """

    def spell_out(solver: Solver) -> Solver:
        signature = inspect.signature(solver)
        specific = [
            parameter
            for parameter in signature.parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD
        ]
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in {**DEFAULTS, **defaults}.items()
        ]
        solver.__signature__ = signature.replace(parameters=specific + shared)  # type: ignore[attr-defined]
        return solver

    return spell_out
