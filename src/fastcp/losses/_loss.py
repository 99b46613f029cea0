"""What every loss does."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from .._gradients.data import Data
from .._utils.types import Array, Rows


class Loss(ABC):
    """A sum over the observed entries of a function of the data and the model.

    Its methods are for the solvers, which work with twice the loss of data in the unit of their
    norm. A solver lists any further methods that it needs, and a loss without them is refused.
    """

    name: ClassVar[str]

    @abstractmethod
    def gradient(
        self, data: Data, rows: Rows, exact: bool, double: bool
    ) -> tuple[float, list[Array]]:
        """The value, and the gradient of half of it. The flags ask for more accuracy."""

    @abstractmethod
    def progress(self, value: float) -> float:
        """The number whose change `tol` bounds, for a value with the penalties added."""

    @abstractmethod
    def in_units(self, data: Data, value: float) -> float:
        """Such a value as the user's objective."""
