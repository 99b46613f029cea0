"""Constraints and penalties on the columns of a factor, for the option `constraints`.

A constraint states what you know about one mode, such as that a spectrum has one peak. A penalty
only discourages a shape, by adding a term to the loss. In the formulas, a is a column of length 1
and w is the weight of its component. Penalties are defined on this normalised model, so the fit
cannot escape them by moving scale into another mode.

Each constraint is one small class, which knows no solver, and one line in `__all__`.
"""

from ._constraint import Constraint
from ._known import Known
from ._l1 import L1
from ._monotone import Monotone
from ._non_negative import NonNegative
from ._orthogonal import Orthogonal
from ._smooth import Smooth
from ._unimodal import Unimodal

__all__ = [
    "L1",
    "Constraint",
    "Known",
    "Monotone",
    "NonNegative",
    "Orthogonal",
    "Smooth",
    "Unimodal",
]

# Pickles then name the public path, and a saved model finds its constraints by these names.
for _name in __all__:
    globals()[_name].__module__ = __name__
