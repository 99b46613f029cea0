"""The one place where the diagnostics tell the kinds of model apart."""

from __future__ import annotations

from typing import Any

from .._parafac2.result import Parafac2Result
from .._utils.types import Mode
from .._utils.validate import check_choice
from .cp_kind import CPSamples, CPView
from .interfaces import ModelView, Samples
from .parafac2_kind import Parafac2Samples, Parafac2View

_SAMPLES = {"cp": CPSamples, "parafac2": Parafac2Samples}


def view_of(model: Any) -> ModelView:
    if isinstance(model, Parafac2Result):
        return Parafac2View(model)
    return CPView(model)


def samples_for(model: str, function: str, Y: Any, rank: int, mode: Mode, options: Any) -> Samples:
    """Check the call of a `function` that fits parts of `Y`. No entry is read yet."""
    kind = _SAMPLES[check_choice("model", model, tuple(_SAMPLES))]
    return kind(function, Y, rank, mode, options)
