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
from .problem import CoupledProblem, coupled_data
from .uniqueness import Ambiguity


def warn_of_empty_slices(blocks: Blocks, data: CoupledData) -> None:
    """Warn of the indices of which no block has an observed entry."""
    names = Names(blocks.labels)
    for mode in range(len(blocks.shape)):
        empty = np.flatnonzero(data.counts[mode] == 0)
        if len(empty):
            warn(
                f"nothing is observed in {names.slices(mode, empty)}: no data determine the "
                "loadings there, so ignore them",
                DataWarning,
            )


def warn_of_holes_in_blocks(blocks: Blocks, fit: Fit, result: CPResult) -> bool:
    """Warn of what holes have done to a fit, and return whether a component has grown in them.

    Each block is diagnosed as a CP model of its own, but only in its private axes, since other data
    help to determine the shared ones. So separate groups that involve a shared mode are not found.
    """
    problem = fit.task.problem
    assert isinstance(problem, CoupledProblem)
    has_grown_in_holes = False
    for given_block, block in zip(blocks.parts, coupled_data(problem).blocks, strict=True):
        supports = problem.supports_in(block, fit.factors)
        if not supports:
            continue
        data = as_tensor(block.data)
        shared_axes = problem.shared_axes(block)
        private_axes = tuple(axis for axis in range(len(data.shape)) if axis not in shared_axes)
        names = _names_in(blocks, given_block)
        occasion = f"in {block_name(given_block.key)}"
        groups = separate_groups(data, private_axes)
        if groups is not None:
            warn(groups.describe(names), DataWarning, occasion=occasion)
        variance = block.noise_variance(fit.factors)
        found = diagnose_holes(data, block.model(fit.factors), supports, private_axes, variance)
        # An unmeasured region that involves a shared mode may be measured in another block, or in
        # the mirror image of a symmetric one, so it is not reported.
        unmeasured = [item for item in found.unmeasured if item.peak.keys() <= set(private_axes)]
        found = found._replace(unmeasured=unmeasured)
        warn_of_holes(data, result, found, fit.task.settings, occasion, names, shared_axes)
        has_grown_in_holes |= bool(found.runaways)
    if not result.ridge:
        _warn_of_thin_slices(blocks, coupled_data(problem), result.rank)
    return has_grown_in_holes


def _names_in(blocks: Blocks, block: Block) -> Names:
    """Return how messages refer to a block's axes, and to its slices along them."""
    labels = blocks.labels.of_axes(block.modes)
    for axis, index_map in enumerate(block.index_maps):
        if index_map is not None:
            labels = labels.taken(axis, index_map)
    return Names(labels)


def _warn_of_thin_slices(blocks: Blocks, data: CoupledData, rank: int) -> None:
    """Warn of indices of shared modes that have fewer entries than the rank, over all blocks."""
    # The factors after those of the modes hold the blocks' weights, and have no slices.
    for mode, coverage in enumerate(data.coverage[: len(blocks.shape)]):
        counts = data.counts[mode]
        thin = np.flatnonzero((counts > 0) & (counts < rank) & (coverage < 1))
        if len(thin) and not data.layout.is_private(mode):
            warn(ThinSlices(mode, thin).describe(Names(blocks.labels)), DataWarning)


def warn_of_ambiguity(layout: Layout, ambiguity: Ambiguity, is_positive: bool) -> None:
    """Warn of a rotational ambiguity, with its likely cause and the remedies that apply.

    `is_positive` tells whether the fitted blocks are positive enough for `nonneg` to be advised.
    """
    cause = ""
    remedies = ["a lower rank"]
    if all(len(modes) == 2 for modes in layout.block_modes):
        cause = ", since the blocks are only matrices"
        remedies = ["a further block that is a tensor"]
    elif ambiguity.only_in_matrices:
        cause = f", since no tensor holds component {format_first(ambiguity.only_in_matrices, 5)}"
    if is_positive and len(layout.nonneg) < layout.n_factors:
        remedies.insert(0, "nonneg")
    warn(
        f"the data do not pin down components {format_first(ambiguity.components, 10)}{cause}: "
        f"other mixtures of them fit as well. Try {in_words(remedies, 'or')}",
        DegeneracyWarning,
    )
