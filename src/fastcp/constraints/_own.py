"""Constraints that users write: the checks of their contract, and the form that solvers use.

The contract is in `docs/extending.md`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from .._kernels.updates import numpy_steps
from .._utils.own_classes import is_own
from .._utils.types import Array
from .._utils.validate import check_non_negative
from ._constraint import Column, Constraint

_CONTRACT_METHODS = ("nearest", "minimise", "penalty")
# The weight with which a user's penalty is tested.
_TEST_WEIGHT = 0.3


def for_solvers(item: Constraint, size: int) -> Constraint:
    """The constraint as solvers use it on a mode of length `size`: a user's own is wrapped.

    Raises TypeError if its class lacks a member, and ValueError if it fails a numerical test.
    """
    if not is_own(item):
        return item
    own_class = type(item)
    parent: Any = next(base for base in own_class.__mro__ if base.__module__.startswith("fastcp."))
    overridden = [
        name for name in _CONTRACT_METHODS if getattr(own_class, name) is not getattr(parent, name)
    ]
    # Subclasses of `Orthogonal` and `Known` are not updated by a minimiser for single columns.
    bypasses_minimiser = not item.takes_bound or item.pinned is not None
    if "nearest" in overridden and (bypasses_minimiser or item.degree or len(overridden) > 1):
        _refuse_unused_nearest(item, parent)

    has_update = item.loop or not item.has_own_update or own_class.update is not parent.update
    if bypasses_minimiser or (has_update and not overridden):
        return item
    return CheckedConstraint(item, overridden, size)


def _refuse_unused_nearest(item: Constraint, parent: type) -> NoReturn:
    reserved = [name for name in ("degree", "pinned") if name in vars(item)]
    if reserved and parent is Constraint:
        advice = f"rename its attribute {reserved[0]}, which solvers read"
    else:
        advice = "do both jobs in minimise, or list two constraints"
    raise TypeError(
        f"the method nearest of {type(item).__name__} would not be used beside what else that "
        f"class does: {advice}"
    )


def _check_members(item: Constraint, overridden: list[str]) -> None:
    """Raise TypeError unless a user's class is a complete penalty or a complete hard constraint."""
    name = type(item).__name__
    # An inherited minimiser is wrong for a penalty that the subclass has replaced.
    inherits_minimise = item.loop and "penalty" not in overridden
    has_minimise = "minimise" in overridden or inherits_minimise
    if item.degree or "penalty" in overridden:
        if not has_minimise or type(item).penalty is Constraint.penalty:
            raise TypeError(f"the penalty {name} must have the methods penalty and minimise")
        if item.degree not in (1, 2):
            raise TypeError(f"the penalty {name} must have a degree of 1 or 2, got {item.degree!r}")
        if item.strength is Constraint.strength and "strength" not in vars(item):
            raise TypeError(f"the penalty {name} must have an attribute strength")
    if not (has_minimise or "nearest" in overridden):
        raise TypeError(f"the constraint {name} must have a method nearest(self, column)")


class CheckedConstraint(Constraint):
    """Wraps a user's constraint: tests it once, gives it copies, and checks all that it returns.

    The user's class may ignore `Column.nonneg`, since `_dykstra.py` enforces that bound.
    """

    item: Constraint
    # Whether the user's class has `nearest` instead of `minimise`. A projection is the minimiser
    # only if all entries of a column have the same curvature.
    is_projection: bool

    def __init__(self, item: Constraint, overridden: list[str], size: int) -> None:
        _check_members(item, overridden)
        vars(self).update(
            item=item,
            is_projection="nearest" in overridden,
            strength=check_non_negative(f"the strength of {type(item).__name__}", item.strength),
            nonneg=bool(item.nonneg),
            degree=item.degree,
        )
        # The first of the three test columns is positive, and the others have mixed signs.
        columns = np.random.default_rng(0).normal(size=(3, size))
        columns[0] = np.abs(columns[0])
        minimisers = self._proximal_point(columns)
        self._check_contract(columns, minimisers)
        is_odd = _is_close(self._proximal_point(-columns), -minimisers)
        vars(self)["symmetric"] = is_odd and item.symmetric and not item.nonneg

    def penalty(self, rows: Array) -> Array:
        return self._checked("penalty", self.item.penalty(rows.copy()), rows.shape[:-1])

    def minimise(self, column: Column) -> Array:
        shape = column.pull.shape
        if not self.is_projection:
            copied = column._replace(pull=column.pull.copy(), current=column.current.copy())
            return self._checked("minimise", self.item.minimise(copied), shape)
        unconstrained = column.pull / column.curvature
        return np.array(
            [self._checked("nearest", self.item.nearest(x), shape[1:]) for x in unconstrained]
        )

    def _checked(self, method: str, returned: Any, shape: tuple[int, ...]) -> Array:
        """What a user's method has returned, as a new array of finite floats of this shape."""
        result = np.asarray(returned)
        if result.shape != shape or result.dtype.kind not in "biuf":
            got = "None" if returned is None else f"{result.dtype} of shape {result.shape}"
            self._refuse(f"{method} must return real numbers of shape {shape}, but gave {got}")
        if not np.isfinite(result).all():
            self._refuse(f"{method} must return finite numbers, for a column of zeros too")
        return np.array(result, float)

    def _proximal_point(self, columns: Array, scale: float = 1.0) -> Array:
        """The minimiser of ½‖x − scale · column‖² plus the penalty, for each test column.

        The penalty's weight is scaled so that the result should be proportional to `scale`.
        """
        ones = np.ones((len(columns), 1))
        weight = _TEST_WEIGHT * scale ** (2 - self.degree) if self.degree else 0.0
        column = Column(ones, columns * scale, weight * ones, 0 * columns, False, numpy_steps)
        return self.minimise(column)

    def _check_contract(self, columns: Array, minimisers: Array) -> None:
        """Refuse a class whose `minimisers` for the test `columns` break the contract."""
        if self.degree:
            doubled = self.penalty(2 * columns)
            if not _is_close(doubled, 2**self.degree * self.penalty(columns)):
                self._refuse(f"doubling a column must multiply its penalty by 2**{self.degree}")
        for scale in (1e-3, 1e3):
            if not _is_close(self._proximal_point(columns, scale) / scale, minimisers):
                self._refuse(
                    "it depends on the length of a column, which a CP model leaves open: every "
                    "positive multiple of an allowed column must be allowed too"
                )
        if not self.degree:
            if not _is_close(self._proximal_point(minimisers), minimisers):
                self._refuse("a column that it has returned must be left as it is")
            return

        def objective(x: Array) -> Array:
            return ((x - columns) ** 2).sum(axis=1) / 2 + _TEST_WEIGHT * self.penalty(x)

        for other in (columns, 0.99 * minimisers, 1.01 * minimisers):
            if (objective(other) < objective(minimisers) * (1 - 1e-9)).any():
                self._refuse("minimise must return the minimum for the penalty, but does not")

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"the constraint {self!r} cannot be used: {cause}")

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return repr(self.item)


def _is_close(first: Array, second: Array) -> bool:
    return bool(np.abs(first - second).max() <= 1e-6 * max(np.abs(second).max(), 1.0))


class Absent(Constraint):
    """A placeholder in a loaded model, for a constraint whose class is not defined.

    The saved record is kept, so that the model can be saved again. A fit that uses it is refused.
    """

    record: Mapping[str, Any]

    def __init__(self, record: Mapping[str, Any]) -> None:
        vars(self)["record"] = dict(record)

    def check(self, mode: int, size: int, rank: int) -> None:
        raise ValueError(
            f"the constraint {self.record['name']} of this model could not be loaded. If it is "
            "your own, pass it again, or define its class before loading; if not, upgrade fastcp"
        )

    def arguments(self) -> dict[str, Any]:
        return {"record": self.record}

    def __repr__(self) -> str:
        return f"{self.record['name']}(not loaded)"
