"""The option `loss`: its checks, and its form in a saved model."""

from __future__ import annotations

import copyreg
import inspect
from collections.abc import Mapping
from typing import Any, TypeAlias

from .._utils.own_classes import is_own, own_record, remade, restored
from .._utils.validate import describe
from . import _derived
from ._absent import Absent
from ._binary import BernoulliLogit, BernoulliOdds
from ._counts import NegativeBinomial, Poisson, PoissonLog
from ._custom import Custom, not_saved
from ._huber import Huber
from ._loss import Loss
from ._positive import Beta, Gamma, Rayleigh
from ._squared import Squared

LossLike: TypeAlias = str | Loss

# The losses that users can give as a string, and those that they must construct.
_BY_NAME = (Squared, Poisson, PoissonLog, BernoulliOdds, BernoulliLogit, Gamma, Rayleigh, Huber)
_WITH_ARGUMENTS = (NegativeBinomial, Beta, Custom)
_CLASSES: dict[str, Any] = {cls.name: cls for cls in (*_BY_NAME, *_WITH_ARGUMENTS)}
# Members that solvers read, and whose names a user may well choose for something else.
_RESERVED = ("curvature", "dispersion", "estimated", "formula", "least", "saturation")


def check_loss(value: Any) -> Loss:
    """The `Loss` for the option `loss`, which is a name or an object."""
    if isinstance(value, Loss):
        if is_own(value):
            _check_own_loss(value)
        return value

    if isinstance(value, str) and value in _CLASSES:
        cls = _CLASSES[value]
        if cls not in _BY_NAME:
            raise ValueError(_must_be_constructed(cls, value))
        loss: Loss = cls()
        return loss

    if value in _CLASSES.values():
        raise TypeError(_must_be_constructed(value, value))
    if isinstance(value, type) and issubclass(value, Loss):
        raise TypeError(f"loss must be an object, got the class {value.__name__}: call it")
    names = ", ".join(repr(cls.name) for cls in _BY_NAME)
    error_type = ValueError if isinstance(value, str) else TypeError
    raise error_type(
        f"loss must be one of {names} or an object from fastcp.losses, got {describe(value)}"
    )


def _must_be_constructed(cls: type, got: Any) -> str:
    return f"loss must be an object made by fastcp.losses.{cls.__name__}(...), got {describe(got)}"


def _check_own_loss(loss: Loss) -> None:
    """Refuse a user's subclass that lacks a method, or whose derivative is wrong."""
    cls = type(loss)
    if getattr(cls, "terms", _derived.terms) is not _derived.terms:
        # The class has formulas in the form of a built-in loss, its own or inherited.
        if not hasattr(cls, "curvature"):
            raise TypeError(f"the loss {cls.__name__} has terms, and so needs curvature too")
        try:
            inspect.signature(loss.curvature).bind("y", "m", "p")
        except TypeError:
            raise _reserved_name_error(loss, "curvature") from None
        return
    for method in ("value", "derivative"):
        if not callable(getattr(loss, method, None)):
            raise TypeError(f"the loss {cls.__name__} must have a method {method}(self, y, m)")
    if not isinstance(loss, Custom):
        _check_reserved_names(loss)
        _derived.check_derivative(loss)


def _check_reserved_names(loss: Loss) -> None:
    own_classes = [cls for cls in type(loss).__mro__ if not cls.__module__.startswith("fastcp.")]
    # An instance may have a `dispersion`, since solvers look for that name only on the class.
    instance_members = vars(loss) | {"dispersion": None}
    for members in (*map(vars, own_classes), instance_members):
        for name in _RESERVED:
            member = members.get(name)
            if member is not None and member is not getattr(_derived, name, None):
                raise _reserved_name_error(loss, name)


def _reserved_name_error(loss: Loss, name: str) -> TypeError:
    return TypeError(
        f"the loss {type(loss).__name__} cannot be used: rename its attribute {name}, which "
        "solvers read"
    )


def check_real_data(loss: Loss, weighted: bool, is_complex: bool) -> None:
    """Refuse complex data under anything but the squared loss without weights."""
    if is_complex and (weighted or loss != "squared"):
        what = "entry_weights" if weighted else f"the loss {loss!r}"
        raise ValueError(f"{what} can only be used with real data and factors, not complex ones")


def to_record(loss: Loss) -> dict[str, Any]:
    """The loss as a record that JSON can hold, for a saved model. Functions are left out."""
    if isinstance(loss, Absent):
        return dict(loss.record)
    if is_own(loss):
        predicts_m = type(loss).predict is Loss.predict
        return {"name": type(loss).__name__, "predicts_m": predicts_m, **own_record(loss)}
    arguments = {name: value for name, value in loss.arguments().items() if not callable(value)}
    return {"name": loss.name} | arguments


def from_record(record: Mapping[str, Any]) -> Loss:
    """The loss of a saved or pickled model. Released pickles name this function: do not move it."""
    if "class" in record:
        # The record is of a user's class, and holds the object's attributes.
        return restored(Loss, record) or Absent(record)
    arguments = dict(record)
    name = arguments.pop("name")
    cls = _CLASSES.get(name)
    if cls is None:
        # An earlier release recorded a user's class in this way, or a later one has a new loss.
        return remade(Loss, lambda own: own.name == name, arguments) or Absent(record)
    if cls is Custom:
        arguments = {"value": not_saved, "derivative": not_saved} | arguments
    loss: Loss = cls(**arguments)
    return loss


def _reduce_for_pickle(loss: Loss) -> tuple[Any, ...]:
    if isinstance(loss, Absent):
        return from_record, (loss.record,)
    return from_record, ({"name": loss.name, **loss.arguments()},)


# Built-in losses are pickled as records, so that pickles name no private class. Users' subclasses
# are pickled in the usual way.
for _cls in (*_CLASSES.values(), Absent):
    copyreg.pickle(_cls, _reduce_for_pickle)
