"""Constraints and penalties on the columns of a factor, for the option `constraints`.

Below, a is a unit column of the constrained mode, and w the weight of its component. Penalties
are functions of this normalised model, so moving scale into another mode cannot dodge them.

A constraint is one small class, which knows no solver, and one line in `__all__`. It may import
`_gradients` and what lies below.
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
