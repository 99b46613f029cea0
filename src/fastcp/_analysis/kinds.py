"""The one place where the diagnostics tell the kinds of model apart.

To add a kind, implement the classes of `interfaces.py` in a file of its own, and list them here.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from .._coupled.result import CoupledResult
from .._methods.many_fits import Options
from .._parafac2.result import Parafac2Result
from .._utils.types import Mode
from .._utils.validate import check_choice
from .coupled_kind import CoupledView
from .coupled_samples import CoupledSamples, CoupledScan
from .cp_kind import CPView
from .cp_samples import CPSamples, CPScan
from .interfaces import ModelView, RankScan, Samples
from .parafac2_kind import Parafac2View
from .parafac2_samples import Parafac2Samples, Parafac2Scan


class ModelOptions(Options, total=False):
    """The options of `cp`, and those that only `cp_coupled` has."""

    modes: Sequence[Sequence[str] | None] | Mapping[Any, Sequence[str] | None] | None
    block_weights: str | Sequence[float] | Mapping[Any, float]


class _Kind(NamedTuple):
    """The constructors of the `Samples` and of the `RankScan` of one kind of model."""

    # Called with the name of the public function, Y, the rank, the mode and the options.
    samples: Callable[[str, Any, int, Mode, Any], Samples]
    # Called with Y, the ranks, the mode and the options.
    scan: Callable[[Any, Sequence[int], Mode, Any], RankScan]


# The keys are the values of the public option `model`.
_KINDS = {
    "cp": _Kind(CPSamples, CPScan),
    "parafac2": _Kind(Parafac2Samples, Parafac2Scan),
    "coupled": _Kind(CoupledSamples, CoupledScan),
}


def view_of(model: Any) -> ModelView:
    """The `ModelView` of a model. Anything but a PARAFAC2 or coupled result is read as CP."""
    if isinstance(model, Parafac2Result):
        return Parafac2View(model)
    if isinstance(model, CoupledResult):
        return CoupledView(model)
    return CPView(model)


def samples_for(model: str, function: str, Y: Any, rank: int, mode: Mode, options: Any) -> Samples:
    """The `Samples` of `Y` for the kind that `model` names, with the arguments checked.

    `function` is the name of the public function that was called, for error messages.
    """
    return _kind(model).samples(function, Y, rank, mode, options)


def scan_for(model: str, Y: Any, ranks: Sequence[int], mode: Mode, options: Any) -> RankScan:
    """The `RankScan` of `Y` for the kind that `model` names. The `ranks` must be ascending."""
    return _kind(model).scan(Y, ranks, mode, options)


def _kind(model: str) -> _Kind:
    return _KINDS[check_choice("model", model, tuple(_KINDS))]
