"""The option `constraints`: its checks, and its form in a saved model."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._inputs.labels import Labels
from .._kernels.updates import numpy_steps
from .._utils.own_classes import is_own, own_record, remade, restored
from .._utils.types import Array, Modes, Shape
from .._utils.validate import check_mode, describe
from ._constraint import Constraint
from ._mode import ModeConstraints
from ._non_negative import NonNegative
from ._own import Absent

# The option as users give it. Its keys are the numbers or the names of modes.
ConstraintsLike: TypeAlias = Mapping[Any, Constraint | Sequence[Constraint]]
# The constraints as a result holds them, by the number of the mode.
ByMode: TypeAlias = dict[int, tuple[Constraint, ...]]


def check_constraints(
    value: Any,
    nonneg: Modes,
    shape: Shape,
    rank: int,
    labels: Labels,
    bounding_loss: str | None = None,
) -> dict[int, ModeConstraints]:
    """Check the option `constraints`, merge `nonneg` into it, and group the result by mode.

    If a loss has made the modes in `nonneg` non-negative, `bounding_loss` names it for errors.
    """
    if value is not None and not isinstance(value, Mapping):
        example = "{1: fastcp.constraints.Unimodal()}"
        raise TypeError(
            f"constraints must be a dictionary such as {example}, got {describe(value)}"
        )
    by_mode: dict[int, list[Constraint]] = {mode: [NonNegative()] for mode in nonneg}
    for key, given in (value or {}).items():
        mode = check_mode("each key of constraints", key, len(shape), labels.dims)
        items = given if isinstance(given, list | tuple) else [given]
        for item in items:
            _check_type(key, item)
            adapted = item._on_mode(labels.of_axes([mode]), mode)
            adapted.check(mode, shape[mode], rank)
            by_mode.setdefault(mode, []).append(adapted)

    groups = {}
    for mode in sorted(by_mode):
        try:
            groups[mode] = _checked_group(mode, by_mode[mode], shape[mode])
        except ValueError as error:
            if bounding_loss is None or mode not in nonneg:
                raise
            raise ValueError(f"{error}. The loss {bounding_loss} adds NonNegative()") from None
    return groups


def _check_type(key: Any, item: Any) -> None:
    if isinstance(item, Constraint):
        return
    if isinstance(item, type) and issubclass(item, Constraint):
        got = f"the class {item.__name__}: call it"
    else:
        got = describe(item)
    raise TypeError(f"constraints[{key!r}] must hold objects from fastcp.constraints, got {got}")


def _checked_group(mode: int, items: list[Constraint], size: int) -> ModeConstraints:
    group = ModeConstraints(mode, items, size)
    if group.pinned is not None and not group.holds_for(numpy_steps, group.pinned):
        raise ValueError(
            f"the known columns of mode {mode} break its other constraints, {_describe_hard(group)}"
        )
    return group


def check_fixed_factor(mode: int, group: ModeConstraints, factor: Array) -> None:
    """Raise ValueError unless the I × R factor of a fixed mode suits that mode's constraints."""
    if group.pinned is not None:
        raise ValueError(f"mode {mode} is in fixed_modes, so it has no columns left for Known")
    if not group.holds_for(numpy_steps, np.array(factor.T, float)):
        raise ValueError(
            f"mode {mode} is in fixed_modes, but its factor in init breaks {_describe_hard(group)}"
        )


def _describe_hard(group: ModeConstraints) -> str:
    """The hard constraints of a mode other than `Known`, for an error message."""
    return " and ".join(
        repr(item) for item in group.items if not item.degree and item.pinned is None
    )


def encode_constraints(constraints: ByMode) -> dict[str, list[dict[str, Any]]]:
    """The constraints as records that JSON can hold, for a saved model."""
    return {str(mode): list(map(_to_record, items)) for mode, items in constraints.items()}


def _to_record(item: Constraint) -> dict[str, Any]:
    if isinstance(item, Absent):
        return dict(item.record)
    fields = own_record(item) if is_own(item) else item.arguments()
    return {"name": type(item).__name__, **fields}


def decode_constraints(encoded: Mapping[str, Sequence[Mapping[str, Any]]]) -> ByMode:
    """The inverse of `encode_constraints`. Released pickles name this function: do not move it."""
    return {int(mode): tuple(map(_from_record, items)) for mode, items in encoded.items()}


def _from_record(record: Mapping[str, Any]) -> Constraint:
    if "class" in record:
        # The record is of a user's class, and holds the object's attributes.
        return restored(Constraint, record) or Absent(record)
    arguments = dict(record)
    name = arguments.pop("name")
    package = sys.modules[__package__]
    if name not in package.__all__:
        # An earlier release recorded a user's class in this way, or a later one has a new class.
        return remade(Constraint, lambda own: own.__name__ == name, arguments) or Absent(record)
    constraint: Constraint = getattr(package, name)(**arguments)
    return constraint
