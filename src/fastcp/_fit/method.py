"""What the pipeline needs to know of a solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

from .._steps.problem import Iterate, Problem
from ..constraints import NonNegative
from .first_starts import pilot_fit, uncompressed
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
    # Makes the space in which the starts are tried.
    compress: Callable[[Scaling, Settings], Space] = uncompressed
    # What the stepper needs of a loss (see `Loss.offers`), and which constraints it can enforce:
    # all of them, or only non-negativity.
    needs: str = "normal_equations"
    takes: Literal["all", "bounds"] = "bounds"
    # Raises if the method cannot honour some other setting, for data of this order.
    check: Callable[[Settings, int], None] = lambda settings, order: None
    # How many copies of the factors the stepper stores, for the check of memory.
    copies: int = 8
    # Whether the method chooses the stopping rule for tol=None, and the ridge for ridge=None.
    is_automatic: bool = False
    # The variant to use for a loss that does not offer what this one `needs`.
    fallback: Method | None = None
    # A stopping rule that replaces the usual ones. A method that has one takes no Newton steps.
    rule: Rule | None = None
    # A short fit, whose residual gives the estimate of the noise for ridge="auto".
    pilot: Callable[[Scaling, Settings], Iterate] = partial(pilot_fit, iterations=50)

    def or_for_losses(self, stepper: NewStepper, needs: str = "gradient", **changes: Any) -> Method:
        """This method with a second stepper, for entry weights and other losses."""
        fallback = self._replace(stepper=stepper, needs=needs, **changes)
        return self._replace(fallback=fallback)

    def describe(self, problem: Problem) -> str:
        """The name of the stepper in the result's route."""
        if isinstance(self.description, str):
            return self.description
        return self.description(problem)

    def for_settings(self, settings: Settings, order: int) -> Method:
        """This method or its fallback, whichever supports the settings. Raises if neither does."""
        if settings.is_tol_automatic and not self.is_automatic:
            raise TypeError(f"tol must be a number for {self.name}, got None: only cp takes that")
        if self.needs not in settings.offers:
            if self.fallback is None:
                what = settings.describe_loss()
                raise ValueError(f"{self.name} cannot minimise {what}: use cp or cp_lbfgs")
            return self.fallback.for_settings(settings, order)
        for mode, group in settings.constraints.modes.items():
            if self.takes != "all" and not group.is_simple:
                others = "cp or cp_als" if "bounding_parabola" in settings.offers else "cp"
                other = next(item for item in group.items if not isinstance(item, NonNegative))
                raise ValueError(f"{self.name} cannot keep {other!r} on mode {mode}: use {others}")
        self.check(settings, order)
        return self
