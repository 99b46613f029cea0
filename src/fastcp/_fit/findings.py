"""What a diagnosis can find. Components are numbered as in the user's result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._holes.findings import Undetermined
from .._holes.support import Support
from .._holes.unmeasured import UnmeasuredComponent
from .cancelling import Cancelling
from .candidate import Stop


@dataclass(frozen=True)
class HeldByRidge:
    """The plain fit cancelled. Under the ridge that was added, these oppose each other most."""

    components: list[int]


@dataclass(frozen=True)
class Unbounded:
    """A component that grows for ever, since the loss flattens out."""

    component: int


@dataclass(frozen=True)
class RemovedByRidge:
    """Components that the ridge has shrunk to zero."""

    components: list[int]


@dataclass(frozen=True)
class ZeroModel:
    """Every weight is zero, although the data are not."""


@dataclass(frozen=True)
class Mixing:
    """Components that other mixtures of them could replace."""

    components: list[int]


Degeneracy = Cancelling | HeldByRidge | Unbounded | RemovedByRidge | ZeroModel | Mixing


class Diagnosis(NamedTuple):
    """How a fit ended, and all that is wrong with it."""

    # None if there was nothing to iterate.
    stop: Stop | None
    degeneracy: Degeneracy | None = None
    # The components that have grown where data are missing, the worst first.
    runaways: Sequence[Support] = ()
    # The loadings that the holes leave open.
    open_loadings: Undetermined | None = None
    unmeasured: Sequence[UnmeasuredComponent] = ()

    @property
    def is_degenerate(self) -> bool:
        return self.degeneracy is not None or bool(self.runaways)
