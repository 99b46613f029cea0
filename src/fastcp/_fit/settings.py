"""The shared options once they are checked, and the checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .._gradients.data import Source
from .._inputs.align import Target
from .._inputs.labels import Labels
from .._inputs.models import check_model, is_model_like
from .._model.result import CPResult
from .._utils.types import Array, Modes
from .._utils.validate import (
    check_choice,
    check_flag,
    check_integer,
    check_modes,
    check_non_negative,
    check_rng,
    describe,
)
from ..constraints._option import check_constraints, check_fixed_factor
from ..constraints._set import ConstraintSet
from ..losses import Loss
from ..losses._criteria import offers
from ..losses._option import check_loss, check_real_data
from .options import DEFAULTS


@dataclass(frozen=True)
class Settings:
    """The shared options, checked."""

    init: str | tuple[Array, list[Array]]
    rng: np.random.Generator
    tol: float
    # Whether `tol` was left open, so that the components must stop moving too.
    settles: bool
    max_iter: int
    loss: Loss
    weighted: bool
    # Without the ridge, whose strength depends on the data.
    constraints: ConstraintSet
    fixed: dict[int, Array]
    # None leaves it to the solver.
    ridge: float | Literal["auto"] | None
    n_starts: int | None
    callback: Callable[[CPResult], object] | None
    progress: bool | None

    @property
    def offers(self) -> set[str]:
        return offers(self.loss, self.weighted)

    def describe_loss(self) -> str:
        return f"the loss {self.loss!r}" + " with entry_weights" * self.weighted


def check_names(solver: str, options: Mapping[str, Any]) -> None:
    if unknown := sorted(options.keys() - DEFAULTS.keys()):
        raise TypeError(
            f"{solver}() got an unknown option {unknown[0]!r}; "
            f"the options of every solver are {', '.join(DEFAULTS)}"
        )


def check_options(
    options: Mapping[str, Any], source: Source, rank: int, labels: Labels
) -> Settings:
    shape, is_complex, weighted, _ = source
    given: dict[str, Any] = {**DEFAULTS, **options}
    dims, fixed = labels.dims, given["fixed_modes"]
    fixed = check_modes("fixed_modes", () if fixed is None else fixed, len(shape), dims)
    # A free factor is only a start, so its rows may stand for anything.
    data = Target(labels, shape, open_modes=set(range(len(shape))).difference(fixed))
    init = _check_init(given["init"], data, rank, is_complex)
    callback, progress, n_starts = given["callback"], given["progress"], given["n_starts"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, got {describe(callback)}")
    # Only an explicitly random start draws fresh entropy.
    repeatable = given["rng"] is None and init != "random"
    nonneg = check_nonneg(given["nonneg"], len(shape), is_complex, dims)
    loss = check_loss(given["loss"])
    check_real_data(loss, weighted, is_complex)
    if loss.nonneg:
        nonneg = tuple(range(len(shape)))
    if is_complex and isinstance(given["constraints"], Mapping) and given["constraints"]:
        raise ValueError("constraints are for real data, but Y is complex")
    bounding_loss = repr(loss) if loss.nonneg else None
    settings = Settings(
        init=init,
        rng=check_rng(0 if repeatable else given["rng"]),
        tol=check_non_negative("tol", DEFAULTS["tol"] if given["tol"] is None else given["tol"]),
        settles=given["tol"] is None,
        max_iter=check_integer("max_iter", given["max_iter"], 0),
        loss=loss,
        weighted=weighted,
        constraints=ConstraintSet(
            check_constraints(given["constraints"], nonneg, shape, rank, labels, bounding_loss)
        ),
        fixed=_fixed_factors(fixed, init),
        ridge=_check_ridge(given["ridge"]),
        n_starts=None if n_starts is None else check_integer("n_starts", n_starts, 1),
        callback=callback,
        progress=None if progress is None else check_flag("progress", progress),
    )
    _check_combination(settings, len(shape))
    return settings


def _check_init(init: Any, data: Target, rank: int, is_complex: bool) -> Any:
    if isinstance(init, str):
        return check_choice("init", init, ("auto", "svd", "gevd", "random"))
    if not is_model_like(init):
        raise TypeError(
            "init must be 'auto', 'svd', 'gevd', 'random', a list of factors or "
            f"(weights, factors), got {describe(init)}"
        )
    weights, factors, _ = check_model("init", init, rank, data)
    if not is_complex and any(np.iscomplexobj(array) for array in (weights, *factors)):
        raise TypeError("init must be real when Y is; for a complex model pass Y as complex")
    return weights, factors


def _check_ridge(ridge: Any) -> Any:
    if isinstance(ridge, str) and ridge != "auto":
        raise ValueError(f"ridge must be 'auto' or a number of at least 0, got {describe(ridge)}")
    return ridge if ridge is None or isinstance(ridge, str) else check_non_negative("ridge", ridge)


def check_nonneg(nonneg: Any, order: int, is_complex: bool, dims: Sequence[str] | None) -> Modes:
    if isinstance(nonneg, bool | np.bool_):
        nonneg = range(order) if nonneg else ()
    elif (isinstance(nonneg, str) and not dims) or not np.iterable(nonneg):
        raise TypeError(f"nonneg must be True, False or a list of modes, got {describe(nonneg)}")
    modes = check_modes("nonneg", nonneg, order, dims)
    if modes and is_complex:
        raise ValueError("nonneg has no meaning for complex data: Y must be real")
    return modes


def _fixed_factors(modes: Modes, init: Any) -> dict[int, Array]:
    if modes and isinstance(init, str):
        raise ValueError(f"fixed_modes needs the factors to keep in init, but init is {init!r}")
    return {mode: init[1][mode] for mode in modes}


def _check_combination(settings: Settings, order: int) -> None:
    fixed, nonneg = settings.fixed, settings.constraints.nonneg
    if negative := [mode for mode in nonneg if mode in fixed and (fixed[mode] < 0).any()]:
        if settings.loss.nonneg:
            raise ValueError(
                f"the loss {settings.loss!r} needs every mode non-negative, but the factor of "
                f"fixed mode {negative[0]} has negative entries"
            )
        others = [mode for mode in nonneg if mode not in negative]
        raise ValueError(
            f"mode {negative[0]} is in both nonneg and fixed_modes, but its factor in init has "
            f"negative entries: constrain only the other modes, as in cp_als(nonneg={others})"
        )
    for mode, group in settings.constraints.modes.items():
        if mode in fixed:
            check_fixed_factor(mode, group, fixed[mode])
    if len(fixed) == order and settings.constraints.shrinks:
        raise ValueError(
            "a penalty in constraints has no factor to act on when fixed_modes holds every mode"
        )
    if len(fixed) == order and settings.ridge:
        raise ValueError("ridge has no factor to act on when fixed_modes holds every mode")
