"""The warnings about a coupled fit's holes, block by block, and about its uniqueness."""

from __future__ import annotations

import numpy as np

from .._fit.diagnose import diagnose_holes
from .._fit.fit import Fit
from .._fit.warnings import warn_of_holes
from .._gradients.source import as_tensor
from .._holes.findings import ThinSlices
from .._holes.gaps import separate_groups
from .._inputs.naming import Names
from .._model.result import CPResult
from .._utils.printing import in_words
from .._utils.validate import format_first
from .._utils.warnings import DataWarning, DegeneracyWarning, warn
from .blocks import Block, Blocks, block_name
from .data import CoupledData
from .layout import Layout
from .problem import CoupledProblem, blocks_of
from .uniqueness import Mixing


def warn_of_empty_slices(blocks: Blocks, data: CoupledData) -> None:
    """Warn of the indices of which no block has an observed entry."""
    names = Names(blocks.labels)
    for mode in range(len(blocks.shape)):
        if len(empty := np.flatnonzero(data.counts[mode] == 0)):
            warn(
                f"nothing is observed in {names.slices(mode, empty)}: no data determine the "
                "loadings there, so ignore them",
                DataWarning,
            )


def warn_of_holes_in_blocks(blocks: Blocks, fit: Fit, result: CPResult) -> bool:
    """Warn of what holes have done to a fit, and return whether a component has grown in them."""
    problem = fit.task.problem
    assert isinstance(problem, CoupledProblem)
    has_runaways = False
    for part, block in zip(blocks.parts, blocks_of(problem).blocks, strict=True):
        if not (supports := problem.supports_in(block, fit.factors)):
            continue
        data = as_tensor(block.data)
        shared = problem.shared_axes(block)
        own = tuple(axis for axis in range(len(data.shape)) if axis not in shared)
        names = _names_in(blocks, part)
        occasion = f"in {block_name(part.key)}"
        if (groups := separate_groups(data, own)) is not None:
            warn(groups.describe(names), DataWarning, occasion=occasion)
        variance = block.noise_variance(fit.factors)
        found = diagnose_holes(data, block.model(fit.factors), supports, own, variance)
        # A gap in a shared mode may be measured in another block, or in the other triangle.
        unmeasured = [item for item in found.unmeasured if set(item.peak) <= set(own)]
        found = found._replace(unmeasured=unmeasured)
        warn_of_holes(data, result, found, fit.task.settings, occasion, names, shared)
        has_runaways |= bool(found.runaways)
    if not result.ridge:
        _warn_of_thin_slices(blocks, blocks_of(problem), result.rank)
    return has_runaways


def _names_in(blocks: Blocks, part: Block) -> Names:
    """The names of a block's axes, and its own labels along them."""
    labels = blocks.labels.of_axes(part.modes)
    for axis, places in enumerate(part.places):
        if places is not None:
            labels = labels.taken(axis, places)
    return Names(labels)


def _warn_of_thin_slices(blocks: Blocks, data: CoupledData, rank: int) -> None:
    """Warn of indices of shared modes that have fewer entries than the rank in all blocks."""
    for mode, shares in enumerate(data.coverage[: len(blocks.shape)]):
        counts = data.counts[mode]
        thin = np.flatnonzero((counts > 0) & (counts < rank) & (shares < 1))
        if len(thin) and not data.layout.is_private(mode):
            warn(ThinSlices(mode, thin).describe(Names(blocks.labels)), DataWarning)


def warn_of_mixing(layout: Layout, mixing: Mixing) -> None:
    cause = ""
    remedies = ["a lower rank"]
    if all(len(modes) == 2 for modes in layout.modes):
        cause = ", since the blocks are only matrices"
        remedies = ["a further block that is a tensor"]
    elif mixing.only_in_matrices:
        cause = f", since no tensor holds component {format_first(mixing.only_in_matrices, 5)}"
    if len(layout.nonneg) < layout.n_factors:
        remedies.insert(0, "nonneg")
    warn(
        f"the data do not pin down components {format_first(mixing.components, 10)}{cause}: "
        f"other mixtures of them fit as well. Try {in_words(remedies, 'or')}",
        DegeneracyWarning,
    )
