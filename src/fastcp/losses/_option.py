"""The option `loss`: its checks, and its form in a saved model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

from .._utils.validate import describe
from ._binary import BernoulliLogit, BernoulliOdds
from ._counts import NegativeBinomial, Poisson, PoissonLog
from ._custom import Custom, not_saved
from ._huber import Huber
from ._loss import Loss
from ._positive import Beta, Gamma, Rayleigh
from ._squared import Squared

LossLike: TypeAlias = str | Loss

_BY_NAME = (Squared, Poisson, PoissonLog, BernoulliOdds, BernoulliLogit, Gamma, Rayleigh, Huber)
_WITH_ARGUMENTS = (NegativeBinomial, Beta, Custom)
_KINDS: dict[str, Any] = {kind.name: kind for kind in (*_BY_NAME, *_WITH_ARGUMENTS)}


def check_loss(value: Any) -> Loss:
    if isinstance(value, Loss):
        return value
    kind = _KINDS.get(value) if isinstance(value, str) else None
    if kind in _BY_NAME:
        loss: Loss = kind()
        return loss
    if kind is not None or value in _KINDS.values():
        name = (kind or value).__name__
        raise (ValueError if kind else TypeError)(
            f"loss must be an object made by fastcp.losses.{name}(...), got {describe(value)}"
        )
    names = ", ".join(repr(kind.name) for kind in _BY_NAME)
    raise (ValueError if isinstance(value, str) else TypeError)(
        f"loss must be one of {names} or an object from fastcp.losses, got {describe(value)}"
    )


def check_real_data(loss: Loss, weighted: bool, is_complex: bool) -> None:
    if is_complex and (weighted or loss != "squared"):
        what = "entry_weights" if weighted else f"the loss {loss!r}"
        raise ValueError(f"{what} can only be used with real data and factors, not complex ones")


def to_record(loss: Loss) -> dict[str, Any]:
    """Plain numbers and text. Functions are left out."""
    return {"name": loss.name} | {k: v for k, v in loss.arguments().items() if not callable(v)}


def from_record(record: Mapping[str, Any]) -> Loss:
    """The loss of a saved or pickled model. Pickles name this function."""
    arguments = dict(record)
    if (kind := _KINDS.get(name := arguments.pop("name"))) is None:
        raise ValueError(f"it has a loss {name!r} that this release lacks: upgrade fastcp")
    if kind is Custom:
        arguments = {"value": not_saved, "derivative": not_saved} | arguments
    loss: Loss = kind(**arguments)
    return loss
