"""What every loss states."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NoReturn

from .._gradients.data import Data
from .._kernels import formulas
from .._kernels.formulas import Formula
from .._utils.types import Array, Rows


class Loss:
    """The base class. A loss is immutable, and equal to its name if that is all it takes.

    Its members are for the solvers. y is an entry of the data, and m one of the model.
    """

    name: ClassVar[str]
    # Whether it needs m ≥ 0, which makes every mode non-negative.
    nonneg = False
    # The data that it allows, in words.
    domain = "finite"
    # What solvers may count on, besides the gradient: "normal_equations" if it is the squared
    # loss, "bounding_parabola" if a parabola with its curvature lies above it, and
    # "multiplicative_update" if it has a `beta`.
    offers: tuple[str, ...] = ()
    beta: float
    # Whether m has the units of the data, and whether the deviance is measured from the model 0
    # rather than from the best constant.
    has_data_units = True
    is_uncentred = False
    # The mean deviance of pure noise, where the distribution fixes it.
    dispersion: float | None = None
    # Starts are least-squares fits of these powers of the `working_values`. Under a root, the
    # largest of some counts no longer rule the fit.
    start_powers: tuple[float, ...] = (1.0,)
    # Beyond this size of m the loss can be so flat that a fit has no minimum.
    saturation = math.inf

    # Functions as in `_kernels/formulas.py`, and their parameter. The first term is the excess
    # over `least`, unless `includes_least`.
    terms: Callable[[Any, Any, float], Any]
    curvature: Callable[[Any, Any, float], Any]
    least: Callable[[Any, float], Any] = staticmethod(formulas.zero_least)
    includes_least = False
    parameter = 0.0

    def predict(self, m: Array) -> Array:
        """The expected value of the data."""
        return m

    def best_constant(self, mean: float, mean_square: float, count: float) -> float:
        """The m that suits all of `count` entries best. It must be finite."""
        return mean

    def working_values(self, data: Data) -> Callable[[Array], Array] | None:
        """A function of y whose least-squares fit is a fair start, or None if y itself is."""
        return None

    def rival_values(self, data: Data) -> Sequence[Callable[[Array], Array] | None]:
        """Several such functions, of which the one that least squares fits best is taken."""
        return [self.working_values(data)]

    @property
    def is_open(self) -> bool:
        """Whether it has a parameter that is yet to be `estimated`."""
        return None in self.arguments().values()

    def estimated(self, data: Data, model: Rows | None) -> Loss:
        """The loss with what was left open settled, from the residuals of a model or of none."""
        return self

    def formula(self, with_least: bool = False) -> Formula:
        added = self.least if with_least and not self.includes_least else None
        return Formula(self.terms, self.parameter, True, added)

    def excess_formula(self) -> Formula:
        return Formula(
            self.terms, self.parameter, True, self._less_least if self.includes_least else None
        )

    def _less_least(self, y: Array, p: float) -> Any:
        return -self.least(y, p)

    def arguments(self) -> dict[str, Any]:
        """What the constructor needs to make it again."""
        return {}

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return other == str(self)
        return isinstance(other, type(self)) and self.arguments() == other.arguments()

    def __hash__(self) -> int:
        return hash(str(self))

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a loss is immutable: make a new one")

    def __str__(self) -> str:
        given = {name: value for name, value in self.arguments().items() if value is not None}
        listed = ", ".join(f"{name}={value!r}" for name, value in given.items())
        return f"{type(self).__name__}({listed})" if given else self.name

    def __repr__(self) -> str:
        return repr(self.name) if str(self) == self.name else str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        from ._option import from_record

        return from_record, ({"name": self.name, **self.arguments()},)
