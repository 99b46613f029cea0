"""The checks of the options that all solvers share, and the `Settings` that they give."""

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

# Options of TensorLy and pyttb, and the shared option that serves the same purpose.
_PEER_OPTIONS = {
    # TensorLy
    "n_iter_max": "max_iter",
    "random_state": "rng",
    "tol_outer": "tol",
    "l2_reg": "ridge",
    "non_negative": "nonneg",
    "nn_modes": "nonneg",
    "verbose": "progress",
    # pyttb
    "maxiters": "max_iter",
    "stoptol": "tol",
    "objective": "loss",
    "printitn": "progress",
}


@dataclass(frozen=True)
class Settings:
    """The shared options, checked."""

    init: str | tuple[Array, list[Array]]
    rng: np.random.Generator
    tol: float
    # Whether the user passed tol=None. The components must then stop moving too.
    is_tol_automatic: bool
    max_iter: int
    loss: Loss
    # Whether there are entry weights.
    weighted: bool
    # The constraints and penalties, except for the ridge, whose strength depends on the data.
    constraints: ConstraintSet
    # The I × R factor of each fixed mode.
    fixed: dict[int, Array]
    # For the ridge and the number of starts, None leaves the choice to the solver.
    ridge: float | Literal["auto"] | None
    n_starts: int | None
    callback: Callable[[CPResult], object] | None
    progress: bool | None

    @property
    def offers(self) -> set[str]:
        """What the loss, with the entry weights if there are any, can give a solver."""
        return offers(self.loss, self.weighted)

    def describe_loss(self) -> str:
        text = f"the loss {self.loss!r}"
        if self.weighted:
            text += " with entry_weights"
        return text


def check_names(solver: str, options: Mapping[str, Any]) -> None:
    """Refuse an option that is not among the shared ones, and translate those of peers."""
    unknown = sorted(options.keys() - DEFAULTS.keys())
    if not unknown:
        return
    message = f"{solver}() got an unknown option {unknown[0]!r}"
    replacements = [
        f"{_PEER_OPTIONS[name]} in place of {name}" for name in unknown if name in _PEER_OPTIONS
    ]
    if replacements:
        message += f": use {', '.join(replacements)}"
    raise TypeError(f"{message}; the options of every solver are {', '.join(DEFAULTS)}")


def check_options(
    options: Mapping[str, Any], source: Source, rank: int, labels: Labels
) -> Settings:
    """Check the shared options against the data and each other, and fill in their defaults."""
    shape, is_complex, weighted, _ = source
    order = len(shape)
    given: dict[str, Any] = {**DEFAULTS, **options}

    fixed_modes = () if given["fixed_modes"] is None else given["fixed_modes"]
    fixed_modes = check_modes("fixed_modes", fixed_modes, order, labels.dims)
    # A free factor is only a start, so its labels may differ from the data's without a warning.
    free_modes = set(range(order)).difference(fixed_modes)
    target = Target(labels, shape, open_modes=free_modes)
    init = _check_init(given["init"], target, rank, is_complex)
    callback = given["callback"]
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, got {describe(callback)}")

    nonneg = check_nonneg(given["nonneg"], order, is_complex, labels.dims)
    loss = check_loss(given["loss"])
    check_real_data(loss, weighted, is_complex)
    # The name of a loss that makes every mode non-negative, for the messages about constraints.
    bounding_loss = None
    if loss.nonneg:
        nonneg = tuple(range(order))
        bounding_loss = repr(loss)
    if is_complex and isinstance(given["constraints"], Mapping) and given["constraints"]:
        raise ValueError("constraints are for real data, but Y is complex")

    seed = given["rng"]
    if seed is None and init != "random":
        # Fits are repeatable by default. Only an explicitly random start draws fresh entropy.
        seed = 0
    rng = check_rng(seed)
    is_tol_automatic = given["tol"] is None
    tol = check_non_negative("tol", DEFAULTS["tol"] if is_tol_automatic else given["tol"])
    max_iter = check_integer("max_iter", given["max_iter"], 0)
    by_mode = check_constraints(given["constraints"], nonneg, shape, rank, labels, bounding_loss)
    constraints = ConstraintSet(by_mode)
    fixed = _fixed_factors(fixed_modes, init)
    ridge = _check_ridge(given["ridge"])
    n_starts = given["n_starts"]
    if n_starts is not None:
        n_starts = check_integer("n_starts", n_starts, 1)
    progress = given["progress"]
    if progress is not None:
        progress = check_flag("progress", progress)

    settings = Settings(
        init=init,
        rng=rng,
        tol=tol,
        is_tol_automatic=is_tol_automatic,
        max_iter=max_iter,
        loss=loss,
        weighted=weighted,
        constraints=constraints,
        fixed=fixed,
        ridge=ridge,
        n_starts=n_starts,
        callback=callback,
        progress=progress,
    )
    _check_combination(settings, order)
    return settings


def _check_init(init: Any, data: Target, rank: int, is_complex: bool) -> Any:
    """The name of a kind of start, or a given model as (weights, factors) aligned to the data."""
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
    if ridge is None or isinstance(ridge, str):
        return ridge
    return check_non_negative("ridge", ridge)


def check_nonneg(nonneg: Any, order: int, is_complex: bool, dims: Sequence[str] | None) -> Modes:
    """The modes that the option `nonneg` bounds at zero."""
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
    """Refuse fixed modes that contradict the constraints, or leave a penalty nothing to act on."""
    fixed = settings.fixed
    nonneg = settings.constraints.nonneg
    negative = [mode for mode in nonneg if mode in fixed and (fixed[mode] < 0).any()]
    if negative:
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
