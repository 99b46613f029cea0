"""The warnings that only a coupled fit needs. The pipeline has the words for all others."""

from __future__ import annotations

from .._utils.printing import in_words
from .._utils.validate import format_first
from .._utils.warnings import DegeneracyWarning, warn
from .layout import Layout
from .uniqueness import Mixing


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
