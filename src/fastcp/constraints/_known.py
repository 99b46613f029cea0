"""The constraint that some columns of a factor are known before the fit."""

from typing import Any

import numpy as np

from .._inputs.adapt import in_memory
from .._inputs.align import Target, align
from .._inputs.labels import Labels, Operand
from .._utils.algebra import unit_rows
from .._utils.types import Array, TensorLike
from .._utils.validate import check_factor
from ._constraint import Constraint


class Known(Constraint):
    """Some components have the given columns, up to a positive scale: known spectra, for example.

    The other components are fitted as usual. The known columns must themselves satisfy the mode's
    other constraints, and the mode cannot be in `fixed_modes`.

    Results are ordered by weight, so a known column may be at any position in the factor. If
    several modes have known columns, or another mode is fixed, a short fit without the known
    columns decides which columns belong to one component. Check that pairing in the result.

    Parameters
    ----------
    columns : array_like
        A matrix with a column for each known component, or one vector. It is copied. Its rows
        are matched to those of the mode by their labels, if both have them.
    """

    symmetric = False
    has_own_update = False
    columns: Array
    pinned: Array
    _labels = Labels.blank(2)

    def __init__(self, columns: TensorLike) -> None:
        name = "the columns of Known"
        values, labels = in_memory(name, columns)
        matrix = check_factor(name, values, None, None)
        if labels.dims:
            column_axis = 1 if values.ndim == 2 else None
            vars(self)["_labels"] = labels.of_axes([0, column_axis])
        if matrix.dtype.kind == "c":
            raise TypeError("the columns of Known must be real, got complex numbers")
        matrix = np.array(matrix, float)
        directions, norms = unit_rows(matrix.T.copy())
        if not norms.all():
            raise ValueError(f"column {norms.argmin()} of Known is zero, so it has no direction")
        matrix.flags.writeable = False
        directions.flags.writeable = False
        vars(self).update(columns=matrix, pinned=directions)

    def _on_mode(self, labels: Labels, mode: int) -> Constraint:
        """This constraint, with labelled rows put in the order of the mode's labels."""
        if self._labels.is_blank:
            return self
        coordinates = labels.coordinates[0]
        length = None if coordinates is None else len(coordinates)
        target = Target(labels.of_axes([0, None]), [length, None])
        aligned: Any = align(Operand(self.columns, self._labels), target, "those of Known")
        return Known(aligned)

    def check(self, mode: int, size: int, rank: int) -> None:
        length, count = self.columns.shape
        if length != size:
            raise ValueError(
                f"the columns of Known must have the {size} entries of mode {mode}, got {length}"
            )
        if count > rank:
            raise ValueError(
                f"Known has {count} columns for mode {mode}, more than the rank, {rank}"
            )

    def arguments(self) -> dict[str, Any]:
        return {"columns": self.columns.tolist()}

    def __repr__(self) -> str:
        return "Known({}×{} matrix)".format(*self.columns.shape)
