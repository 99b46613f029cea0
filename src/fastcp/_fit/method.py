"""What the driver needs to know of a solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from .._steps.least_squares import Start
from .._steps.problem import Problem, Stepper
from ..constraints import NonNegative
from .guesses import InitialGuesses, loss_guesses, plain_guesses
from .scaling import Scaling
from .settings import Settings
from .stopping import Rule


class Method(NamedTuple):
    name: str
    description: str
    stepper: Callable[[Problem, list[Start]], Stepper]
    guesses: Callable[[Scaling, Settings], InitialGuesses] = plain_guesses
    # What it needs of a loss (see `Loss.offers`), and the constraints that it can keep.
    needs: str = "normal_equations"
    takes: Literal["all", "bounds"] = "bounds"
    # Raises if it cannot honour some other setting, for data of this order.
    check: Callable[[Settings, int], None] = lambda settings, order: None
    # Copies of the factors that the solver holds.
    copies: int = 8
    # Whether it may choose its own stopping rule, and a ridge when a fit grows in the holes.
    is_automatic: bool = False
    # The form that it takes for a loss that lacks what this one needs.
    otherwise: Method | None = None
    # A rule of stopping of its own.
    rule: Rule | None = None

    def or_for_losses(
        self,
        stepper: Callable[[Problem, list[Start]], Stepper],
        needs: str = "gradient",
        **more: Any,
    ) -> Method:
        """With a second form, for weights and for the other losses that offer what it needs."""
        changes: dict[str, Any] = {
            "stepper": stepper,
            "needs": needs,
            "guesses": loss_guesses,
        } | more
        return self._replace(otherwise=self._replace(**changes))

    def for_settings(self, settings: Settings, order: int) -> Method:
        """The form of this method that honours the settings. What none can is refused by name."""
        if settings.settles and not self.is_automatic:
            raise TypeError(f"tol must be a number for {self.name}, got None: only cp takes that")
        if self.needs not in settings.offers:
            if self.otherwise is None:
                what = settings.describe_loss()
                raise ValueError(f"{self.name} cannot minimise {what}: use cp or cp_lbfgs")
            return self.otherwise.for_settings(settings, order)
        for mode, group in settings.constraints.modes.items():
            if self.takes != "all" and not group.is_simple:
                others = "cp or cp_als" if "bounding_parabola" in settings.offers else "cp"
                other = next(item for item in group.items if not isinstance(item, NonNegative))
                raise ValueError(f"{self.name} cannot keep {other!r} on mode {mode}: use {others}")
        self.check(settings, order)
        return self
