"""The base class of all constraints, and the problem of one column that their minimisers solve.

A column is one component's vector in one mode, a column of the user's I × R factor. Solvers store
factors as R × I, so here it lies along the last axis. `is_own` is True for a user's own class.
"""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

from .._inputs.coordinates import is_sorted, order_of
from .._inputs.labels import Labels
from .._kernels.updates import Steps
from .._utils.own_classes import are_alike, describe_own, is_own
from .._utils.types import Array
from .._utils.warnings import DataWarning, warn

# The smallest length of a column whose direction matters. A column of zeros would lose it.
MIN_NORM = 1e-30


class Column(NamedTuple):
    """The problem of one column x, for each of S starts, with all other columns held fixed:

    minimise ½ Σ curvature · x² − Σ pull · x + weight · penalty(x).
    """

    # The positive diagonal of the Hessian: S × I, or S × 1 if it is equal for all entries.
    curvature: Array
    # The linear term, S × I. Without a constraint, the minimiser is pull / curvature.
    pull: Array
    # The multiplier of the penalty, S × 1.
    weight: Array
    # The column before this update, S × I.
    current: Array
    # Whether x must also be non-negative.
    nonneg: bool
    # The kernel that runs the built-in minimisers.
    steps: Steps


class Constraint:
    """The base class of all constraints. Subclass it to write your own.

    A hard constraint needs only the method `nearest`. A penalty needs the methods `penalty` and
    `minimise` instead, and the attributes `degree` and `strength`. The class is tested before each
    fit, and an error names what is wrong with it.

    Solvers read the other members of this class, such as `nonneg`, `pinned` and `update`, so give
    your own attributes other names. The built-in constraints are immutable, and two of one class
    are equal if their arguments are.
    """

    # Whether the constraint forbids negative entries.
    nonneg: ClassVar[bool] = False
    # Whether the negative of an allowed column is allowed too, at the same penalty.
    symmetric: ClassVar[bool] = True
    # A penalty is strength · Σ w**degree · penalty(a), summed over the components, where w is a
    # component's weight and a its column of length 1. A hard constraint has degree 0.
    degree: ClassVar[int] = 0
    strength: float = 0.0
    # Whether the constraint is enforced by `minimise` or `update`. A mode can have only one
    # built-in constraint of this kind.
    has_own_update: ClassVar[bool] = True
    # Whether that update is still exact under a bound at zero. If not, the constraint cannot be
    # combined with any other.
    takes_bound: ClassVar[bool] = True
    # Whether the penalty of a non-negative column is the sum of its entries. Under a bound at zero
    # such a penalty is linear, and needs no update of its own.
    is_sum_if_nonneg: ClassVar[bool] = False
    # The K × I unit directions that K of the components must keep.
    pinned: Array | None = None
    # The name of the minimiser in `_kernels/columns.py`. Without one, override `minimise`.
    loop: str | None = None

    # Whether the constraint depends on the order of the mode's indices.
    _is_ordered: ClassVar[bool] = False
    # For unevenly spaced coordinates, the weight of the left neighbour in each second difference.
    # The right neighbour has 2 less this weight. None means even spacing, where both weights are 1.
    _leans: Array | None = None

    def nearest(self, column: Array) -> Array:
        """Return the allowed column that is nearest to `column`, in the least-squares sense.

        `column` is a vector, and may be changed in place. Every positive multiple of an allowed
        column must be allowed too, since a CP model does not fix the lengths of its columns.
        """
        raise NotImplementedError

    def penalty(self, rows: Array) -> Array:
        """Return the penalty of each vector along the last axis of `rows`, without the strength.

        Doubling a vector must multiply its penalty by ``2**degree``.
        """
        raise NotImplementedError

    def minimise(self, column: Column) -> Array:
        """Return the x that minimises ½ Σ curvature·x² − Σ pull·x + weight·penalty(x).

        `curvature`, `pull` and `weight` are attributes of `column`, and broadcast against each
        other. Each row is a problem of its own, and the result has the shape of `pull`. Without
        the penalty, the answer would be ``pull / curvature``.
        """
        assert self.loop is not None
        curvature, pull, weight, current, nonneg, steps = column
        return steps.fit_columns(self.loop, nonneg, curvature, pull, weight, current, self._leans)

    def update(self, gram: Array, target: Array, current: Array) -> Array | None:
        """Update a whole S × R × I factor, for a constraint that couples its columns.

        `gram` and `target` are the matrix and the right-hand side of the normal equations. None
        means that the columns are updated one at a time, by `minimise`.
        """
        return None

    def after_push(self, pushed: Array, new: Array) -> Array | None:
        """Make the factor `pushed`, which was extrapolated beyond the update `new`, feasible.

        None means that the solver projects it onto the constraint.
        """
        return None

    def _on_mode(self, labels: Labels, mode: int) -> Constraint:
        """This constraint, adapted to the labels of its mode. Warns if they should be sorted.

        `labels` describes that one mode only, and `mode` is its number for messages.
        """
        if self._is_ordered and not is_sorted(order_of(labels.coordinates[0])):
            name = repr(labels.names[0]) if labels.names[0] else f"mode {mode}"
            warn(
                f"the coordinates of {name} neither rise nor fall, and {self!r} takes its slices "
                "in the order in which they come: sort the data along it first",
                DataWarning,
            )
        return self

    def check(self, mode: int, size: int, rank: int) -> None:
        """Raise ValueError if the constraint does not suit a mode of this size at this rank."""

    def arguments(self) -> dict[str, Any]:
        """The arguments of the constructor, as plain numbers and lists, for saving and `repr`."""
        return {}

    def __eq__(self, other: object) -> bool:
        if is_own(self):
            return are_alike(self, other)
        return type(other) is type(self) and self.arguments() == other.arguments()

    def __hash__(self) -> int:
        return hash((type(self), self.strength))

    def __setattr__(self, name: str, value: object) -> None:
        # The built-in constraints set their attributes through `vars(self)` instead.
        if not is_own(self):
            raise AttributeError(f"a constraint is immutable: make a new {type(self).__name__}")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        if is_own(self):
            return describe_own(self, self.arguments())
        listed = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({listed})"
