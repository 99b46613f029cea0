"""The texts of a fit's stop reason, and of the warnings for what its diagnosis has found."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._gradients.data import Data
from .._holes.findings import likewise
from .._holes.gaps import thin_slices
from .._holes.support import Support, grown_in_holes
from .._holes.unmeasured import UnmeasuredComponent
from .._inputs.naming import Names
from .._model.remedies import Remedies
from .._model.result import CPResult
from .._utils.algebra import live_components
from .._utils.printing import in_words
from .._utils.validate import format_first
from .._utils.warnings import ConvergenceWarning, DataWarning, DegeneracyWarning, warn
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
    Stop.STALLED: "no step lowered the error; try another start",
    Stop.DIVERGING: "components keep growing while the error hardly falls, so there is no "
    "minimum to converge to; try {remedies}",
    Stop.BOUNDED: "without a ridge, components cancel or keep growing, so the model is "
    "degenerate; try {remedies}",
    Stop.MOVING: "the components keep moving while the error hardly falls, so the data do not "
    "pin them down; try {remedies}, or pass this result as init to go on",
    Stop.MAX_ITER: "reached max_iter={max_iter}",
    Stop.CALLBACK: "stopped by the callback",
    Stop.INTERRUPTED: "interrupted; pass this result as init to go on",
    Stop.DROPPED: "fell behind another start",
}


def stop_reason(candidate: Candidate, settings: Settings, ridge: float = 0.0) -> str:
    """Why a candidate under this `ridge` has stopped, and what to try if that is not enough."""
    remedies = Remedies(len(candidate.iterate.factors[0]), has_ridge=bool(ridge or settings.ridge))
    reason = _REASONS[candidate.stop].format(
        tol=settings.tol,
        max_iter=settings.max_iter,
        remedies=remedies.in_words(with_ridge=candidate.stop is not Stop.BOUNDED),
    )
    if candidate.stop is not Stop.MAX_ITER:
        return reason
    if candidate.iterate.stalled:
        return f"{reason}; the last steps found no lower error"
    if settings.tol:
        return f"{reason}; raise it, or pass this result as init to go on"
    return reason


def warn_of_trouble(
    result: CPResult, diagnosis: Diagnosis, settings: Settings, remedies: Remedies | None = None
) -> None:
    """Warn if a fit has not converged, or has components without a meaning.

    Pass `remedies` if `result` is only a part of the user's model, as it is for PARAFAC2.
    """
    if diagnosis.stop is None:
        return
    # A warning that names the components says more than one that the fit has not converged.
    has_no_minimum = diagnosis.stop in (Stop.DIVERGING, Stop.BOUNDED, Stop.MOVING)
    is_explained = (has_no_minimum and diagnosis.is_degenerate) or diagnosis.stop is Stop.CALLBACK
    if settings.tol and not (result.converged or is_explained):
        message = f"{result.solver} did not converge: {result.stop_reason}"
        warn(message, ConvergenceWarning, topic=Stop)

    removed = describe_removed(result)
    if removed:
        warn(removed, DegeneracyWarning, topic=describe_removed)
    degeneracy = diagnosis.degeneracy
    if degeneracy is None or (removed and isinstance(degeneracy, RemovedByRidge | ZeroModel)):
        return
    message = _describe_degeneracy(degeneracy, result, remedies or Remedies.of(result))
    warn(message, DegeneracyWarning, topic=type(degeneracy))


def _describe_degeneracy(degeneracy: Degeneracy, result: CPResult, remedies: Remedies) -> str:
    match degeneracy:
        case Cancelling(components, cosine):
            return f"{_describe_cancelling(components, cosine)}: try {remedies.in_words()}"
        case HeldByRidge(components):
            subject = f"components {in_words(components)}" if components else "some components"
            if 0 < len(components) < result.rank - 1:
                subject += ", and perhaps others,"
            return (
                f"without a ridge, {subject} are large and cancel each other, so do not "
                "interpret them. A small ridge was added to limit their size (ridge=0 turns it "
                f"off). To avoid this degeneracy, try {remedies.in_words(with_ridge=False)}"
            )
        case Unbounded(component):
            remedy = "a larger ridge" if remedies.has_ridge else 'a ridge, such as "auto"'
            return (
                f"component {component} grows without bound, since the loss {result.loss!r} keeps "
                f"falling as it predicts some entries ever more surely: try {remedy}"
            )
        case RemovedByRidge(components):
            subject = _components_are(components)
            return f"{subject} zero under the ridge {result.ridge:.3g}: lower it, or the rank"
        case ZeroModel():
            return (
                "the model is zero, although the data are not: check that the signs of the data "
                "suit the constraints, or try other starts"
            )
        case Mixing(components):
            return (
                f"the data do not pin down components {format_first(components, 10)}: other "
                f"mixtures of them fit as well. Try {remedies.in_words(with_ridge=False)}"
            )


def _describe_cancelling(components: list[int], cosine: float) -> str:
    if cosine >= tuning().cancelling_cosine:
        return (
            f"many components are large and cancel each other, {in_words(components)} most of "
            "all, so do not interpret them"
        )
    none = "neither" if len(components) == 2 else "none"
    return (
        f"components {in_words(components)} are large and cancel each other "
        f"(cosine {cosine:.3f}), so {none} has a meaning"
    )


def describe_removed(result: CPResult) -> str | None:
    """Say so if a penalty, or a known column that the data lack, has left a component zero."""
    causes = []
    for mode, group in (result.constraints or {}).items():
        causes += [(mode, item) for item in group if item.strength or item.pinned is not None]
    if not causes:
        return None
    dead = np.flatnonzero(~live_components(*result)).tolist()
    if not dead:
        return None
    names = Names(result._labels)
    under = " and ".join(f"{item!r} on {names.mode(mode)}" for mode, item in causes)
    remedy = "check the known columns and their signs"
    if any(item.strength for _, item in causes):
        remedy = "lower the strength"
    if result.ridge:
        under += f" and the ridge {result.ridge:.3g}"
        remedy += ", lower the ridge"
    if result.rank > 1:
        remedy += ", or lower the rank"
    return f"{_components_are(dead)} zero under {under}: {remedy}"


def _components_are(components: list[int]) -> str:
    """The start of a sentence, such as "components 0, 2 are"."""
    listed = format_first(components, 10)
    return f"components {listed} are" if len(components) > 1 else f"component {listed} is"


def warn_of_holes(
    data: Data,
    result: CPResult,
    diagnosis: Diagnosis,
    settings: Settings,
    occasion: str = "",
    names: Names | None = None,
    shared: Sequence[int] = (),
) -> None:
    """Warn of the gravest thing that the holes have done to a fit.

    The `occasion`, such as "at rank 3", tells this fit from others of the same call. The `names`
    are for a fit of a part of the user's data. Other data bear on the `shared` modes too.
    """
    names = names or Names(result._labels)
    if diagnosis.runaways:
        remedy = f"a ridge above {result.ridge:.3g}" if result.ridge else 'ridge="auto"'
        if result.rank > 1:
            remedy += " or a lower rank"
        message = f"{_describe_runaways(diagnosis.runaways, names)}. Do not trust it: try {remedy}"
        warn(message, DegeneracyWarning, topic=Support, occasion=occasion)
    elif (found := diagnosis.undetermined) is not None:
        warn(found.describe(names), DataWarning, topic=type(found), occasion=occasion)
    elif result.n_iter and not result.ridge:
        tied = {*settings.fixed, *settings.constraints.tied, *shared}
        modes = [mode for mode in range(len(data.shape)) if mode not in tied]
        for thin in thin_slices(data, result.rank, modes):
            if not names.was_already_reported(thin.mode):
                # The parts of a divided mode have different slices, so each is named.
                topic = None if thin.mode == names.divided_mode else (type(thin), thin.mode)
                warn(thin.describe(names), DataWarning, topic=topic, occasion=occasion)
    if diagnosis.unmeasured:
        message = _describe_unmeasured(diagnosis.unmeasured, names)
        warn(message, DataWarning, topic=UnmeasuredComponent, occasion=occasion)


def describe_fault_in_holes(found: list[Support]) -> str:
    """Why a fit needs a ridge for its holes, as a step of its route."""
    if runaways := grown_in_holes(found, tuning().undetermined_fraction_for_ridge):
        return _describe_runaways(runaways, None)
    uncertainty = max(part.uncertainty for part in found)
    return f"the standard error in the holes is {uncertainty**0.5:.2g} times the noise"


def _describe_runaways(runaways: Sequence[Support], names: Names | None) -> str:
    """Without `names`, the text does not say where the component has grown."""
    worst, *others = runaways
    if not worst.hidden:
        sign = f"{worst.undetermined_fraction:.0%} of it rests on loadings that no data determine"
        if names is not None:
            sign += f", most at {names.indices(worst.mode, [worst.place])}"
    elif worst.observed > worst.expected / 2:
        sign = "it cancels other components where there are data, but not in the holes"
    else:
        expected = f"{worst.expected:.0%} of the entries"
        sign = f"{worst.observed:.1%} of it is observed, against {expected}"
    also = likewise([part.component for part in others])
    return f"component {worst.component} has grown where data are missing{also}: {sign}"


def _describe_unmeasured(found: Sequence[UnmeasuredComponent], names: Names) -> str:
    worst, *others = found
    peak = in_words([names.indices(mode, [index]) for mode, index in worst.peak.items()])
    if worst.is_peak_unmeasured:
        fault = f"peaks at {peak}, where no sample was measured, and {worst.share:.0%} of it"
        fault += " lies in that gap"
    else:
        fault = f"peaks at {peak}, and {worst.share:.0%} of it lies where no sample was measured"
    also = likewise([other.component for other in others])
    return (
        f"component {worst.component} {fault}{also}. Its shape is a guess: enter zeros where the "
        "signal must be zero, or try another rank"
    )
