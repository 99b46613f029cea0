"""The constraint that each column only rises, or only falls."""

from typing import Any

from .._utils.validate import check_flag
from ._constraint import Constraint


class Monotone(Constraint):
    """Each column only rises, or only falls, as a curve of growth or decay does. It may stay level.

    A falling column is the negative of a rising one, and another mode can absorb that sign. The
    direction therefore matters only if this mode is also non-negative, or all other modes are.

    Parameters
    ----------
    increasing : bool
        True for columns that rise from the first index to the last, False for columns that fall.
    """

    symmetric = False
    _is_ordered = True
    increasing: bool

    def __init__(self, increasing: bool = True) -> None:
        vars(self)["increasing"] = check_flag("increasing", increasing)
        vars(self)["loop"] = "increasing" if self.increasing else "decreasing"

    def arguments(self) -> dict[str, Any]:
        return {"increasing": self.increasing}
