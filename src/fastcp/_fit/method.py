"""What the pipeline needs to know of a solver."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from .._steps.problem import Problem
from ..constraints import NonNegative
from .first_starts import uncompressed
from .race import NewStepper
from .scaling import Scaling
from .settings import Settings
from .space import Space
from .stopping import Rule


class Method(NamedTuple):
    """A solver: where it finds its starts, how it steps, and which problems it accepts."""

    name: str
    # Names the stepper in the result's route. It may depend on the problem.
    description: str | Callable[[Problem], str]
    stepper: NewStepper
    compress: Callable[[Scaling, Settings], Space] = uncompressed
    # What it needs of a loss (see `Loss.offers`), and the constraints that it can keep.
    needs: str = "normal_equations"
    takes: Literal["all", "bounds"] = "bounds"
    # Raises if the method cannot honour some other setting, for data of this order.
    check: Callable[[Settings, int], None] = lambda settings, order: None
    # The copies of the factors that the stepper holds.
    copies: int = 8
    # Whether it chooses the stopping rule and the ridge, where the user has left them open.
    is_automatic: bool = False
    # The form that it takes for a loss that lacks what this form needs.
    otherwise: Method | None = None
    # A stopping rule that replaces the usual ones, and Newton's steps with them.
    rule: Rule | None = None

    def or_for_losses(self, stepper: NewStepper, needs: str = "gradient", **changes: Any) -> Method:
        """Add a second form, for weights and for the other losses that offer what it needs."""
        return self._replace(otherwise=self._replace(stepper=stepper, needs=needs, **changes))

    def describe(self, problem: Problem) -> str:
        if isinstance(self.description, str):
            return self.description
        return self.description(problem)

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
