"""The warnings that only a coupled fit needs. The pipeline has the words for all others."""

from __future__ import annotations

from .._utils.printing import in_words
from .._utils.validate import format_first
from .._utils.warnings import DegeneracyWarning, warn
from .layout import Layout


def warn_of_mixing(layout: Layout, components: list[int]) -> None:
    cause = ", since the blocks are only matrices"
    remedies = ["a further block that holds them and is a tensor"]
    if any(len(modes) > 2 for modes in layout.modes):
        cause = ""
        remedies.insert(0, "a lower rank")
    if len(layout.nonneg) < layout.n_factors:
        remedies.insert(0, "nonneg")
    warn(
        f"the data do not pin down components {format_first(components, 10)}{cause}: other "
        f"mixtures of them fit as well. Try {in_words(remedies, 'or')}",
        DegeneracyWarning,
    )
