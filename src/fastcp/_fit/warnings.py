"""The words for how a fit ended, and for all that its diagnosis has found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._gradients.data import Data
from .._holes.gaps import warn_of_thin_slices
from .._holes.support import Support, doubtful
from .._holes.unmeasured import UnmeasuredComponent
from .._inputs.export import label_text
from .._model.result import CPResult
from .._utils.algebra import live_components
from .._utils.printing import in_words
from .._utils.validate import format_first
from .._utils.warnings import ConvergenceWarning, DataWarning, DegeneracyWarning, as_given, warn
from .cancelling import Cancelling
from .candidate import Candidate, Stop
from .findings import (
    Degeneracy,
    Diagnosis,
    HeldByRidge,
    Mixing,
    RemovedByRidge,
    Unbounded,
    ZeroModel,
)
from .settings import Settings
from .tuning import tuning

_REASONS = {
    Stop.RUNNING: "still running",
    Stop.TOLERANCE: "the relative error changed by less than tol={tol:g}",
    Stop.SETTLED: "the components have stopped moving",
    Stop.EXACT: "the fit is exact to the precision of the data",
    Stop.NEARLY_EXACT: "the fit is almost exact and improves only slowly; for more digits, pass "
    "this result as init with tol=0",
    Stop.PRECISION: "the error can fall no further at the precision of the data",
    Stop.STALLED: "no step lowered the error; try another start or solver, or float64 data",
    Stop.DIVERGING: "components keep growing while the error hardly falls, so there is no "
    "minimum to converge to; try a ridge, nonneg or a lower rank",
    Stop.BOUNDED: "without a ridge, components cancel or keep growing, so there is no sound "
    "minimum to converge to; try nonneg or a lower rank",
    Stop.MOVING: "the components keep moving while the error hardly falls, so the data do not "
    "pin them down; try a lower rank or a ridge, or pass this result as init to go on",
    Stop.MAX_ITER: "reached max_iter={max_iter}",
    Stop.CALLBACK: "stopped by the callback",
    Stop.INTERRUPTED: "interrupted; pass this result as init to go on",
    Stop.DROPPED: "fell behind another start",
}


def stop_reason(candidate: Candidate, settings: Settings) -> str:
    reason = _REASONS[candidate.stop].format(tol=settings.tol, max_iter=settings.max_iter)
    if candidate.stop is not Stop.MAX_ITER:
        return reason
    if candidate.iterate.stalled:
        return f"{reason}; the last steps found no lower error"
    if settings.tol:
        return f"{reason}; raise it, or pass this result as init to go on"
    return reason


def warn_of_trouble(
    result: CPResult, diagnosis: Diagnosis, settings: Settings, takes_ridge: bool = True
) -> None:
    """Warn if a fit has not converged, or has components without a meaning."""
    if diagnosis.stop is None:
        return
    # A warning that names the components says more than one that the fit has not converged.
    has_no_minimum = diagnosis.stop in (Stop.DIVERGING, Stop.BOUNDED, Stop.MOVING)
    is_explained = (has_no_minimum and diagnosis.is_degenerate) or diagnosis.stop is Stop.CALLBACK
    if settings.tol and not (result.converged or is_explained):
        warn(f"{result.solver} did not converge: {result.stop_reason}", ConvergenceWarning)

    removed = describe_removed(result)
    if removed:
        warn(removed, DegeneracyWarning)
    degeneracy = diagnosis.degeneracy
    if degeneracy is not None and not (
        removed and isinstance(degeneracy, RemovedByRidge | ZeroModel)
    ):
        warn(_describe_degeneracy(degeneracy, result, takes_ridge), DegeneracyWarning)


def _describe_degeneracy(degeneracy: Degeneracy, result: CPResult, takes_ridge: bool) -> str:
    remedies = ["a lower rank"]
    if not np.iscomplexobj(result.factors[0]):
        remedies.insert(0, "nonneg")

    match degeneracy:
        case Cancelling(components, cosine):
            if takes_ridge:
                remedies.insert(0, "a larger ridge" if result.ridge else "ridge")
            return f"{_describe_cancelling(components, cosine)}: try {in_words(remedies, 'or')}"
        case HeldByRidge(components):
            subject = f"components {in_words(components)}" if components else "some components"
            if 0 < len(components) < result.rank - 1:
                subject += ", and perhaps others,"
            return (
                f"without a ridge, {subject} are large and cancel each other, so they have no "
                "meaning one by one. This fit has a small ridge, which ridge=0 turns off: for a "
                f"sound model, try {in_words(remedies, 'or')}"
            )
        case Unbounded(component):
            return (
                f"component {component} grows without bound, since the loss {result.loss!r} keeps "
                'falling as it predicts some entries ever more surely: try a ridge, such as "auto"'
            )
        case RemovedByRidge(components):
            subject = _subject(components)
            return f"{subject} zero under the ridge {result.ridge:.3g}: lower it, or the rank"
        case ZeroModel():
            return (
                "the model is zero, although the data are not: try init='random' with several "
                "starts, and check that the signs of the data suit the constraints"
            )
        case Mixing(components):
            return (
                f"the data do not pin down components {format_first(components, 10)}: other "
                "mixtures of them fit as well. Try a lower rank, or a constraint"
            )


def _describe_cancelling(components: list[int], cosine: float) -> str:
    if cosine >= tuning().cancelling_cosine:
        return (
            f"many components are large and cancel each other, {in_words(components)} most of "
            "all, so they have no meaning one by one"
        )
    none = "neither" if len(components) == 2 else "none"
    return (
        f"components {in_words(components)} are large and cancel each other "
        f"(cosine {cosine:.3f}), so {none} has a meaning"
    )


def describe_removed(result: CPResult) -> str | None:
    """Say so if a penalty, or a known column that the data lack, has left a component zero."""
    items = [(mode, item) for mode, group in (result.constraints or {}).items() for item in group]
    causes = [(mode, item) for mode, item in items if item.strength or item.pinned is not None]
    if not (causes and (dead := np.flatnonzero(~live_components(*result)).tolist())):
        return None
    under = " and ".join(f"{item!r} on mode {mode}" for mode, item in causes)
    remedy = "check the known columns and their signs"
    if any(item.strength for _, item in causes):
        remedy = "lower the strength"
    if result.ridge:
        under += f" and the ridge {result.ridge:.3g}"
        remedy += ", lower the ridge"
    return f"{_subject(dead)} zero under {under}: {remedy}, or lower the rank"


def _subject(components: list[int]) -> str:
    listed = format_first(components, 10)
    return f"components {listed} are" if len(components) > 1 else f"component {listed} is"


def warn_of_holes(
    data: Data, result: CPResult, diagnosis: Diagnosis, settings: Settings, prefix: str = ""
) -> None:
    """Warn of the gravest thing that the holes have done to a fit."""
    if diagnosis.runaways:
        remedy = f"a ridge above {result.ridge:.3g}" if result.ridge else 'ridge="auto"'
        advice = f"Do not trust it: try {remedy} or a lower rank"
        warn(f"{prefix}{_describe_runaways(diagnosis.runaways)}. {advice}", DegeneracyWarning)
    elif diagnosis.open_loadings:
        warn(prefix + diagnosis.open_loadings, DataWarning)
    elif result.n_iter and not result.ridge:
        tied = {*settings.fixed, *settings.constraints.tied}
        modes = [mode for mode in range(len(data.shape)) if mode not in tied]
        warn_of_thin_slices(data, result.rank, modes, prefix)
    if diagnosis.unmeasured:
        warn(prefix + _describe_unmeasured(diagnosis.unmeasured, result), DataWarning)


def describe_fault_in_holes(found: list[Support]) -> str:
    """Why a fit needs a ridge for its holes."""
    if runaways := doubtful(found, tuning().open_share_for_ridge):
        return _describe_runaways(runaways)
    uncertainty = max(part.uncertainty for part in found)
    return f"the standard error in the holes is {uncertainty**0.5:.2g} times the noise"


def _describe_runaways(runaways: Sequence[Support]) -> str:
    worst, *others = runaways
    if not worst.hidden:
        place = f"in mode {worst.mode}, most at index {worst.place}"
        sign = f"{worst.open_share:.0%} of it rests on loadings that no data determine, {place}"
    elif worst.observed > worst.expected / 2:
        sign = "it cancels other components where there are data, but not in the holes"
    else:
        expected = f"{worst.expected:.0%} of the entries"
        sign = f"{worst.observed:.1%} of it is observed, against {expected}"
    also = ""
    if others:
        also = f" (likewise component {format_first([part.component for part in others], 5)})"
    return f"component {worst.component} has grown where data are missing{also}: {sign}"


def _describe_unmeasured(found: Sequence[UnmeasuredComponent], result: CPResult) -> str:
    worst, *others = found
    peak = in_words([_describe_place(result, mode, index) for mode, index in worst.peak.items()])
    if worst.is_peak_unmeasured:
        fault = f"peaks at {peak}, where no sample was measured, and {worst.share:.0%} of it"
        fault += " lies in that gap"
    else:
        fault = f"peaks at {peak}, and {worst.share:.0%} of it lies where no sample was measured"
    if others:
        fault += f" (likewise component {format_first([x.component for x in others], 5)})"
    return (
        f"component {worst.component} {fault}, so its shape is a guess: enter zeros where the "
        "signal must be zero, or try another rank"
    )


def _describe_place(result: CPResult, mode: int, index: int) -> str:
    labels = result._labels
    if labels.coordinates[mode] is None:
        (index,) = as_given(mode, [index])
        return f"index {index} of {labels.describe(mode)}"
    return f"{labels.names[mode]} {label_text(labels, mode, index)}"
