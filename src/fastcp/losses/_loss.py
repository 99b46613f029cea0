"""The base class of all losses. Throughout, y is an entry of the data and m the model's value."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from .._gradients.data import Data
from .._kernels import formulas
from .._kernels.formulas import Formula
from .._utils.own_classes import are_alike, describe_own, is_own
from .._utils.types import Array, Rows
from . import _derived


class Loss:
    """The base class of all losses. Subclass it to write your own.

    A subclass needs two methods: ``value(self, y, m)``, the loss, and ``derivative(self, y, m)``,
    its derivative with respect to m. Both work entry by entry, on arrays of the data y and of the
    model's values m. Set ``nonneg = True`` if the loss needs m ≥ 0, which makes every mode
    non-negative. Override `predict` if the expected value of y is not m itself.

    Notes
    -----
    The explained deviance of such a loss is 0 for the constant model that predicts the mean, and 1
    for a perfect fit. The loss of a perfect fit is taken to be the lowest among m = y, m = log y, a
    large m, and the m that predicts y.

    Solvers read the other members of this class, so give your own attributes other names. A
    subclass that defines `curvature`, `dispersion`, `estimated`, `formula`, `least` or `saturation`
    beside those two methods is refused with a TypeError. The built-in losses are immutable, and one
    that has no arguments is equal to its name.
    """

    name: ClassVar[str]
    # Whether the loss needs m ≥ 0, which makes every mode non-negative.
    nonneg = False
    # The values of y that the loss allows, in words, for error messages.
    domain = "finite"
    # The structure that solvers may use, besides the gradient:
    # - "normal_equations": the loss is the squared one;
    # - "bounding_parabola": the quadratic with the loss's slope and `curvature` majorises it;
    # - "multiplicative_update": the loss is the β-divergence for β = `beta`.
    offers: tuple[str, ...] = ()
    beta: float
    # Whether m scales with the data. Under a link such as the logarithm it does not.
    has_data_units = True
    # Whether the null model, against which the explained deviance is measured, is zero rather than
    # the best constant.
    is_uncentred = False
    # The mean deviance of an entry under the true model, if the distribution determines it.
    dispersion: float | None = None
    # Starts are least-squares fits to these powers of the `working_values`. A square root keeps the
    # largest counts from dominating such a fit.
    start_powers: tuple[float, ...] = (1.0,)
    # Where |m| exceeds this, the loss can be so flat that a fit has no minimum.
    saturation = math.inf

    # Functions of single entries, as in `_kernels/formulas.py`. Their last argument is `parameter`.
    # `terms(y, m, p)` gives the loss less `least`, its derivative by m, and the expected y.
    terms: Callable[[Any, Any, float], Any]
    # `curvature(y, m, p)` is a non-negative stand-in for the second derivative by m.
    curvature: Callable[[Any, Any, float], Any]
    # `least(y, p)` is the minimum of the loss over m, or NaN for a y outside the domain.
    least: Callable[[Any, float], Any] = staticmethod(formulas.zero_least)
    # Whether `terms` gives the whole loss instead, without subtracting `least`.
    includes_least = False
    parameter = 0.0

    def __init_subclass__(cls) -> None:
        """Complete a subclass that defines `value`, `derivative` or `predict`, but not `terms`."""
        defined = _newly_defined(cls)
        if "terms" not in defined:
            if "value" in defined or "derivative" in defined:
                # The formula is new, so nothing that is inherited from another loss holds for it.
                for name, member in _derived_members(cls).items():
                    if name not in defined:
                        setattr(cls, name, member)
            elif "predict" in defined and hasattr(cls, "terms"):
                if cls.terms is _derived.terms:
                    cls.has_data_units = False
                else:
                    cls.terms = _terms_with_own_prediction(cls)
        if "name" not in defined and not cls.__module__.startswith("fastcp."):
            cls.name = cls.__name__

    def predict(self, m: Array) -> Array:
        """Return the expected value of the data, for an array of the model's values m."""
        return m

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        """The finite constant m with the lowest loss, for `count` entries with these moments."""
        return mean

    def working_values(self, data: Data) -> Callable[[Array], Array] | None:
        """A transform of y whose least-squares fit is a good start, or None to fit y itself."""
        return None

    def rival_values(self, data: Data) -> Sequence[Callable[[Array], Array] | None]:
        """Candidates for `working_values`. Starts use the one that least squares fits best."""
        return [self.working_values(data)]

    @property
    def is_open(self) -> bool:
        """Whether the loss has a parameter that must still be `estimated` from the data."""
        return False

    def estimated(self, data: Data, model: Rows | None) -> Loss:
        """This loss, with any open parameter estimated from a model's residuals. None is zero."""
        return self

    def formula(self, with_least: bool = False) -> Formula:
        """`terms` in the form that kernels run. With `with_least`, it sums the whole loss."""
        added = self.least if with_least and not self.includes_least else None
        return Formula(self.terms, self.parameter, True, added)

    def excess_formula(self) -> Formula:
        """The formula that sums the loss less `least`, which is half the deviance."""
        added = self._negated_least if self.includes_least else None
        return Formula(self.terms, self.parameter, True, added)

    def _negated_least(self, y: Array, p: float) -> Any:
        return -self.least(y, p)

    def arguments(self) -> dict[str, Any]:
        """The arguments of the constructor, for saving and `repr`."""
        return {}

    def __eq__(self, other: object) -> bool:
        if is_own(self):
            return are_alike(self, other)
        if isinstance(other, str):
            return other == str(self)
        return type(other) is type(self) and self.arguments() == other.arguments()

    def __hash__(self) -> int:
        return hash(type(self) if is_own(self) else str(self))

    def __setattr__(self, name: str, value: object) -> None:
        # The built-in losses set their attributes through `vars(self)` instead.
        if not is_own(self):
            raise AttributeError("a loss is immutable: make a new one")
        super().__setattr__(name, value)

    def __str__(self) -> str:
        given = {name: value for name, value in self.arguments().items() if value is not None}
        if is_own(self):
            return describe_own(self, given)
        listed = ", ".join(f"{name}={value!r}" for name, value in given.items())
        return f"{type(self).__name__}({listed})" if given else self.name

    def __repr__(self) -> str:
        return repr(self.name) if str(self) == self.name else str(self)


def _newly_defined(subclass: type[Loss]) -> set[str]:
    """The names that a subclass defines in its body, and the methods that it takes from mixins."""
    parent = next(base for base in subclass.__mro__[1:] if issubclass(base, Loss))
    names = set(vars(subclass))
    for name in ("value", "derivative", "predict"):
        if getattr(subclass, name, None) != getattr(parent, name, None):
            names.add(name)
    mixins = [base for base in subclass.__mro__ if not issubclass(base, Loss)]
    if any("terms" in vars(mixin) for mixin in mixins):
        names.add("terms")
    return names


def _derived_members(subclass: type[Loss]) -> dict[str, Any]:
    """The members for a subclass that has only `value`, `derivative` and perhaps `predict`."""
    return {
        "terms": _derived.terms,
        "curvature": _derived.curvature,
        "least": _derived.least,
        "best_constant": _derived.best_constant,
        "working_values": _derived.working_values,
        "includes_least": True,
        "offers": (),
        "has_data_units": subclass.predict is Loss.predict,
        "domain": "such that the value of the loss is finite",
    }


def _terms_with_own_prediction(subclass: Any) -> Any:
    """A `terms` that keeps the parent's loss and derivative, but calls the subclass's `predict`."""

    def terms(self: Any, y: Array, m: Array, p: float) -> tuple[Array, Array, Array]:
        value, derivative = super(subclass, self).terms(y, m, p)[:2]
        return value, derivative, self.predict(m)

    return terms
