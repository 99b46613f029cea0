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
    """A ridge was added because components cancelled. These are now the most opposed ones."""

    components: list[int]


@dataclass(frozen=True)
class Unbounded:
    """A component that grows without bound, since the loss flattens out."""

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
    """Components that are not unique: other linear combinations of them fit as well."""

    components: list[int]


Degeneracy = Cancelling | HeldByRidge | Unbounded | RemovedByRidge | ZeroModel | Mixing


class Diagnosis(NamedTuple):
    """How a fit ended, and all that is wrong with it."""

    # None if there was nothing to iterate.
    stop: Stop | None
    degeneracy: Degeneracy | None = None
    # The components that have grown where data are missing, the worst first.
    runaways: Sequence[Support] = ()
    # The loadings that the missing entries leave undetermined.
    undetermined: Undetermined | None = None
    # The components that lie mostly in a region where no sample was measured.
    unmeasured: Sequence[UnmeasuredComponent] = ()

    @property
    def is_degenerate(self) -> bool:
        return self.degeneracy is not None or bool(self.runaways)
